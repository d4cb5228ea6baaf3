"""Averages over independent points, and integrals over a box."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.calls import one_call
from jaxmc.backend.pytree import PyTree
from jaxmc.core.checks import (
    SamplingWarning,
    check_positive,
    check_scalar,
    check_values,
    returned_scalar,
)
from jaxmc.core.estimate import Estimate
from jaxmc.core.function import Function, as_function
from jaxmc.core.types import Key, Numbers
from jaxmc.montecarlo.chunks import Chunks, check_points, returned_numbers
from jaxmc.montecarlo.moments import RunningMoments, as_estimate, as_rows


@one_call()
def expectation(
    key: Key, f: Callable[[Any], PyTree], draw: Callable[[Array], PyTree], *, points: int
) -> Estimate:
    """The mean of `f(draw(key))` over independent points, with standard error sd / √points.

    Args:
        key: a JAX key.
        f: `point -> value`; the value may be an array or a pytree.
        draw: `key -> point`.
        points: how many to draw.

    Returns:
        The estimate, with its standard error.

    >>> import jaxmc
    >>> second = expectation(jax.random.key(0), jnp.square, jaxmc.random.normal, points=50_000)
    >>> print(second.value.round(1), second.error.round(3))
    1.0 0.006
    """
    functions = as_function("f", f), as_function("draw", draw)
    return _average(Chunks(key, check_points("points", points), _at_draw, *functions), 1.0)


@one_call()
def integrate(
    key: Key, f: Callable[[Any], PyTree], lower: Numbers, upper: Numbers, *, points: int
) -> Estimate:
    """The integral of `f` over a box: its volume times the mean of `f` at uniform points.

    Args:
        key: a JAX key.
        f: `point -> value`, for points shaped like the corners.
        lower: one corner of the box: a number, an array or a pytree of them.
        upper: the opposite corner.
        points: how many to draw.

    Returns:
        The estimate, with its standard error.

    >>> print(integrate(jax.random.key(0), jnp.sin, 0, 2, points=50_000).value.round(1))
    1.4
    """
    box, volume = _box(lower, upper)
    chunks = Chunks(key, check_points("points", points), _in_box, as_function("f", f), box)
    return _average(chunks, volume)


@one_call()
def hit_or_miss(
    key: Key, f: Callable[[Any], Any], lower: Numbers, upper: Numbers, *, height: float, points: int
) -> Estimate:
    """The integral of `f` over a box, from the share of uniform points that fall under its graph.

    The variance is never below that of `integrate`.

    Args:
        key: a JAX key.
        f: `point -> scalar`, between 0 and `height`. A point where it is not is an error.
        lower: one corner of the box, as for `integrate`.
        upper: the opposite corner.
        height: a bound on `f`.
        points: how many to draw.

    Returns:
        The estimate, with its standard error.

    >>> print(hit_or_miss(jax.random.key(0), jnp.sin, 0, 2, height=1, points=50_000).value.round(1))
    1.4
    """
    box, volume = _box(lower, upper)
    height = float(check_scalar("height", check_positive("height", height)))
    chunks = Chunks(key, check_points("points", points), _dart, as_function("f", f), box)
    hits = 0
    for values, levels in chunks:
        slack = 4 * np.finfo(levels.dtype).eps * height
        inside = (values >= -slack) & (values <= height + slack)
        chunks.require(
            inside,
            f"f must lie between 0 and height={height:g}, but it is {values[inside.argmin()]:g}",
            "Raise height, or use integrate, which needs no bounds.",
        )
        hits += int(np.count_nonzero(levels * height < values))
    if hits in (0, points):
        message = f"{hits:,} of {points:,} points hit, so the standard error of 0 means nothing."
        warnings.warn(message + " Use more points, or integrate.", SamplingWarning, stacklevel=3)
    share, area = np.float64(hits / points), volume * height
    return Estimate(area * share, area * np.sqrt(share * (1 - share) / (points - 1)))


def require_finite(chunks: Chunks, rows: np.ndarray) -> None:
    advice = "It must be finite wherever a point can fall."
    chunks.require(np.isfinite(rows).all(axis=0), "f is NaN or infinite", advice)


def _average(chunks: Chunks, factor: float) -> Estimate:
    moments = RunningMoments()
    for values in chunks:
        rows = as_rows(values)
        require_finite(chunks, rows)
        moments.add(rows)
    return as_estimate(chunks.shapes[1], factor * moments.mean, factor * moments.error())


def _at_draw(key: Key, f: Function, draw: Function) -> tuple[PyTree, PyTree]:
    point = returned_numbers("draw", draw(key))
    return point, returned_numbers("f", f(point))


def _in_box(key: Key, f: Function, box: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
    point = _uniform(key, *box)
    return point, returned_numbers("f", f(point))


def _dart(key: Key, f: Function, box: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
    point, level = _uniform(random.fold_in(key, 0), *box), random.uniform(random.fold_in(key, 1))
    value = f(point)
    if getattr(value, "dtype", None) == np.bool_:
        value = jnp.asarray(value, float)
    return point, (returned_scalar("f", value), level)


def _uniform(key: Key, corner: PyTree, sides: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(sides)
    offsets = [
        side * random.uniform(random.fold_in(key, index), side.shape)
        for index, side in enumerate(leaves)
    ]
    return jax.tree.map(jnp.add, corner, jax.tree.unflatten(structure, offsets))


def _box(lower: Numbers, upper: Numbers) -> tuple[tuple[PyTree, PyTree], float]:
    """The lower corner and the sides, and the volume."""

    def is_array(node: PyTree) -> bool:
        return type(node) in (list, tuple) and all(np.isscalar(x) or is_array(x) for x in node)

    structure: Any
    (lows, structure), (highs, other) = (jax.tree.flatten(x, is_array) for x in (lower, upper))
    if structure != other or not lows:
        raise ValueError(f"lower and upper must have one structure, not {structure} and {other}.")
    corner, sides = [], []
    for low, high in zip(lows, highs, strict=True):
        finite = "finite (for an infinite range, use importance)"
        low = check_values("lower", low, finite, np.isfinite)
        high = check_values("upper", high, finite, np.isfinite)
        if low.ndim and high.ndim and low.shape != high.shape:
            raise ValueError(f"lower has shape {low.shape}, but upper has shape {high.shape}.")
        corner.append(low)
        sides.append(check_positive("upper − lower", high - low))
    volume = float(np.prod([np.prod(side) for side in sides]))
    return (jax.tree.unflatten(structure, corner), jax.tree.unflatten(structure, sides)), volume
