"""`evidence` on two models of hundreds of parameters, whose evidence is known exactly."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc
from scripts.benchmarks.harness import Row, seconds

# The arguments of `evidence` after its key, its constraints, and the exact log evidence.
Problem = tuple[tuple[Callable[..., Any], ...], Any, float]


def hierarchy(size: int = 400) -> Problem:
    """Centred effects with a mean and a scale, each measured once with the error 1."""
    groups = size - 2
    y = np.random.default_rng(0).normal(1, np.hypot(1, 0.8), groups)

    def prior(p: dict[str, jax.Array]) -> jax.Array:
        top = norm.logpdf(p["mean"], 0, 3) + norm.logpdf(p["scale"]) + np.log(2)
        return top + norm.logpdf(p["effects"], p["mean"], p["scale"]).sum()

    def draw(key: jax.Array) -> dict[str, jax.Array]:
        z = jaxmc.random.normal(key, (size,))
        return {"mean": 3 * z[0], "scale": abs(z[1]), "effects": 3 * z[0] + abs(z[1]) * z[2:]}

    scale = (np.arange(8000) + 0.5) / 2000
    variance = 1 + scale**2
    logs = -(groups - 1) / 2 * np.log(2 * np.pi * variance) - groups * y.var() / (2 * variance)
    logs += stats.norm.logpdf(y.mean(), 0, np.sqrt(9 + variance / groups)) - np.log(groups) / 2
    exact = special.logsumexp(logs + stats.halfnorm.logpdf(scale), b=1 / 2000)
    functions = lambda p: prior(p) + norm.logpdf(y, p["effects"]).sum(), prior, draw
    return functions, {"scale": jaxmc.constraints.positive}, float(exact)


def regression(size: int = 200, count: int = 500) -> Problem:
    """Correlated predictors."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(count, size)) + rng.normal(size=(count, 1))
    y = rng.normal(x @ rng.normal(size=size))
    exact = stats.multivariate_normal(cov=x @ x.T + np.eye(count)).logpdf(y)

    def prior(beta: jax.Array) -> jax.Array:
        return jnp.sum(norm.logpdf(beta))

    def logdensity(beta: jax.Array) -> jax.Array:
        return prior(beta) + norm.logpdf(y, x @ beta).sum()

    return (logdensity, prior, lambda key: jaxmc.random.normal(key, (size,))), None, float(exact)


def timed(name: str, problem: Problem) -> Row:
    (functions, constraints, exact), found = problem, []
    key = jax.random.key(0)
    time = seconds(lambda: found.append(jaxmc.evidence(key, *functions, constraints=constraints)))
    value, error = found[0].log_evidence()
    assert abs(value - exact) < 4 * error, (value, error, exact, found[0].summary())
    return Row(
        f"{name}: off by {value - exact:.3f}, with an error of {error:.3f}",
        "s",
        time,
        "a minute",
        60,
        1,
    )


def rows() -> Iterator[Row]:
    yield timed("a hierarchy of 400", hierarchy())
    yield timed("a regression on 200", regression())
