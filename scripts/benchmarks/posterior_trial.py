"""One timed attempt at one posterior, in a fresh process: `library posterior settings-as-JSON`.

Every library gets the same JAX log density in free coordinates and the same dispersed starts.
The clock runs from the call to the last draw, with compilation and warmup.
"""

import json
import sys
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxmc
from jaxmc.backend.pytree import named_leaves, scalar_names
from jaxmc.core.function import as_function
from jaxmc.kernels.constrained import FreeDensity, as_space
from tests import posteriors

# The draws after a shared warmup start from one point, and the first few are dropped.
SETTLING = 20


def with_jaxmc(key: Any, model: Any, chains: int, warmup: int, draws: int) -> Any:
    kernel = jaxmc.constrained(model.logdensity, jaxmc.hmc, model.constraints)
    init = jaxmc.dispersed(model.centre, constraints=model.constraints)
    result = jaxmc.sample(key, kernel, init, chains, warmup, draws, progress=False)
    return result.draws, result.events["leapfrogs"]


def with_numpyro(key: Any, density: Any, starts: Any, warmup: int, draws: int, dense: bool) -> Any:
    from numpyro.infer import MCMC, NUTS

    chains = len(starts)
    mcmc = MCMC(
        NUTS(potential_fn=lambda x: -density(x), dense_mass=dense),
        num_warmup=warmup,
        num_samples=draws,
        num_chains=chains,
        chain_method="parallel" if chains <= jax.device_count() else "vectorized",
        progress_bar=False,
    )
    mcmc.run(key, init_params=starts if chains > 1 else starts[0], extra_fields=("num_steps",))
    return mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields()["num_steps"]


def with_blackjax(
    key: Any,
    density: Any,
    starts: Any,
    warmup: int,
    draws: int,
    dense: bool = True,
    method: str = "nuts",
) -> Any:
    """NUTS or 3-step HMC, adapted on one chain and then run on all; or ChEES across chains."""
    import blackjax
    import optax

    chains, (warmup_key, key) = len(starts), jax.random.split(key)

    def adapted(starts: Any) -> Any:
        if method == "chees":
            adaptation = blackjax.chees_adaptation(
                density, chains, mass_matrix_estimation="diagonal"
            )
            (states, settings), _ = adaptation.run(
                warmup_key, starts, 0.1, optax.adam(0.05), warmup
            )
            return blackjax.dynamic_hmc(density, **settings), states
        algorithm, extra = (
            (blackjax.nuts, {})
            if method == "nuts"
            else (blackjax.hmc, {"num_integration_steps": 3})
        )
        adaptation = blackjax.window_adaptation(
            algorithm, density, is_mass_matrix_diagonal=not dense, **extra
        )
        (state, settings), _ = adaptation.run(warmup_key, starts[0], warmup)
        return algorithm(density, **settings), jax.tree.map(
            lambda x: jax.lax.broadcast(x, (chains,)), state
        )

    @jax.jit
    def whole(starts: Any) -> Any:
        kernel, states = adapted(starts)

        def step(state: Any, key: Any) -> Any:
            state, info = kernel.step(key, state)
            return state, (state.position, info.num_integration_steps)

        def one_chain(key: Any, state: Any) -> Any:
            return jax.lax.scan(step, state, jax.random.split(key, draws + SETTLING))[1]

        keys = jax.random.split(key, chains)
        if chains == 1:
            kept = jax.lax.map(lambda pair: one_chain(*pair), (keys, states))
        else:
            kept = jax.vmap(one_chain)(keys, states)
        return jax.tree.map(lambda x: x[:, SETTLING:], kept)

    return whole(starts)


def with_nutpie(key: Any, density: Any, starts: Any, warmup: int, draws: int, dense: bool) -> Any:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    size, both = starts.shape[1], jax.jit(jax.value_and_grad(density))

    def logp(x: np.ndarray) -> Any:
        value, gradient = both(x.astype(np.float32))
        return float(value), np.asarray(gradient, float)

    model = from_pyfunc(
        size,
        lambda: logp,
        lambda *_: lambda x: {"x": x.copy()},
        [np.dtype(float)],
        [(size,)],
        ["x"],
    )
    trace = nutpie.sample(
        model,
        draws=draws,
        tune=warmup,
        chains=len(starts),
        seed=0,
        progress_bar=False,
        low_rank_modified_mass_matrix=dense,
    )
    return trace.posterior["x"].to_numpy().astype(np.float32), trace.sample_stats[
        "n_steps"
    ].to_numpy()


def trial(library: str, name: str, chains: int, seed: int = 0, **settings: Any) -> dict[str, Any]:
    model, key = posteriors.load(name), jax.random.key(seed)
    space = as_space(model.constraints)
    centre, unravel = ravel_pytree(space.unconstrain(jax.tree.map(jnp.asarray, model.centre)))
    free = FreeDensity(logdensity=as_function("logdensity", model.logdensity), space=space)
    starts = centre + jax.random.uniform(key, (chains, len(centre)), minval=-2, maxval=2)
    __import__(library)
    start = time.perf_counter()
    if library == "jaxmc":
        draws, gradients = jax.block_until_ready(with_jaxmc(key, model, chains, **settings))
    else:
        peer = globals()[f"with_{library}"]
        draws, gradients = jax.block_until_ready(
            peer(key, lambda x: free(unravel(x)), starts, **settings)
        )
    seconds = time.perf_counter() - start

    if library != "jaxmc":
        draws = jax.jit(jax.vmap(jax.vmap(lambda x: space.constrain(unravel(x))[0])))(
            np.asarray(draws)
        )
    sizes, right = [], True
    for entry, values in named_leaves(jax.jit(jax.vmap(jax.vmap(model.report)))(draws)).items():
        values = np.asarray(values, float)
        for label, x in zip(
            scalar_names(entry, values.shape[2:]),
            values.reshape(*values.shape[:2], -1).transpose(2, 0, 1),
            strict=True,
        ):
            exact, error = model.reference[label], jaxmc.diagnostics.mcse(x)
            right &= abs(x.mean() - exact["mean"]) < 4 * np.hypot(error, exact["sd"] / 100)
            right &= abs(x.std() / exact["sd"] - 1) < 0.05
            sizes.append(jaxmc.diagnostics.ess(x))
    return {
        "seconds": seconds,
        "ess": float(np.min(sizes)),
        "gradients": float(np.sum(gradients)),
        "right": bool(right),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    library, name, settings = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
    if library == "numpyro" and settings["chains"] == 2:
        jax.config.update("jax_num_cpu_devices", 2)  # NumPyro's way to use both cores
    print(json.dumps(trial(library, name, **settings)))
