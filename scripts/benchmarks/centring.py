"""`fit` on the centred and the non-centred form of one hierarchy, in JAX, NumPyro and PyMC.

It has 200 groups of 4 rows, which say either little or much about their effects. Each fit has a
fresh process, so compilation is included, but not the import of its library or `from_pymc`.
"""

import importlib.util
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import jax
import numpy as np
from jax.scipy.stats import norm

import jaxmc
from scripts.benchmarks.harness import Row, seconds

GROUPS = 200
LABELS = np.arange(GROUPS).repeat(4)
SCALES = {"weak data": 0.1, "strong data": 5.0}


def in_jax(y: np.ndarray, is_centred: bool) -> tuple[Any, ...]:
    def logdensity(p: dict[str, jax.Array]) -> jax.Array:
        mean, scale, own = p["mean"], p["scale"], p["effects"]
        prior = norm.logpdf(own, mean, scale) if is_centred else norm.logpdf(own)
        effects = own if is_centred else mean + scale * own
        others = sum(norm.logpdf(p[name], 0, 10) for name in ("mean", "scale", "noise"))
        return prior.sum() + others + norm.logpdf(y, effects[LABELS], p["noise"]).sum()

    start = {"effects": np.zeros(GROUPS), "mean": 0.0, "scale": 1.0, "noise": 1.0}
    return logdensity, start, dict.fromkeys(("scale", "noise"), jaxmc.constraints.positive)


def in_numpyro(y: np.ndarray, is_centred: bool) -> tuple[Any, ...]:
    import numpyro.distributions as dist
    from numpyro import sample

    def model() -> None:
        mean, scale = sample("mean", dist.Normal(0, 10)), sample("scale", dist.HalfNormal(10))
        own = sample(
            "effects", (dist.Normal(mean, scale) if is_centred else dist.Normal()).expand([GROUPS])
        )
        effects = own if is_centred else mean + scale * own
        sample("y", dist.Normal(effects[LABELS], sample("noise", dist.HalfNormal(10))), obs=y)

    return (jaxmc.interop.from_numpyro(model),)


def in_pymc(y: np.ndarray, is_centred: bool) -> tuple[Any, ...]:
    import pymc as pm

    with pm.Model() as model:
        mean, scale = pm.Normal("mean", 0, 10), pm.HalfNormal("scale", 10)
        own = pm.Normal("effects", *((mean, scale) if is_centred else ()), shape=GROUPS)
        effects = own if is_centred else mean + scale * own
        pm.Normal("y", effects[LABELS], pm.HalfNormal("noise", 10), observed=y)
    return (jaxmc.interop.from_pymc(model),)


def cost(write: Callable[..., tuple[Any, ...]], scale: float, is_centred: bool) -> float:
    rng, found = np.random.default_rng(0), []
    given = write(rng.normal(rng.normal(1, scale, GROUPS)[LABELS]), is_centred)
    time = seconds(lambda: found.append(jaxmc.fit(jax.random.key(0), *given).summary()))
    assert found[0].trustworthy, found[0]
    assert abs(found[0]["scale"].mean - scale) < 4 * found[0]["scale"].sd
    return time


def rows() -> Iterator[Row]:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for library, write in {"jax": in_jax, "numpyro": in_numpyro, "pymc": in_pymc}.items():
            for data, scale in SCALES.items() if importlib.util.find_spec(library) else ():
                centred, other = pool.map(cost, [write] * 2, [scale] * 2, [True, False])
                yield Row(f"{library}, {data}, centred", "s", centred, "non-centred", other, 0.5)
