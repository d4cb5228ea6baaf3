"""Birth and death, ready-made, for models that each add one coefficient to the last."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc.core.checks import check_count, check_weights, describe
from jaxmc.core.position import as_continuous, as_position
from jaxmc.core.types import Numbers, Position
from jaxmc.kernels.jumps.jump import jump
from jaxmc.kernels.jumps.space import Space, model, space
from jaxmc.kernels.random_walk import random_walk


def _birth(x: Array, u: Array) -> Array:
    return jnp.append(x, u)


def _death(y: Array) -> tuple[Array, Array]:
    return y[:-1], y[-1]


def nested(
    logdensity: Callable[[Array], Any],
    start: Position,
    draw: Callable[[Array, Array], Any],
    logproposal: Callable[[Array, Array], Any],
    inner: Callable[[Callable[[Array], Array]], Any] = random_walk,
    *,
    smallest: int = 1,
    probabilities: Numbers = None,
) -> Space:
    """The `space` of the models `"size_k"`, whose parameters are a vector of length k.

    Args:
        logdensity: of a vector, with every constant. Its length, a Python integer, is the model.
        start: a point of the largest model. Its first k elements start the model of size k.
        draw: `(key, x) -> u`, the coefficient that a birth appends to x.
        logproposal: `(u, x) -> scalar`, its normalised log density.
        inner: makes the kernel that moves within a model.
        smallest: the size of the smallest model; it may be 0.
        probabilities: the models' prior probabilities, smallest first; by default equal.

    Returns:
        The target, for `jaxmc.reversible_jump`.

    >>> import jaxmc
    >>> from jax.scipy.stats import norm
    >>> target = jaxmc.jumps.nested(
    ...     lambda x: norm.logpdf(x).sum(), [0.0, 0.0, 0.0],
    ...     lambda key, x: jaxmc.random.normal(key), lambda u, x: norm.logpdf(u))
    >>> target.names
    ('size_1', 'size_2', 'size_3')
    """
    start = as_continuous(as_position(start), None)
    if getattr(start, "ndim", None) != 1:
        raise ValueError(f"start must be a vector, the largest model's, not {describe(start)}.")
    sizes = range(check_count("smallest", smallest, 0, len(start) - 1), len(start) + 1)
    weights = check_weights("probabilities", probabilities, len(sizes))
    models = {
        f"size_{size}": model(logdensity, start[:size], inner, probability=weight)
        for size, weight in zip(sizes, weights, strict=True)
    }
    births = [
        jump(
            f"size_{size}", f"size_{size + 1}", _birth, _death, draw=draw, logproposal=logproposal
        ).replace(trusted=True)
        for size in sizes[:-1]
    ]
    return space(models, births)
