"""How `fit` grows with the groups of a random-intercept model, and what its centring changes.

Each fit has no settings and a fresh process, so compilation is included. The largest takes minutes.
"""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxmc
from scripts.benchmarks.harness import Row, peak_megabytes, seconds

SIZES, ROWS_A_GROUP = (1000, 10_000, 100_000), 4


def costs(groups: int, is_centred: bool) -> tuple[float, float]:
    """Seconds and megabytes."""
    rng, labels = np.random.default_rng(0), np.arange(groups).repeat(ROWS_A_GROUP)
    x = rng.normal(size=len(labels))
    y = rng.normal(1 + 0.5 * x + rng.normal(0, 0.7, groups)[labels])

    def logdensity(p: dict[str, jax.Array]) -> jax.Array:
        scale, factor = (p["scale"], 1) if is_centred else (1, p["scale"])
        prior = norm.logpdf(p["effects"], 0, scale).sum() + norm.logpdf(p["line"], 0, 10).sum()
        prior += norm.logpdf(p["scale"]) + norm.logpdf(p["noise"])
        mean = p["line"][0] + p["line"][1] * x + (factor * p["effects"])[labels]
        return prior + jnp.sum(norm.logpdf(y, mean, p["noise"]))

    start = {"effects": np.zeros(groups), "line": np.zeros(2), "scale": 1.0, "noise": 1.0}
    constraints, found = dict.fromkeys(("scale", "noise"), jaxmc.constraints.positive), []
    key = jax.random.key(0)
    time = seconds(lambda: found.append(jaxmc.fit(key, logdensity, start, constraints).summary()))
    row = found[0]["scale"]
    assert found[0].trustworthy, found[0]
    assert abs(row.mean - 0.7) < 4 * row.sd
    return time, peak_megabytes()


def rows() -> Iterator[Row]:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        other = pool.submit(costs, SIZES[0], False).result()
        found = {size: pool.submit(costs, size, True).result() for size in SIZES}
    yield Row(f"{SIZES[0]:,} groups", "s", found[SIZES[0]][0], "non-centred", other[0], 0.5)
    for few, many in pairwise(SIZES):
        for column, (unit, target) in enumerate((("s", 1 / 15), ("MB", 1 / 10))):
            ours, theirs = (found[x][column] for x in (many, few))
            yield Row(f"{many:,} groups", unit, ours, f"{few:,} groups", theirs, target)
