"""The random walk in float64, from one chain to a million, and against emcee."""

from collections.abc import Iterator

import emcee
import jax
import numpy as np

import jaxmc
from scripts.benchmarks.harness import Row, race, seconds
from scripts.benchmarks.random_walk import CHAINS, KEY, against_blackjax, both_sides, gaussian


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
    for chains, steps in ((64, 20_000), (1024, 2000), (32_768, 100), (1_000_000, 20)):
        yield against_blackjax(
            f"10-d Gaussian, {chains:,} chains", "10-d Gaussian", chains, steps, False, None
        )
    sizes = ((CHAINS, 500), (CHAINS, 5000), (10 * CHAINS, 500))
    base, longer, wider = race(
        *(both_sides("10-d Gaussian", *size, False)[0] for size in sizes), rounds=3
    )
    yield Row("ten times the steps", "s", longer, "ten short runs", 10 * base)
    yield Row("ten times the chains", "s", wider, "ten narrow runs", 10 * base)
    if jax.default_backend() != "tpu":  # which has no float64
        with jax.enable_x64(True):
            yield against_blackjax(
                "10-d Gaussian, float64", "10-d Gaussian", CHAINS, 300, False, None
            )
    yield against_emcee()
