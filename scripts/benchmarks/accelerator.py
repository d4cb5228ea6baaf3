"""A few minutes of each main call beside NumPyro or BlackJAX, on JAX's default device.

    python -m scripts.benchmarks accelerator

All data are simulated. Each of our answers is checked against an exact or a peer's one. Times in
seconds include compilation.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from blackjax.smc import resampling

import jaxmc
from experiments import pumps, two_modes
from scripts.benchmarks import large_evidence, many, random_walk
from scripts.benchmarks.harness import Row, race, suited

KEY = jax.random.key(0)
LIMIT = 5  # in standard errors


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    found = jax.block_until_ready(work())
    return time.perf_counter() - start, found


def nuts(model: Callable[..., None], chains: int, warmup: int, draws: int) -> Any:
    options = {"num_chains": chains, "chain_method": "vectorized", "progress_bar": False}
    return numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=warmup, num_samples=draws, **options
    )


def logistic(x: jax.Array, group: jax.Array, y: jax.Array) -> None:
    beta = numpyro.sample("beta", dist.Normal(np.zeros(x.shape[1], np.float32)))
    offsets = numpyro.sample("offsets", dist.Normal(np.zeros(50, np.float32)))
    effects = numpyro.sample("scale", dist.HalfNormal(1)) * offsets
    numpyro.sample("y", dist.Bernoulli(logits=x @ beta + effects[group]), obs=y)


def of_fit() -> Row:
    rng, count = np.random.default_rng(0), suited(2000, 50_000)
    x, group = np.float32(rng.normal(size=(count, 20))), np.arange(count) % 50
    y = 1 * (rng.logistic(x @ rng.normal(0, 0.3, 20) + rng.normal(0, 0.5, 50)[group]) > 0)
    ours, result = timed(lambda: jaxmc.fit(KEY, jaxmc.interop.from_numpyro(logistic, x, group, y)))
    peer = nuts(logistic, suited(4, 64), 300, suited(1000, 150))
    theirs, draws = timed(lambda: (peer.run(KEY, x, group, y), peer.get_samples(True))[1])
    row, scale = result.summary()["scale"], np.asarray(draws["scale"])
    assert result.summary().trustworthy, result.summary()
    assert abs(row.mean - scale.mean()) < LIMIT * np.hypot(row.mcse, jaxmc.diagnostics.mcse(scale))
    ess = min(np.min(x) for x in jaxmc.diagnostics.ess(draws).values())
    against = f"NumPyro's vectorised chains, which reached an ESS of {ess:,.0f}"
    return Row(f"fit, a multilevel model of {count:,} rows", "s", ours, against, theirs, 10)


def of_fit_many() -> Row:
    beta, data = many.simulated(count := suited(500, 10_000))
    ours, results = timed(lambda: jaxmc.fit_many(KEY, many.make_model, data, *many.GIVEN))
    row, peer = results.summary()["beta"], jax.jit(jax.vmap(many.by_numpyro()))
    assert results.trustworthy.mean() >= 0.99
    assert abs(np.mean((row.q5 < beta) & (beta < row.q95)) - 0.9) < LIMIT * 0.3 / np.sqrt(beta.size)
    theirs = timed(lambda: peer(np.arange(count), data))[0]
    return Row(f"fit_many, {count:,} regressions", "s", ours, "NumPyro under vmap", theirs, 10)


def of_evidence() -> Row:
    size = suited(60, 200)
    (logdensity, prior, draw), _, exact = large_evidence.regression(size)
    ours, result = timed(lambda: jaxmc.evidence(KEY, logdensity, prior, draw))
    assert abs(result.log_evidence().value - exact) < LIMIT * result.log_evidence().error

    def by_blackjax() -> jax.Array:
        settings = {
            "step_size": 0.01,
            "inverse_mass_matrix": jnp.ones(size),
            "num_integration_steps": 20,
        }
        smc = blackjax.adaptive_tempered_smc(
            prior,
            lambda x: logdensity(x) - prior(x),
            blackjax.hmc.build_kernel(),
            blackjax.hmc.init,
            blackjax.smc.extend_params(settings),
            resampling.systematic,
            0.5,
            num_mcmc_steps=2,
        )

        def stage(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            state, info = smc.step(jax.random.fold_in(KEY, carry[2]), carry[0])
            return state, carry[1] + info.log_likelihood_increment, carry[2] + 1

        first = smc.init(jax.vmap(draw)(jax.random.split(KEY, suited(512, 4096))))
        return jax.lax.while_loop(lambda x: x[0].tempering_param < 1, stage, (first, 0.0, 0))[1]

    theirs, value = timed(by_blackjax)
    against = f"BlackJAX's tempered SMC, which was off by {value - exact:.1f}"
    return Row(f"evidence, {size} coefficients", "s", ours, against, theirs)


def scanned(step: Callable[[jax.Array, Any], Any], states: Any, steps: int) -> Callable[[], Any]:
    count = len(jax.tree.leaves(states)[0])

    @jax.jit
    def run(states: Any) -> Any:
        def advance(states: Any, key: jax.Array) -> tuple[Any, None]:
            return jax.vmap(step)(jax.random.split(key, count), states), None

        return jax.lax.scan(advance, states, jax.random.split(KEY, steps))[0]

    return lambda: run(states)


def ours_for(kernel: jaxmc.Kernel, positions: Any, steps: int) -> Callable[[], Any]:
    states = jax.vmap(kernel.init)(positions)
    return lambda: jaxmc.run(KEY, kernel, states, steps, steps, progress=False).draws


def of_tempering() -> Row:
    ladders, rungs, steps = suited(256, 8192), 8, 1000
    kernel = jaxmc.tempering(two_modes.logdensity, jaxmc.random_walk, rungs)
    peer = blackjax.additive_step_random_walk(
        two_modes.logdensity, blackjax.mcmc.random_walk.normal(jnp.ones(2))
    )
    states = jax.vmap(peer.init)(jnp.zeros((ladders * rungs, 2)))
    times = race(
        ours_for(kernel, jnp.zeros((ladders, 2)), steps),
        scanned(lambda *x: peer.step(*x)[0], states, steps),
        rounds=2,
    )
    ours, theirs = (x / (ladders * rungs * steps) * 1e9 for x in times)
    return Row("tempering", "ns a rung-step", ours, "as many plain BlackJAX chains", theirs)


def of_gibbs() -> Row:
    chains, steps = suited(4096, 65_536), 100
    positions = {"rates": jnp.ones((chains, 10)), "beta": jnp.ones(chains)}
    peer = scanned(lambda *x: pumps_sweep(jax.random, *x), positions, steps)
    ours, theirs = (
        x / (chains * steps) * 1e9
        for x in race(ours_for(pumps.KERNEL, positions, steps), peer, rounds=2)
    )
    return Row("100 Gibbs sweeps of the pumps", "ns a sweep", ours, "jax.random", theirs, 20)


def pumps_sweep(random: Any, key: jax.Array, position: Any) -> Any:
    first, second = random.split(key)
    rates = random.gamma(first, pumps.FAILURES + pumps.ALPHA) / (pumps.TIME + position["beta"])
    beta = random.gamma(second, pumps.GAMMA + 10 * pumps.ALPHA) / (pumps.DELTA + rates.sum())
    return {"rates": rates, "beta": beta}


def rows() -> Iterator[Row]:
    yield of_fit()
    yield of_fit_many()
    yield of_evidence()
    yield random_walk.against_blackjax(
        "random walk", "10-d Gaussian", random_walk.CHAINS, 1000, False, 10
    )
    yield of_tempering()
    yield of_gibbs()
