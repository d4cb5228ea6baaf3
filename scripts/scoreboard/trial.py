"""One sampler on one posterior, in a process of its own. The clock starts after the imports."""

import json
import os
import resource
import signal
import time
import warnings

import numpy as np

CHAINS, STEPS = max(2, min(4, len(os.sched_getaffinity(0)))), 1000

SECONDS_TO_END = 40  # `fit` stops by itself, and then makes its summary


def start_clock(seconds):
    """An alarm ends the process after so long, whatever code it is in."""
    signal.setitimer(signal.ITIMER_REAL, seconds)
    return time.perf_counter()


def by_scalar(draws):
    """Arrays `(chains, draws, ...)`, under Stan's names for their elements."""
    return {
        name + (f"[{','.join(str(i + 1) for i in at)}]" if at else ""): np.asarray(x)[:, :, *at]
        for name, x in draws.items()
        for at in np.ndindex(x.shape[2:])
    }


def fitted(make, seconds):
    import jax

    import jaxmc

    jax.devices()
    began = start_clock(seconds + SECONDS_TO_END)
    arguments, names = make()
    result = jaxmc.fit(jax.random.key(0), *arguments, max_seconds=seconds)
    summary = result.summary()
    facts = {"seconds": time.perf_counter() - began, "trusted": summary.trustworthy}
    facts |= {"stopped_by": result.stopped_by, "said": repr(summary)[-1500:]}
    return facts, by_scalar({name: result._draws[name] for name in names})


def fit(posterior, seconds):
    from jaxmc.interop import from_stan
    from jaxmc.interop.stan.runtime import Runtime

    data, counts, uncounted = posterior.data(), [], Runtime.with_gradients

    def counted(self, leaves, rebuild):
        counts.append(len(leaves[0]))
        return uncounted(self, leaves, rebuild)

    def make():
        target = from_stan(posterior.program, data)
        return (target,), target.parameters

    Runtime.with_gradients = counted
    facts, draws = fitted(make, seconds)
    return facts | {"gradients": sum(counts)}, draws


def native(posterior, seconds):
    """`fit` on our JAX density of it, which is first checked against Stan's."""
    from scripts.scoreboard.densities import checked

    *arguments, names = checked(posterior)
    return fitted(lambda: (arguments, names), seconds)


def of_a_peer(began, ready, warmup, sampling):
    """Its time is shared between warmup and sampling as its gradients are."""
    running = time.perf_counter() - ready
    return {
        "seconds": ready - began + running,
        "gradients": int(warmup + sampling),
        "sampling_seconds": running * sampling / (warmup + sampling),
        "sampling_gradients": int(sampling),
    }


def stan(posterior, seconds, metric, draws=STEPS, delta=0.8, seed=1):
    import stanli

    data, began = posterior.data(), start_clock(seconds)
    model = stanli.Model(stan_file=posterior.program, data=data)
    ready, options = time.perf_counter(), {"metric": metric, "delta": delta, "seed": seed}
    run = model.sample(
        chains=CHAINS, warmup=STEPS, samples=draws, save_warmup=True, refresh=0, **options
    )
    steps = run["n_leapfrog__"].reshape(CHAINS, -1)
    facts = of_a_peer(began, ready, steps[:, :STEPS].sum(), steps[:, STEPS:].sum())
    names = dict.fromkeys(x.partition("[")[0] for x in model.constrained_names)
    return facts, by_scalar({name: run.draws(name)[:, STEPS:] for name in names})


def nutpie(posterior, seconds, adaptation):
    """Its Rust sampler calls the same runtime directly, by BridgeStan's interface."""
    import nutpie
    import stanli
    from nutpie.compile_stan import CompiledStanModel, _lib

    data, began = posterior.data(), start_clock(seconds)
    bridge = stanli.bridgestan_model(stan_file=posterior.program, data=data)
    library = _lib.StanLibrary(bridge.lib_path)
    model = CompiledStanModel(_coords={}, dims={}, code="", data=None, library=library, model=None)
    model = model.with_data(**json.loads(bridge.data))
    ready, options = time.perf_counter(), {"adaptation": adaptation, "progress_bar": False}
    run = nutpie.sample(model, chains=CHAINS, draws=STEPS, seed=1, **options)
    steps = (int(run[x]["n_steps"].sum()) for x in ("warmup_sample_stats", "sample_stats"))
    facts = of_a_peer(began, ready, *steps)
    names = dict.fromkeys(x.partition(".")[0] for x in bridge.param_names())
    return facts, by_scalar({name: run["posterior"][name].values for name in names})


SAMPLERS = {
    "fit": fit,
    "native": native,
    "stan-diagonal": lambda *given: stan(*given, "diag_e"),
    "stan-dense": lambda *given: stan(*given, "dense_e", seed=2),
    "nutpie-diagonal": lambda *given: nutpie(*given, "diag"),
    "nutpie-low-rank": lambda *given: nutpie(*given, "low_rank"),
    "stan-long": lambda *given: stan(*given, "diag_e", 10 * STEPS, 0.95, 3),
}


def trial(posterior, sampler, seconds, gigabytes, output, errors):
    """The whole life of a process, which writes its facts and draws to the file `output`."""
    resource.setrlimit(resource.RLIMIT_DATA, (int(gigabytes * 2**30),) * 2)
    for stream in (1, 2):
        os.dup2(os.open(errors, os.O_WRONLY | os.O_CREAT | os.O_APPEND), stream)
    warnings.simplefilter("ignore")
    facts, draws = SAMPLERS[sampler](posterior, seconds)
    start_clock(0)
    np.savez(
        output, facts=json.dumps(facts), names=list(draws), draws=np.stack(list(draws.values()), -1)
    )
