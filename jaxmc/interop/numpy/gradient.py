"""A Python log density that returns its own gradient too."""

import contextlib
import os
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxmc.backend.host import Rebuild
from jaxmc.backend.pytree import is_float, named_leaves, scalar_names
from jaxmc.core.checks import describe
from jaxmc.core.types import Position
from jaxmc.interop.numpy.density import NumPyDensity, Pool, PythonDensity, as_real, called_at, shown
from jaxmc.interop.numpy.differences import wrong_coordinate

# At one position, such as the mode, a wrong gradient may happen to be right.
_CHECKED_POSITIONS = 3


def _unless_overflow(function: PythonDensity, position: Position) -> Any:
    with np.errstate(all="ignore"), contextlib.suppress(OverflowError):
        return function(position)
    return np.nan, None


class WithGradient(NumPyDensity):
    """What `from_numpy` returns for a function with a gradient."""

    has_gradient = True
    cost = 2**15  # a call of Python takes as long as JAX does for about this many numbers

    def __init__(self, function: PythonDensity, vectorized: bool, pool: Pool | None) -> None:
        super().__init__(function, vectorized, pool)
        self._checked: set[bytes] = set()

    def _flattened(self, returned: Any, leaves: list[np.ndarray], rebuild: Rebuild) -> np.ndarray:
        """What it returned for these rows, or for one position, as `(rows, 1 + size)`."""

        def where() -> str:
            count = f"for {len(leaves[0]):,} positions"
            return count if self.vectorized else f"at the position {shown(rebuild(leaves))}"

        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise TypeError(
                f"With gradient=True the function must return (value, gradient), but it returned "
                f"{describe(returned)} {where()}."
            )
        rows = leaves[0].shape[: self.vectorized]
        values = as_real(returned[0], rows, where).reshape(-1, 1).astype(float)
        parts = [np.zeros(x.shape) for x in leaves]
        if np.isfinite(values).any():  # outside the support there need be no gradient
            numbers = rebuild([np.array(number) for number in range(len(leaves))])
            try:
                slopes = jax.tree.structure(numbers).flatten_up_to(returned[1])  # type: ignore[attr-defined]
            except (TypeError, ValueError):
                raise ValueError(
                    f"The gradient must have the structure of the position, "
                    f"{describe(rebuild(leaves))}, but it is {describe(returned[1])}."
                ) from None
            for (name, number), slope in zip(named_leaves(numbers).items(), slopes, strict=True):
                if not is_float(like := leaves[number]):
                    continue
                if (
                    slope := np.asarray(slope)
                ).shape != like.shape or slope.dtype.kind not in "fiu":
                    raise ValueError(
                        f"The gradient with respect to {name} must be real, of shape {like.shape}, "
                        f"but it is {describe(slope)} {where()}."
                    )
                parts[number] = slope
        gradients = np.hstack([x.reshape(len(values), -1) for x in parts])
        return np.hstack([values, np.where(values == -np.inf, 0, gradients)])

    def _both(self, leaves: list[np.ndarray], rebuild: Rebuild) -> np.ndarray:
        def rows(index: int | slice) -> Position:
            return rebuild([leaf[index].copy() for leaf in leaves])

        leaves, count = [x.astype(float) if is_float(x) else x for x in leaves], len(leaves[0])
        if self.vectorized:
            with np.errstate(all="ignore"):
                return self._flattened(self._together(rows, count), leaves, rebuild)
        apply = map if self.pool is None else self.pool.map
        function = partial(called_at, partial(_unless_overflow, self.function), os.getpid())
        each = enumerate(apply(function, list(map(rows, range(count)))))
        return np.vstack([self._flattened(x, [y[row] for y in leaves], rebuild) for row, x in each])

    def _values(self, leaves: list[np.ndarray], rebuild: Rebuild) -> np.ndarray:
        return self._both(leaves, rebuild)[:, 0]

    def with_gradients(self, leaves: list[np.ndarray], rebuild: Rebuild) -> np.ndarray:
        self._count_call(leaves, rebuild)
        both = self._both(leaves, rebuild)
        for row in range(len(both) if len(self._checked) < _CHECKED_POSITIONS else 0):
            if len(self._checked) < _CHECKED_POSITIONS and np.isfinite(both[row]).all():
                self._check([x[row : row + 1] for x in leaves], rebuild, both[row])
        return both

    def _check(self, leaves: list[np.ndarray], rebuild: Rebuild, both: np.ndarray) -> None:
        point = np.concatenate([x.ravel() for x in leaves], dtype=float)
        if point.tobytes() in self._checked:
            return
        ends = np.cumsum([x.size for x in leaves])[:-1]

        def value_at(moved: np.ndarray) -> float:
            pairs = zip(np.split(moved, ends), leaves, strict=True)
            parts = [x.reshape(like.shape) if is_float(like) else like for x, like in pairs]
            try:
                return float(self._values(parts, rebuild)[0])
            except (ArithmeticError, ValueError):  # the step has left the function's domain
                return np.nan

        movable = np.flatnonzero(np.concatenate([np.full(x.size, is_float(x)) for x in leaves]))
        if found := wrong_coordinate(value_at, point, both[0], both[1:], movable):
            numbers = named_leaves(rebuild([np.array(x) for x in range(len(leaves))]))
            in_order = sorted(numbers, key=numbers.__getitem__)
            names = [
                x for name in in_order for x in scalar_names(name, leaves[numbers[name]].shape[1:])
            ]
            raise ValueError(
                f"The gradient with respect to {names[found.coordinate]} is "
                f"{both[1 + found.coordinate]:.6g}, but finite differences give "
                f"{found.estimate:.6g}, at the position {shown(rebuild([x[0] for x in leaves]))}. "
                "It must be the gradient of the log density that is returned. Mind its sign."
            )
        self._checked.add(point.tobytes())
