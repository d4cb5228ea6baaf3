"""From pytrees of `(chains, draws, ...)` arrays to one scalar's draws at a time, and back."""

import math
import numbers
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.backend.machine import cores

# Draws copied out at once. With the cap on threads, this bounds the extra memory.
BATCH_DRAWS = 2**25
MAX_THREADS = 8
# Below this many draws a scalar, the time goes to the interpreter and threads only contend.
THREADED_DRAWS = 2**16
CACHED_DRAWS = 2**17


def check_method(method: str, known: Collection[str]) -> None:
    if not isinstance(method, str) or method not in known:
        raise ValueError(f"method must be one of {', '.join(map(repr, known))}, got {method!r}")


def is_count(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def map_arrays(function: Callable[[np.ndarray], Any], x: Any) -> Any:
    """Apply `function` to each checked array of the pytree `x`."""
    if x is None:
        raise TypeError("x must be an array (chains, draws, ...) or a pytree of them, got None")
    return jax.tree_util.tree_map_with_path(
        lambda path, leaf: function(_as_draws(leaf, "x" + jax.tree_util.keystr(path))),
        x,
        is_leaf=_is_nested_numbers,
    )


def _is_nested_numbers(node: Any) -> bool:
    if type(node) not in (list, tuple):
        return False
    while type(node) in (list, tuple) and node:
        node = node[0]
    return isinstance(node, numbers.Number | np.bool_)


def _as_draws(leaf: Any, name: str) -> np.ndarray:
    if isinstance(leaf, jax.core.Tracer):
        raise TypeError("diagnostics run on the host: call them outside jit, vmap and grad")
    try:
        array = np.asarray(leaf)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: every chain needs as many draws") from error
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        found = type(leaf).__name__ if array.dtype == object else f"dtype {array.dtype}"
        hint = "; pass its .draws" if hasattr(type(leaf), "draws") else ""
        raise TypeError(f"{name} must hold floats, integers or booleans, got {found}{hint}")
    if array.ndim < 2:
        raise ValueError(
            f"{name} has shape {array.shape}, but the layout is (chains, draws, ...). For a "
            "single chain pass x[None]; join a list of chains with np.stack"
        )
    return array


def each_scalar(function: Callable[[int, np.ndarray], Any], x: np.ndarray) -> Iterator[Any]:
    """`function(index, draws)` of each scalar's contiguous `(chains, draws)` floats, in order."""
    scalars, size = math.prod(x.shape[2:]), x.shape[0] * x.shape[1]

    def quietly(index: int, draws: np.ndarray) -> Any:
        with np.errstate(all="ignore"):
            return function(index, draws)

    batch = max(1, BATCH_DRAWS // size)
    with ThreadPoolExecutor(min(cores(), MAX_THREADS)) as pool:
        apply: Any = pool.map if size >= THREADED_DRAWS and scalars > 1 else map
        for first in range(0, scalars, batch):
            indices = np.arange(first, min(first + batch, scalars))
            yield from apply(quietly, indices, _scalars_first(x, indices, apply))


def each_block(function: Callable[[np.ndarray], Any], x: np.ndarray) -> Iterator[Any]:
    """`function` of the floats `(scalars, chains, draws)`, in blocks that fit the cache."""
    scalars, step = math.prod(x.shape[2:]), max(1, CACHED_DRAWS // (x.shape[0] * x.shape[1]))

    def quietly(first: int) -> Any:
        with np.errstate(all="ignore"):
            return function(_scalars_first(x, np.arange(first, min(first + step, scalars)), map))

    with ThreadPoolExecutor(min(cores(), MAX_THREADS)) as pool:
        yield from (pool.map if scalars > step else map)(quietly, range(0, scalars, step))


def map_scalars(
    statistic: Callable[[np.ndarray], Any], x: np.ndarray, shape: tuple[int, ...] = ()
) -> Any:
    """`statistic` of each scalar, in the shape `shape + x.shape[2:]`. NaN if there are no draws."""
    results = np.full((*shape, math.prod(x.shape[2:])), np.nan)
    if x.size:
        for index, value in enumerate(each_scalar(lambda _, draws: statistic(draws), x)):
            results[..., index] = value
    return results.reshape(shape + x.shape[2:])[()]


def _scalars_first(x: np.ndarray, indices: np.ndarray, apply: Any) -> np.ndarray:
    """Copy some scalars out, a few chains at a time so that memory is read only once."""
    exact_in_float32 = x.dtype.itemsize <= 2 or x.dtype == np.float32
    copy = np.empty((len(indices), *x.shape[:2]), np.float32 if exact_in_float32 else np.float64)
    if x.ndim == 2:
        x = x[..., None]
    where: Any = np.unravel_index(indices, x.shape[2:])
    if x.ndim == 3:
        where = (slice(indices[0], indices[-1] + 1),)
    step = max(16, CACHED_DRAWS // (len(indices) * x.shape[1]))

    def move(first: int) -> None:
        chains = slice(first, first + step)
        copy[:, chains] = np.moveaxis(x[chains, :, *where], -1, 0)

    list(apply(move, range(0, len(x), step)))
    return copy
