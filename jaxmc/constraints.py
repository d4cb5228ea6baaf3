"""Sets that an entry is confined to, for `jaxmc.constrained` and `jaxmc.auto_kernel`.

`circular` is for angles in radians, from −π to π, whose two ends are one point. `integer` says that
an entry which starts at integers is meant to stay on them.

`ordered` and `simplex` apply to the last axis, and the matrices to the last two. A density on a
simplex is over its first n − 1 elements, and one on a matrix over its lower triangle, without the
diagonal if that is fixed, as in the Dirichlet, Wishart and LKJ formulas.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.pytree import Node, is_traced, static
from jaxmc.core.checks import check_values
from jaxmc.core.types import Numbers

__all__ = [
    "circular",
    "correlation",
    "covariance",
    "integer",
    "interval",
    "ordered",
    "positive",
    "simplex",
]

_ROUNDING = 1e-4  # how far a user's sum may be from 1, or a matrix from symmetric


class Constraint(Node):
    """A smooth one-to-one map from free numbers onto a set."""

    def constrain(self, free: Array) -> tuple[Array, Array]:
        """The natural value, and the map's log Jacobian."""
        raise NotImplementedError

    def unconstrain(self, value: Array) -> Array:
        raise NotImplementedError

    def contains(self, value: Array) -> Array:
        return jnp.isfinite(self.unconstrain(value)).all()

    def survives_rounding(self, value: Array) -> Array | bool:
        """Whether a result of `constrain` is still strictly inside."""
        return self.contains(value)

    @property
    def description(self) -> str:
        raise NotImplementedError

    def _last_axes(self, value: Array, axes: int) -> int:
        if value.ndim < axes or len(set(value.shape[-axes:])) > 1:
            raise ValueError(f"an array of shape {value.shape} cannot be {self.description}")
        return value.shape[-1]


class Interval(Constraint):
    """An end is None where there is none."""

    low: Numbers
    high: Numbers

    def _ends(self, like: Array) -> list[Numbers]:
        return [
            None if end is None else jnp.asarray(end, like.dtype) for end in (self.low, self.high)
        ]

    def constrain(self, free: Array) -> tuple[Array, Array]:
        low, high = self._ends(free)
        if low is None or high is None:
            return (low + jnp.exp(free) if high is None else high - jnp.exp(free)), free.sum()
        value = low + (high - low) * jax.nn.sigmoid(free)
        return value, jnp.sum(jnp.log(high - low) - free - 2 * jax.nn.softplus(-free))

    def unconstrain(self, value: Array) -> Array:
        low, high = self._ends(value)
        if low is None or high is None:
            return jnp.log(value - low if high is None else high - value)
        return jnp.log(value - low) - jnp.log(high - value)

    def survives_rounding(self, value: Array) -> Array:
        low, high = self._ends(value)
        return jnp.all(
            (value > (-jnp.inf if low is None else low))
            & (value < (jnp.inf if high is None else high))
        )

    @property
    def description(self) -> str:
        if is_traced(self) or np.ndim(self.low) or np.ndim(self.high):
            return "inside its interval"
        if self.high is None:
            return "positive" if self.low == 0 else f"above {self.low:g}"
        return (
            f"below {self.high:g}"
            if self.low is None
            else f"between {self.low:g} and {self.high:g}"
        )


class Positive(Interval):
    @property
    def description(self) -> str:
        return "positive"


class Integer(Interval):
    @property
    def description(self) -> str:
        return "an integer"

    def unconstrain(self, value: Array) -> Array:
        raise ValueError("it is declared an integer, so start it at one, such as 1 for 1.0")


