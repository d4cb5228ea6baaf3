"""Find by name the arrays that a callable can reach, and those that 32 bits cannot hold.

What a function computes is decided by tracing it. This search only serves to guard the data's
precision, and to name an array in a message.
"""

import contextlib
import functools
import inspect
import itertools
import types
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from jaxmc.backend.precision import has_64_bits, setting
from jaxmc.backend.pytree import is_traced
from jaxmc.random.bits import is_key

ENABLE_FLOAT64 = 'enable float64 with jax.config.update("jax_enable_x64", True)'

_MOST_OBJECTS = 1000
_MOST_ROWS = 512

# The rounding error, as a share of a column's standard deviation, that loses its resolution.
# Large numbers, such as timestamps and Julian dates, are mostly used through small differences.
_HARMFUL = 1e-2
_HARMFUL_IF_LARGE, _LARGE = 1e-4, 2**18

_is_checked: ContextVar[bool] = ContextVar("is_checked", default=True)


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names_in(inner)


def _is_frame(value: object) -> bool:
    return hasattr(type(value), "columns") and hasattr(type(value), "to_numpy")


def _members(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, functools.partial):
        function = inspect.unwrap(value.func)
        names = getattr(getattr(function, "__code__", None), "co_varnames", ())
        names = names[isinstance(function, types.MethodType) :]
        yield from zip(itertools.chain(names, itertools.repeat("data")), value.args, strict=False)
        yield from (*value.keywords.items(), (name, value.func))
    elif isinstance(value, types.MethodType):
        yield from (("self", value.__self__), (name, value.__func__))
    elif isinstance(value, types.FunctionType):
        code = value.__code__
        for variable, cell in zip(code.co_freevars, value.__closure__ or (), strict=True):
            if cell != types.CellType():
                yield variable, cell.cell_contents
        arguments = code.co_varnames[: code.co_argcount]
        yield from zip(arguments[::-1], (value.__defaults__ or ())[::-1], strict=False)
        if "-packages" not in code.co_filename and not str(value.__module__).startswith("jaxmc."):
            yield from (
                (x, value.__globals__[x]) for x in _names_in(code) if x in value.__globals__
            )
    elif isinstance(value, tuple | list):
        yield from ((f"{name}[{index}]", item) for index, item in enumerate(value))
    elif isinstance(value, Mapping):
        yield from ((f"{name}[{key!r}]", item) for key, item in value.items())
    elif _is_frame(value):
        yield from ((f"{name}[{key!r}]", value[key]) for key in value.columns)
    elif hasattr(type(value), "as_given"):
        yield name, value.as_given()
    elif not isinstance(value, type | types.ModuleType):
        attributes = getattr(value, "__dict__", {}).items()
        yield from ((f"{name}.{key}" if name else key, item) for key, item in attributes)
        if callable(value):
            yield name, type(value).__call__


def reachable(function: object) -> dict[str, Any]:
    """The arrays and data frames' columns in its arguments, closure, globals and attributes."""
    found: dict[str, Any] = {}
    queue: deque[tuple[str, Any]] = deque([("", function)])
    seen: dict[int, object] = {}
    while queue and len(seen) < _MOST_OBJECTS:
        name, value = queue.popleft()
        if id(value) in seen or isinstance(value, str | int | float | jax.core.Tracer | None):
            continue
        seen[id(value)] = value
        if hasattr(type(value), "to_numpy") and not _is_frame(value):
            value = value.to_numpy()
        if not isinstance(value, np.ndarray | jax.Array):
            queue.extend(itertools.islice(_members(name, value), _MOST_OBJECTS // 4))
        elif isinstance(value.dtype, np.dtype) and value.dtype.kind in "biufM":
            found[name + "'" * (name in found)] = value
    return found


def unresolved(array: object) -> list[np.ndarray]:
    """Some rows of each column of a 64-bit array that JAX, if it keeps to 32 bits, would spoil."""
    wide = isinstance(array, np.ndarray) and array.dtype.itemsize == 8 and array.size > 1
    if not wide or has_64_bits():
        return []
    columns = np.atleast_2d(np.asarray(array).T)
    columns = columns[..., :: -(-columns.shape[-1] // _MOST_ROWS)]
    columns = columns.reshape(-1, columns.shape[-1])[:_MOST_ROWS]
    with np.errstate(all="ignore"):
        exact = columns.astype(float)
        exact = np.where(np.isfinite(exact), exact, np.fmax.reduce(exact, 1, keepdims=True))
        error, size = np.abs(exact.astype(np.float32) - exact).max(1), np.abs(exact).max(1)
        spread = (exact / size[:, None]).std(1) * size
        limit = np.where(size > _LARGE, _HARMFUL_IF_LARGE, _HARMFUL) * spread
        spoilt = (error > limit) & (spread > 1e-13 * size)
    return list(columns[spoilt | ((size > 2**31) & (columns.dtype.kind == "i"))])


def _is_narrowed(column: np.ndarray, constant: np.ndarray) -> bool:
    """Whether a constant of a trace holds this column, or a multiple of it that is as coarse."""
    if constant.size < len(column) / 2 or constant.dtype.kind not in "if":
        return False
    if constant.dtype.kind == "f" and not unresolved(column.astype(float)):
        return False
    if np.isin(constant, column.astype(constant.dtype)).sum() >= len(column) / 2:
        return True
    size = np.abs(constant).max()
    return constant.dtype.kind == "f" and size > _LARGE and np.ptp(constant) < 16 * np.spacing(size)


@contextlib.contextmanager
def without_resolution_check() -> Iterator[None]:
    """For a trace that gives only shapes, or whose constants get their digits back."""
    with setting(_is_checked, False):
        yield


def check_resolution(arrays: Mapping[str, Any], call: Callable[[], Any]) -> None:
    """Refuse a function whose trace shows that it gave JAX one of these arrays, and spoilt it."""
    if not _is_checked.get():
        return
    if not (spoilt := {name: x for name, array in arrays.items() if (x := unresolved(array))}):
        return
    traced = jax.make_jaxpr(lambda: [x for x in jax.tree.leaves(call()) if hasattr(x, "aval")])()
    constants = [np.asarray(x) for x in traced.consts if not is_traced(x) and not is_key(x)]
    for name, columns in spoilt.items():
        for column, constant in itertools.product(columns, constants):
            with np.errstate(all="ignore"):
                if _is_narrowed(column, constant):
                    raise ValueError(
                        f"The array {name} has values from {np.nanmin(column)} to "
                        f"{np.nanmax(column)}, whose resolution is lost in the 32 bits that JAX "
                        "computes in. Centre and scale it with NumPy before it meets a JAX "
                        f"operation; or call jaxmc.fit, which works in float64 on a CPU; or "
                        f"{ENABLE_FLOAT64}."
                    )
