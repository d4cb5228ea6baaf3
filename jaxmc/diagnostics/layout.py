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
_ROW_OF_SCALARS = 8  # as many as fill a cache line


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


def each_block(
    function: Callable[[slice, np.ndarray], Any], x: np.ndarray, is_vectorised: bool = True
) -> Iterator[Any]:
    """`function(scalars, draws)` of contiguous floats `(scalars, chains, draws)`, in order. A block
    fits the cache, or else holds one scalar."""
    scalars, size = math.prod(x.shape[2:]), x.shape[0] * x.shape[1]
    step = max(1, CACHED_DRAWS // size)
    # Long scalars are copied out many at a time, so that memory is read only once.
    batch = step if step >= _ROW_OF_SCALARS else step * max(1, BATCH_DRAWS // (size * step))

    def copied(first: int, apply: Any = map) -> np.ndarray:
        return _scalars_first(x, np.arange(first, min(first + batch, scalars)), apply)

    def quietly(first: int, draws: np.ndarray) -> Any:
        with np.errstate(all="ignore"):
            return function(slice(first, first + len(draws)), draws)

    with ThreadPoolExecutor(min(cores(), MAX_THREADS)) as pool:
        threaded = scalars > step and (is_vectorised or size >= THREADED_DRAWS)
        apply: Any = pool.map if threaded else map
        if step >= _ROW_OF_SCALARS:
            yield from apply(lambda first: quietly(first, copied(first)), range(0, scalars, step))
            return
        for first in range(0, scalars, batch):
            draws = copied(first, apply)
            blocks = np.split(draws, range(step, len(draws), step))
            yield from apply(quietly, range(first, scalars, step), blocks)


def map_scalars(
    statistic: Callable[[np.ndarray], Any], x: np.ndarray, shape: tuple[int, ...] = ()
) -> Any:
    """`statistic` of each scalar, in the shape `shape + x.shape[2:]`. NaN if there are no draws."""
    results = np.full((*shape, math.prod(x.shape[2:])), np.nan)
    if x.size:
        blocks = each_block(lambda _, draws: list(map(statistic, draws)), x, is_vectorised=False)
        for index, value in enumerate(value for block in blocks for value in block):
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