class Circular(Constraint):
    """Angles from `low` to `high`, which is one turn further. A free number is the angle itself.

    If it `is_unrolled`, any real number stands for its angle, so that a chain can go round. The
    free density then repeats for ever, which only a shift-invariant kernel can sample.
    """

    low: float = static(default=-np.pi)
    high: float = static(default=np.pi)
    is_unrolled: bool = static(default=False)

    description = "an angle"  # type: ignore[assignment]

    def constrain(self, free: Array) -> tuple[Array, Array]:
        value = self.unconstrain(free)
        return value, jnp.where(self.is_unrolled | jnp.all(value == free), 0, -jnp.inf).astype(
            free.dtype
        )

    def unconstrain(self, value: Array) -> Array:
        turned = self.low + jnp.remainder(value - self.low, self.high - self.low)
        return jnp.where(
            (value >= self.low) & (value <= self.high), value, jnp.minimum(turned, self.high)
        )


class Ordered(Constraint):
    description = "ordered, strictly increasing"  # type: ignore[assignment]

    def constrain(self, free: Array) -> tuple[Array, Array]:
        gaps = jnp.where(
            np.arange(free.shape[-1]) == 0, free, jnp.exp(free * (np.arange(free.shape[-1]) > 0))
        )
        return jnp.cumsum(gaps, axis=-1), free[..., 1:].sum()

    def unconstrain(self, value: Array) -> Array:
        self._last_axes(value, 1)
        return jnp.concatenate([value[..., :1], jnp.log(jnp.diff(value, axis=-1))], axis=-1)

    def survives_rounding(self, value: Array) -> Array:
        return jnp.all(value[..., 1:] > value[..., :-1])


class Simplex(Constraint):
    """The softmax of a vector that sums to 0, written in an orthonormal basis (Helmert's)."""

    description = "a simplex: positive, with sum 1"  # type: ignore[assignment]

    def constrain(self, free: Array) -> tuple[Array, Array]:
        size = free.shape[-1] + 1
        rank = jnp.arange(1, size, dtype=free.dtype)
        scaled, edge = (
            free / jnp.sqrt(rank * (rank + 1)),
            jnp.zeros((*free.shape[:-1], 1), free.dtype),
        )
        later = jax.lax.cumsum(scaled, scaled.ndim - 1, reverse=True)
        logs = jax.nn.log_softmax(
            jnp.concatenate([later, edge], -1) - jnp.concatenate([edge, rank * scaled], -1)
        )
        return jnp.exp(logs), jnp.sum(logs + np.log(size).item() / (2 * size))

    def unconstrain(self, value: Array) -> Array:
        rank, logs = jnp.arange(1, self._last_axes(value, 1), dtype=value.dtype), jnp.log(value)
        return (jnp.cumsum(logs[..., :-1], axis=-1) - rank * logs[..., 1:]) / jnp.sqrt(
            rank * (rank + 1)
        )

    def contains(self, value: Array) -> Array:
        return jnp.all(value > 0) & jnp.all(jnp.abs(value.sum(axis=-1) - 1) < _ROUNDING)


def _lower(free: Array, offset: int) -> Array:
    """The matrix with `free` in its lower triangle, from the diagonal (0) or below it (−1)."""
    size = int(np.sqrt(2 * free.shape[-1])) - offset
    places = np.zeros((size, size), np.int32)
    places[np.tril_indices(size, offset)] = np.arange(free.shape[-1])
    return jnp.tril(free[..., places], offset)


def _squared(root: Array) -> Array:
    square = jnp.matmul(root, root.mT, precision="highest")
    return (square + square.mT) / 2


