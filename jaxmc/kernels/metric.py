"""The linear map that turns a round step into one shaped like the target."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc.backend.pytree import static
from jaxmc.core.checks import check_choice, check_positive, cholesky_factor
from jaxmc.core.kernel import Kernel, Tree
from jaxmc.core.position import Position, dimension, map_setting, per_coordinate, vector_type
from jaxmc.core.tunables import Metric

# Up to this size a product written out fuses with its neighbours and beats a matrix routine.
_WRITTEN_OUT = 4


def times(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector` at full precision, which GPUs and TPUs do not give by default."""
    if len(vector) <= _WRITTEN_OUT:
        return sum(matrix[:, j] * vector[j] for j in range(len(vector)))  # type: ignore[return-value]
    return jnp.matmul(matrix, vector, precision="highest")


def step_settings(name: str, scale: Any, covariance: Any, metric: str) -> dict[str, Any]:
    """The fields of a `Preconditioned` kernel, from the arguments that all of them take."""
    check_choice("metric", metric, ("auto", "diagonal", "dense", "fixed"))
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
    if metric == "diagonal":
        raise ValueError(
            'A full covariance= cannot have metric="diagonal"; use "dense" or "fixed".'
        )
    factor = cholesky_factor("covariance", covariance)
    return {"scale": scale, "factor": factor, "dense": True, "metric": metric}


class Preconditioned(Kernel):
    """A kernel whose step is `scale * factor @ z`, for z in coordinates where the target is round.

    `factor` is a matrix if `dense`, and otherwise one number or one for each coordinate.
    """

    scale: Any
    factor: Any
    dense: bool = static(default=False)
    metric: str = static(default="auto")

    def factor_for(self, part: Position) -> Array:
        if not self.dense:
            return per_coordinate("scale", self.factor, part)
        size = dimension(part)
        if self.factor.shape != (size, size):
            raise ValueError(
                f"covariance must be {size}×{size}, a row for each number that the kernel moves, "
                f"but its shape is {self.factor.shape}."
            )
        return jnp.asarray(self.factor, vector_type(part))

    def colour(self, factor: Array, white: Array) -> Array:
        return times(factor, white) if self.dense else factor * white

    def whiten_gradient(self, factor: Array, gradient: Array) -> Array:
        return times(factor.T, gradient) if self.dense else factor * gradient

    def metric_dial(self, part: Position, largest_dense: int) -> Tree:
        """The dial of `factor`. With `metric="auto"` it is dense up to the given dimension."""
        size = dimension(part)
        if self.metric == "fixed":
            return {}
        factor = self.factor_for(part)
        if self.dense:
            return {"factor": Metric(value=factor, dense=True)}
        factor = jnp.broadcast_to(factor, (size,))
        dense = self.metric == "dense" or (self.metric == "auto" and 1 < size <= largest_dense)
        return {"factor": Metric(value=jnp.diag(factor) if dense else factor, dense=dense)}

    def tuned(self, values: Tree) -> Any:
        dense = values["factor"].ndim == 2 if "factor" in values else self.dense
        return self.replace(**values, dense=dense)
