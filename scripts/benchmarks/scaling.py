"""The random walk in float64, from one chain to a million, against emcee, and from a cold start."""

import subprocess
import sys
from collections.abc import Iterator

import emcee
import jax
import numpy as np

import jaxmc
from scripts.benchmarks.harness import Row, race, seconds
from scripts.benchmarks.random_walk import KEY, against_blackjax, both_sides, gaussian

FIRST_RESULT = """
import jax, jax.numpy as jnp
def logdensity(x): return -0.5 * jnp.sum(x**2)
key, starts = jax.random.key(0), jnp.zeros((4096, 10))
"""
WITH_JAXMC = """
import jaxmc
kernel = jaxmc.random_walk(logdensity, 0.75)
jaxmc.run(key, kernel, jax.vmap(kernel.init)(starts), 1000).draws.block_until_ready()
"""
WITH_BLACKJAX = """
import blackjax
proposal = blackjax.mcmc.random_walk.normal(jnp.float32(0.75))
kernel = blackjax.additive_step_random_walk(logdensity, proposal)
def step(states, key):
    states, _ = jax.vmap(kernel.step)(jax.random.split(key, 4096), states)
    return states, states.position
states = jax.vmap(kernel.init)(starts)
jax.lax.scan(step, states, jax.random.split(key, 1000))[1].block_until_ready()
"""
PEAK_MEMORY = """
import resource, sys, jaxmc
kernel = jaxmc.random_walk(logdensity, 0.75)
jaxmc.run(key, kernel, jax.vmap(kernel.init)(starts), int(sys.argv[1])).draws.block_until_ready()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(peak / (1e6 if sys.platform == "darwin" else 1e3))
"""


def python(program: str, *arguments: str) -> bytes:
    return subprocess.check_output([sys.executable, "-c", FIRST_RESULT + program, *arguments])


def against_emcee() -> Row:
    """Both start from exact draws of a 10-d Gaussian, emcee with a vectorised density."""
    starts, steps = np.random.default_rng(0).normal(size=(1024, 10)), 2000
    kernel = jaxmc.random_walk(gaussian)
    kernel, states = jaxmc.warmup(KEY, kernel, jax.vmap(kernel.init)(starts))
    sampler = emcee.EnsembleSampler(
        *starts.shape, lambda x: -0.5 * np.sum(x**2, axis=1), vectorize=True
    )

    def ours() -> jax.Array:
        return jaxmc.run(KEY, kernel, states, steps, progress=False).draws

    times = race(ours, rounds=2)[0], seconds(lambda: sampler.run_mcmc(starts, steps))
    draws = np.asarray(ours()), sampler.get_chain().swapaxes(0, 1)
    costs = [
        1e6 * t / jaxmc.diagnostics.ess(x[..., :3]).mean()
        for t, x in zip(times, draws, strict=True)
    ]
    return Row("10-d Gaussian", "µs an effective draw", costs[0], "emcee", costs[1])


def rows() -> Iterator[Row]:
    ours, peer = race(lambda: python(WITH_JAXMC), lambda: python(WITH_BLACKJAX), rounds=2)
    yield Row("first result: import, compile, 4096 × 1000 steps", "s", ours, "BlackJAX", peer)
    small, large = (float(python(PEAK_MEMORY, steps)) for steps in ("10", "5000"))
    draws = 4096 * 5000 * 10 * 4 / 1e6
    yield Row(
        "peak memory above a 10-step run", "MB", large - small, "twice the kept draws", 2 * draws, 1
    )
    for chains, steps in ((64, 20_000), (1024, 2000), (32_768, 100), (1_000_000, 20)):
        yield against_blackjax(
            f"10-d Gaussian, {chains:,} chains", "10-d Gaussian", chains, steps, False, None
        )
    sizes = ((4096, 500), (4096, 5000), (40_960, 500))
    base, longer, wider = race(
        *(both_sides("10-d Gaussian", *size, False)[0] for size in sizes), rounds=3
    )
    yield Row("ten times the steps", "s", longer, "ten short runs", 10 * base)
    yield Row("ten times the chains", "s", wider, "ten narrow runs", 10 * base)
    with jax.enable_x64(True):
        yield against_blackjax("10-d Gaussian, float64", "10-d Gaussian", 4096, 300, False, None)
    yield against_emcee()