class Covariance(Constraint):
    """L·Lᵀ, for L = diag(exp(d))·U with U unit lower triangular, so that scales leave U alone."""

    description = "a covariance matrix: symmetric and positive definite"  # type: ignore[assignment]

    def constrain(self, free: Array) -> tuple[Array, Array]:
        lower = _lower(free, 0)
        size, logs = lower.shape[-1], jnp.diagonal(lower, axis1=-2, axis2=-1)
        root = jnp.exp(logs)[..., None] * jnp.where(np.eye(size, dtype=bool), 1, lower)
        return _squared(root), jnp.sum(np.log(2).item() + (size + 1) * logs)

    def unconstrain(self, value: Array) -> Array:
        size, root = self._last_axes(value, 2), jnp.linalg.cholesky(value)
        diagonal = jnp.diagonal(root, axis1=-2, axis2=-1)[..., None]
        return jnp.where(np.eye(size, dtype=bool), jnp.log(diagonal), root / diagonal)[
            ..., *np.tril_indices(size)
        ]

    def contains(self, value: Array) -> Array:
        scale = jnp.sqrt(jnp.diagonal(value, axis1=-2, axis2=-1))
        symmetric = jnp.abs(value - value.mT) <= _ROUNDING * scale[..., None] * scale[..., None, :]
        return super().contains(value) & symmetric.all()


class Correlation(Covariance):
    """L·Lᵀ, for L a unit lower triangular matrix with each row scaled to length 1."""

    description = "a correlation matrix: symmetric, positive definite, with a unit diagonal"

    def constrain(self, free: Array) -> tuple[Array, Array]:
        lower = _lower(free, -1)
        size = lower.shape[-1]
        identity = np.eye(size, dtype=bool)
        squares = 1 + jnp.sum(lower**2, axis=-1)
        root = jnp.where(identity, 1, lower) / jnp.sqrt(squares)[..., None]
        return jnp.where(identity, 1, _squared(root)), -(size + 1) / 2 * jnp.log(squares).sum()

    def unconstrain(self, value: Array) -> Array:
        size, root = self._last_axes(value, 2), jnp.linalg.cholesky(value)
        return (root / jnp.diagonal(root, axis1=-2, axis2=-1)[..., None])[
            ..., *np.tril_indices(size, -1)
        ]

    def contains(self, value: Array) -> Array:
        unit = jnp.abs(jnp.diagonal(value, axis1=-2, axis2=-1) - 1) < _ROUNDING
        return super().contains(value) & unit.all()


def full_turn(low: Numbers, high: Numbers) -> Circular | None:
    """The circle, if an interval with these ends is one turn long."""
    if low is None or high is None or np.size(np.unique(low)) != 1:
        return None
    is_turn = np.allclose(np.subtract(high, low), 2 * np.pi, rtol=1e-6, atol=0)
    return Circular(low=float(np.ravel(low)[0]), high=float(np.max(high))) if is_turn else None


def interval(low: Numbers = None, high: Numbers = None) -> Constraint:
    """The open interval from `low` to `high`, for each number of an entry.

    A free number u maps to low + (high − low)/(1 + exp(−u)), or with one end to low + exp(u) or
    high − exp(u). For an integer entry of `jaxmc.auto_kernel`, both ends are included.

    Args:
        low: a number or an array like the entry; None where there is no end.
        high: likewise.

    Returns:
        A constraint for `jaxmc.constrained`.

    >>> import jaxmc
    >>> jaxmc.constraints.interval(0, 1).description
    'between 0 and 1'
    """
    ends: list[Numbers] = []
    for name, end, missing in (("low", low, -np.inf), ("high", high, np.inf)):
        if end is not None and not is_traced(end) and np.all(np.asarray(end) == missing):
            end = None
        ends.append(
            None if end is None else check_values(name, end, "finite, or None", np.isfinite)
        )
    if all(end is None for end in ends):
        raise ValueError(
            "interval needs at least one finite end. A free entry needs no constraint."
        )
    if not any(end is None or is_traced(end) for end in ends) and np.any(ends[0] >= ends[1]):
        raise ValueError(f"interval needs low < high, but they are {low} and {high}.")
    return Interval(low=ends[0], high=ends[1])


positive = Positive(low=0.0, high=None)
integer = Integer(low=None, high=None)
circular = Circular()
ordered = Ordered()
simplex = Simplex()
covariance = Covariance()
correlation = Correlation()
