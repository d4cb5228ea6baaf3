"""The metric of a kernel: the linear map that gives a round step the shape of the target.

A kernel with a metric has four fields. Its step is `scale * factor @ z` for a round z. `factor` is
a matrix if `dense`, and otherwise one number, one for each coordinate, or a `LowRank`. `metric`
names the kind of factor that warmup learns.
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmc.backend.pytree import PyTree, static
from jaxmc.core.checks import check_choice, check_positive, cholesky_factor
from jaxmc.core.factors import Dense, Diagonal, Factor, LowRank
from jaxmc.core.kernel import Kernel, Tree
from jaxmc.core.position import Position, dimension, map_setting, per_coordinate, vector_type
from jaxmc.core.tunables import Metric

METRICS = ("auto", "diagonal", "dense", "fixed")
GRADIENT_METRICS = (*METRICS, "low_rank")

# The directions in a low-rank metric. Each adds about 8 operations a coordinate to a leapfrog step.
_RANK = 16


def step_settings(
    name: str,
    scale: PyTree,
    covariance: ArrayLike | None,
    metric: str,
    metrics: tuple[str, ...] = METRICS,
) -> dict[str, Any]:
    """The four fields, from the user's arguments. `name` is what the user calls `scale`."""
    check_choice("metric", metric, metrics)
    scale = map_setting(check_positive, name, scale)
    uniform = getattr(scale, "shape", None) == ()
    if covariance is None:
        return {
            "scale": scale if uniform else 1.0,
            "factor": 1.0 if uniform else scale,
            "metric": metric,
        }
    if not uniform:
        raise ValueError(f"With covariance=, {name} must be one number: it multiplies the step.")
    if metric not in ("auto", "dense", "fixed"):
        raise ValueError(
            f'A full covariance= cannot have metric="{metric}"; use "dense" or "fixed".'
        )
    factor = cholesky_factor("covariance", covariance)
    return {"scale": scale, "factor": factor, "dense": True, "metric": metric}


def as_factor(factor: PyTree, dense: bool, part: Position) -> Factor:
    """A kernel's `factor` as a linear map, checked against the `part` that the kernel moves."""
    size = dimension(part)
    if isinstance(factor, LowRank):
        if len(factor.deviations) != size:
            raise ValueError(
                f"The kernel's metric was learned for {len(factor.deviations)} numbers, but it is "
                f"asked to move {size}."
            )
        return LowRank(*(jnp.asarray(x, vector_type(part)) for x in factor))
    if not dense:
        return Diagonal(per_coordinate("scale", factor, part))
    if factor.shape != (size, size):
        raise ValueError(
            f"covariance must be {size}×{size}, a row for each number that the kernel moves, "
            f"but its shape is {factor.shape}."
        )
    return Dense(jnp.asarray(factor, vector_type(part)))


def metric_tunables(factor: Factor, metric: str, size: int, largest_dense: int) -> Tree:
    """The tunable `factor`. With `metric="auto"` it is dense up to the given dimension."""
    if metric == "fixed":
        return {}
    if isinstance(factor, Dense):
        return {"factor": Metric(value=factor.lower, dense=True)}
    if isinstance(factor, LowRank):
        return {"factor": Metric(value=factor)}
    deviations = jnp.broadcast_to(factor.deviations, (size,))
    if metric == "low_rank":
        directions = jnp.zeros((size, min(size, _RANK)), deviations.dtype)
        stretches = jnp.ones_like(directions[0])
        return {"factor": Metric(value=LowRank(deviations, directions, stretches))}
    dense = metric == "dense" or (metric == "auto" and 1 < size <= largest_dense)
    return {"factor": Metric(value=jnp.diag(deviations) if dense else deviations, dense=dense)}


def is_dense(values: Tree, before: bool) -> bool:
    """A kernel's `dense` once it has these tuned values."""
    return getattr(values["factor"], "ndim", None) == 2 if "factor" in values else before


class Preconditioned(Kernel):
    """The base of kernels that take no gradient and shape their steps by a metric."""

    scale: ArrayLike
    factor: PyTree
    dense: bool = static(default=False)
    metric: str = static(default="auto")

    def factor_for(self, part: Position) -> Array:
        return as_factor(self.factor, self.dense, part)[0]

    def apply_factor(self, factor: Array, z: Array) -> Array:
        return (Dense if self.dense else Diagonal)(factor).apply(z)

    def metric_tunables(self, part: Position, largest_dense: int) -> Tree:
        factor = as_factor(self.factor, self.dense, part)
        return metric_tunables(factor, self.metric, dimension(part), largest_dense)

    def tuned(self, values: Tree) -> Self:
        return self.replace(**values, dense=is_dense(values, self.dense))
