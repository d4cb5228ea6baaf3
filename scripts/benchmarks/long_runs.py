"""What long runs add to the 10-d random walk, and the summary against ArviZ's."""

import tempfile
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from scripts.benchmarks.harness import Row, peak_megabytes, race, seconds

KEY = jax.random.key(0)
KERNEL = jaxmc.random_walk(lambda x: -0.5 * jnp.sum(x**2), 0.75)


def sample(chains: int, draws: int, thin: int = 1, **options: Any) -> Any:
    return jaxmc.sample(
        KEY, KERNEL, np.zeros(10), chains, 0, draws, thin, progress=False, **options
    )


def saved(draws: int, thin: int = 1, **options: Any) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        return sample(4096, draws, thin, checkpoint=folder, **options)


def memory() -> Iterator[Row]:
    """First, since the peak of a process never falls."""
    peaks = []
    for steps in (10**4, 10**6):
        sample(64, steps, record=jaxmc.Moments())
        peaks.append(peak_megabytes())
    yield Row("Peak memory, 10⁶ steps with Moments", "MB", peaks[1], "10⁴ steps", peaks[0], 0.95)


def recording() -> Iterator[Row]:
    steps, moments = 20_000, jaxmc.Moments()
    times = race(
        lambda: sample(4096, 1, steps),
        lambda: sample(4096, steps, record=moments),
        lambda: saved(steps, record=moments),
        rounds=2,
    )
    bare, streamed, checkpointed = (t / steps / 4096 * 1e9 for t in times)
    yield Row("Moments", "ns a step", streamed, "last draw kept", bare, 1 / 1.25)
    # All that the checkpoint adds to this short run, opening included, is charged to each minute.
    minute = 60 + max(times[2] - times[1], 0)
    yield Row("Checkpoint of Moments, every 60 s", "s", minute, "none", 60, 1 / 1.05)
    yield Row("Checkpoint of Moments, whole run", "ns a step", checkpointed, "none", streamed)
    for thin, draws in ((1, 1000), (100, 100)):
        times = race(
            lambda: saved(draws, thin),  # noqa: B023
            lambda: sample(4096, draws, thin),  # noqa: B023
            rounds=1,
        )
        ours, peer = (t / draws / thin / 4096 * 1e9 for t in times)
        yield Row(f"Checkpoint of draws, thin={thin}", "ns a step", ours, "in memory", peer)
    for steps in (100, 1000):
        (million,) = race(lambda: sample(10**6, 1, steps), rounds=1)  # noqa: B023
        ours = million / steps / 10**6 * 1e9
        yield Row(f"A million chains, {steps:,} steps", "ns a step", ours, "4096 chains", bare)


def summaries() -> Iterator[Row]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

    result = sample(4096, 1000)
    sampling, quick = race(lambda: sample(4096, 1000), lambda: result.replace().summary(), rounds=2)
    yield Row("summary() of 4096 × 1000 × 10", "s", quick, "sampling them", sampling)
    one = sample(4096, 1000, record=lambda state: state.position[0])
    arviz.summary(sample(4, 10).to_arviz())  # its first call imports and compiles
    peer = seconds(lambda: arviz.summary(one.to_arviz()))
    for label, exact in (("summary()", False), ("summary(exact=True)", True)):
        (ours,) = race(lambda: one.replace().summary(exact=exact), rounds=2)  # noqa: B023
        yield Row(f"{label} of 4096 × 1000", "s", ours, "ArviZ", peer, 4)


def rows() -> Iterator[Row]:
    yield from memory()
    yield from recording()
    yield from summaries()
