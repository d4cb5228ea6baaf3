"""A log density from a Python function that JAX cannot trace."""

import os
import pickle
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc.backend.captured import ENABLE_FLOAT64
from jaxmc.backend.function import hold
from jaxmc.backend.host import HostFunction, Rebuild
from jaxmc.backend.machine import cores
from jaxmc.backend.pytree import all_finite, named_leaves, scalar_names, under_trace
from jaxmc.core.checks import SamplingWarning, describe
from jaxmc.core.types import Position

PythonDensity = Callable[[Position], Any]

# A parameter is too coarse in float32 if all chains lie within this many neighbouring numbers.
# Starts often do, so only a large one, such as a Julian date, is judged at the first call.
_FEWEST_NUMBERS, _LARGE, _CALLS_BETWEEN_CHECKS = 64, 2**18, 256


class Pool(Protocol):
    def map(self, function: PythonDensity, positions: list[Position], /) -> Iterable[Any]: ...


def _size_of(pool: Pool) -> int:
    """Pools have no common way to say it. These are MPI's, multiprocessing's and an executor's."""
    sizes = (getattr(pool, name, None) for name in ("size", "_processes", "_max_workers"))
    return next((x for x in sizes if isinstance(x, int) and x > 0), cores())


def shown(position: Position) -> str:
    """With every digit, so that the call can be repeated."""
    return repr(jax.tree.map(lambda leaf: leaf.tolist(), position))


def called_at(function: PythonDensity, process: int, position: Position) -> Any:
    """`function(position)`, perhaps in a worker of the `process` that samples."""
    try:
        return function(position)
    except Exception as error:
        note = f"The log density raised this at the position {shown(position)}."
        error.add_note(note)
        if os.getpid() != process:
            try:
                pickle.loads(pickle.dumps(error))
            except Exception:  # a multiprocessing pool would wait for it for ever
                raise RuntimeError(f"{type(error).__name__}: {error}. {note}") from error
        raise


def as_real(value: object, shape: tuple[int, ...], where: Callable[[], str]) -> np.ndarray:
    """What the function returned, as numbers of this shape."""
    if value is None:
        raise TypeError(f"The log density returned None {where()}. Does every path have a return?")
    is_nested = isinstance(value, list) and any(isinstance(x, tuple) for x in value)
    if isinstance(value, tuple) or is_nested:
        raise TypeError(
            f"The log density returned a tuple {where()}. Return the log density alone; what emcee "
            "calls blobs can be computed from the draws afterwards. If it is a gradient, pass "
            "gradient=True."
        )
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"The log density must be real, but it is {describe(value)} {where()}.")
    if array.shape not in (shape, (*shape, 1)):
        advice = "one number for each row, as vectorized=True says" if shape else "one number"
        raise ValueError(
            f"The log density returned shape {array.shape} {where()}. It must return {advice}."
        )
    return array.reshape(shape)


class NumPyDensity(HostFunction):
    """What `from_numpy` returns."""

    def __init__(self, function: PythonDensity, vectorized: bool, pool: Pool | None) -> None:
        super().__init__()
        self.function, self.vectorized, self.pool = function, vectorized, pool
        self._calls, self._warned = 0, False
        self.workers = 1 if pool is None else _size_of(pool)

    def __call__(self, position: Position, where: ArrayLike = True) -> Array | np.float64:
        if under_trace(position, where):
            finite = all_finite(jax.tree.map(jnp.asarray, position))
            return jnp.where(finite, self.traced(position, finite & where), jnp.nan)
        if not where:
            return np.float64(-np.inf)
        held = hold(position, lambda leaf: True)  # not through JAX, which may round it
        rows = [np.array(leaf)[None] for leaf in held.data]
        return np.float64(self._values(rows, lambda x: held.replace(data=tuple(x)).wrapped)[0])

    def evaluate(self, leaves: list[np.ndarray], rebuild: Rebuild) -> np.ndarray:
        self._count_call(leaves, rebuild)
        return self._values(leaves, rebuild)

    def _count_call(self, leaves: list[np.ndarray], rebuild: Rebuild) -> None:
        if self._calls % _CALLS_BETWEEN_CHECKS == 0 and not self._warned:
            self._check_resolution(rebuild(leaves))
        self._calls += 1

    def _values(self, leaves: list[np.ndarray], rebuild: Rebuild) -> np.ndarray:
        def rows(index: int | slice) -> Position:
            """A copy, since the function may change its argument."""
            return rebuild([leaf[index].copy() for leaf in leaves])

        def at(row: int) -> str:
            return f"at the position {shown(rows(row))}"

        leaves = [x.astype(float) if jnp.issubdtype(x.dtype, jnp.floating) else x for x in leaves]
        count = len(leaves[0])
        if self.vectorized:
            returned = self._together(rows, count)
            values = as_real(returned, (count,), lambda: f"for {count:,} positions")
        else:
            apply = map if self.pool is None else self.pool.map
            each = apply(
                partial(called_at, self.function, os.getpid()), list(map(rows, range(count)))
            )
            values = np.array(
                [
                    x if isinstance(x, float) else as_real(x, (), partial(at, row))
                    for row, x in enumerate(each)
                ]
            )
        if not (valid := values < np.inf).all():
            row = int(valid.argmin())
            raise ValueError(
                f"The log density is {'NaN' if np.isnan(values[row]) else '+inf'} {at(row)}. "
                "Return -inf outside the support; or call the wrapped function with where=, to "
                "keep it from being evaluated there."
            )
        return values

    def _together(self, rows: Callable[[int | slice], Position], count: int) -> Any:
        """One call for all rows. If it fails, halving finds a row that fails by itself."""

        def fails(first: int, stop: int, kind: type[Exception]) -> bool:
            try:
                self.function(rows(slice(first, stop)))
            except Exception as error:
                return isinstance(error, kind)
            return False

        try:
            return self.function(rows(slice(None)))
        except Exception as error:
            first, stop = 0, count
            while stop - first > 1:
                middle = (first + stop) // 2
                first, stop = (
                    (first, middle) if fails(first, middle, type(error)) else (middle, stop)
                )
            if fails(first, stop, type(error)):
                error.add_note(f"The log density raised this at the position {shown(rows(first))}.")
            else:
                batch = f"a batch of {count:,} positions, the first of them {shown(rows(0))}"
                error.add_note(f"The log density raised this for {batch}.")
            raise

    def _check_resolution(self, positions: Position) -> None:
        for name, leaf in named_leaves(positions).items():
            if leaf.dtype != np.float32:
                continue
            size, spread = np.abs(leaf).max(axis=0), np.ptp(leaf, axis=0)
            judged = (size > _LARGE) | ((spread > 0) & (len(leaf) > 3) & (self._calls > 0))
            if len(found := np.flatnonzero(judged & (spread < _FEWEST_NUMBERS * np.spacing(size)))):
                self._warned, value = True, np.ravel(size)[found[0]]
                warnings.warn(
                    f"{scalar_names(name, leaf.shape[1:])[found[0]]} is about {value:.7g} in size, "
                    f"and reaches the log density rounded to float32, in steps of "
                    f"{np.spacing(value):.2g}. Subtract an offset from it, or {ENABLE_FLOAT64} "
                    "before any JAX array is made.",
                    SamplingWarning,
                    stacklevel=1,
                )
                return

    def __reduce__(self) -> tuple[type, tuple[PythonDensity, bool, None]]:
        """A pool belongs to its process."""
        return type(self), (self.function, self.vectorized, None)

    def __repr__(self) -> str:
        return f"from_numpy({getattr(self.function, '__name__', type(self.function).__name__)})"
