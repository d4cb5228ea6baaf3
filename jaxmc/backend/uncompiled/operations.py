"""The NumPy forms of JAX's primitives. A lookup returns None where it has none."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from jaxmc.backend.jaxprs import find, opened
from jaxmc.backend.uncompiled.indexing import indexing
from jaxmc.backend.uncompiled.routine import flushed

Array = Any  # a NumPy array or scalar
Equation = Any  # of a jaxpr, with operands and results that are all arrays
Function = Callable[..., Array]

_ELEMENTWISE: dict[str, Function] = {
    **{
        name: getattr(np, name)
        for name in """abs acos acosh add asin asinh atan atan2 atanh cbrt ceil cos cosh exp exp2
        expm1 floor log log1p nextafter sign sin sinh sqrt square tan tanh""".split()  # noqa: SIM905
    },
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "rem": np.fmod,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: flushed(special.expit(x)),
    "lgamma": lambda x: special.gammaln(np.where(x == -np.inf, -x, x)),
    "digamma": special.digamma,
    "erf": special.erf,
    "erfc": lambda x: flushed(special.erfc(x)),  # SciPy does not report underflow
    "erf_inv": special.erfinv,
    "is_finite": np.isfinite,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shift_left": np.left_shift,
}

_REDUCTIONS: dict[str, np.ufunc] = {
    "reduce_sum": np.add,
    "reduce_prod": np.multiply,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_and": np.bitwise_and,
    "reduce_or": np.bitwise_or,
}


_RUNNING: dict[str, np.ufunc] = {
    "cumsum": np.add,
    "cumprod": np.multiply,
    "cummax": np.maximum,
    "cummin": np.minimum,
    "cumlogsumexp": np.logaddexp,
}


# NumPy adds along most axes one term after another, where XLA adds as a tree. Beyond this many
# terms it needs a wider type to be as accurate.
_FEW_TERMS = 32
_WIDER: dict[np.dtype, np.dtype] = {
    np.dtype(np.float32): np.dtype(np.float64),
    np.dtype(np.float64): np.dtype(np.longdouble),
}


def _accumulator(dtype: np.dtype, terms: int) -> np.dtype:
    return _WIDER.get(dtype, dtype) if terms > _FEW_TERMS else dtype


def spread(shape: tuple[int, ...], value: Array) -> np.ndarray:
    array = np.empty(shape, value.dtype)
    array[...] = value
    return array


def changes_nothing(eqn: Equation) -> bool:
    if eqn.primitive.name == "convert_element_type":
        return eqn.invars[0].aval.dtype == eqn.outvars[0].aval.dtype
    return eqn.primitive.name in ("copy", "stop_gradient", "optimization_barrier")


def _saturated(dtype: np.dtype, x: Array) -> Array:
    """XLA's conversion of floats to integers, which C leaves undefined out of range."""
    limits = np.iinfo(dtype)
    inside = np.where((x > limits.min) & (x < limits.max), x, 0).astype(dtype)
    return np.where(x >= limits.max, limits.max, np.where(x <= limits.min, limits.min, inside))


def elementwise(eqn: Equation) -> Function | None:
    name, kinds = eqn.primitive.name, [var.aval.dtype for var in eqn.invars]
    if not kinds or not eqn.outvars:
        return None
    given, dtype = kinds[0], eqn.outvars[0].aval.dtype
    match name:
        case "convert_element_type" if given.kind == "f" and dtype.kind in "iu":
            return functools.partial(_saturated, dtype)
        case "convert_element_type":
            return lambda x: x.astype(dtype)
        case "bitcast_convert_type" if given.itemsize == dtype.itemsize:
            return lambda x: x.view(dtype)
        case "select_n" if len(kinds) == 3:
            return lambda which, first, second: np.where(which, second, first)
        case "integer_pow" if dtype.kind == "f":
            power = dtype.type(eqn.params["y"])
            return np.square if power == 2 else lambda x: np.power(x, power)
        case "pow":
            return lambda x, y: np.power(x, y.astype(dtype))
        case "div" if dtype.kind == "f":
            return np.divide
        # By zero, XLA's integer quotient has all bits set, and its remainder is the dividend.
        case "div":
            return lambda x, y: np.where(y == 0, ~dtype.type(0), (x - np.fmod(x, y)) // y)
        case "rem" if dtype.kind != "f":
            return lambda x, y: np.where(y == 0, x, np.fmod(x, y))
        case "shift_right_logical" if dtype.kind == "u":
            return np.right_shift
    alike = all(kind == given for kind in kinds) and dtype in (given, np.bool_)
    return _ELEMENTWISE.get(name) if alike else None


def _product(eqn: Equation) -> Function:
    (summed, also_summed), (shared, also_shared) = eqn.params["dimension_numbers"]
    left, right = (var.aval.shape for var in eqn.invars)
    result = eqn.outvars[0].aval
    terms = math.prod(left[axis] for axis in summed)
    wide = _accumulator(result.dtype, terms) if result.dtype == np.float32 else result.dtype

    def arranged(
        shape: tuple[int, ...], batch: tuple[int, ...], inner: tuple[int, ...]
    ) -> Function:
        groups = (batch, [a for a in range(len(shape)) if a not in (*batch, *inner)], inner)
        order = [axis for group in groups for axis in group]
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        return lambda x: np.asarray(x, wide).transpose(order).reshape(sizes)

    rows, columns = arranged(left, shared, summed), arranged(right, also_shared, also_summed)
    return lambda x, y: (
        np.matmul(rows(x), columns(y).mT).reshape(result.shape).astype(result.dtype, copy=False)
    )


def _or_nan(function: Function, outputs: list[Any], *matrices: Array) -> list[Array]:
    """Where LAPACK fails, XLA returns NaN for that one matrix, and NumPy raises for them all."""
    try:
        return function(*matrices)
    except np.linalg.LinAlgError:
        results = [np.full(aval.shape, np.nan, aval.dtype) for aval in outputs]
    for index in np.ndindex(matrices[0].shape[:-2]):
        try:
            for result, value in zip(results, function(*(x[index] for x in matrices)), strict=True):
                result[index] = value
        except np.linalg.LinAlgError:
            continue
    return results


def _linear_algebra(eqn: Equation) -> Function | None:
    params, outputs = eqn.params, [var.aval for var in eqn.outvars]
    match eqn.primitive.name:
        case "cholesky":
            return lambda a: _or_nan(lambda a: [np.linalg.cholesky(a)], outputs, a)[0]
        case "eigh" if params["subset_by_index"] is None:
            half: Any = "L" if params["lower"] else "U"
            return functools.partial(_or_nan, lambda a: np.linalg.eigh(a, half)[::-1], outputs)
        case "triangular_solve":
            lower = np.tri(eqn.invars[0].aval.shape[-1], dtype=bool)
            inside, left = lower if params["lower"] else lower.T, params["left_side"]

            def solve(a: Array, b: Array) -> list[Array]:
                a = np.where(inside, a, 0)
                a = np.where(lower & lower.T, 1, a) if params["unit_diagonal"] else a
                a = a.mT if params["transpose_a"] == left else a
                return [np.linalg.solve(a, b) if left else np.linalg.solve(a, b.mT).mT]

            return lambda a, b: _or_nan(solve, outputs, a, b)[0]
    return None


def _padding(eqn: Equation) -> Function:
    """A negative width cuts off."""
    padded_shape, inside, kept = [], [], []
    sizes = eqn.outvars[0].aval.shape
    for (low, high, gap), size in zip(eqn.params["padding_config"], sizes, strict=True):
        padded_shape.append(length := size + max(-low, 0) + max(-high, 0))
        inside.append(slice(max(low, 0), length - max(high, 0), gap + 1))
        kept.append(slice(max(-low, 0), length - max(-high, 0)))

    def pad(x: Array, filler: Array) -> Array:
        padded = spread(tuple(padded_shape), filler)
        padded[*inside] = x
        return padded[*kept]

    return pad


def _joint_reduction(eqn: Equation) -> Function | None:
    """A `lax.reduce` that applies one operation to each operand, as `computed_once` does."""
    body, count = opened(eqn.params["jaxpr"]), len(eqn.outvars)
    steps = find(body, lambda _: True)
    pairs = zip(body.invars[:count], body.invars[count:], body.outvars, strict=True)
    if [(*each.invars, *each.outvars) for each in steps] != list(pairs):
        return None
    operations: list[Any] = [_ELEMENTWISE.get(each.primitive.name) for each in steps]
    if not all(operation in _REDUCTIONS.values() for operation in operations):
        return None
    axes = tuple(eqn.params["dimensions"])
    terms = math.prod(eqn.invars[0].aval.shape[axis] for axis in axes)
    return lambda *operands: [
        operation.reduce(x, axes, _accumulator(x.dtype, terms), initial=first).astype(x.dtype)
        for operation, x, first in zip(operations, operands, operands[count:], strict=False)
    ]


def on_arrays(eqn: Equation) -> Function | None:
    """For operands of their full shapes. A primitive with several results returns a list."""
    name, params = eqn.primitive.name, eqn.params
    if not eqn.outvars:
        return None
    shape, dtype = eqn.outvars[0].aval.shape, eqn.outvars[0].aval.dtype
    given: Any = eqn.invars[0].aval.shape if eqn.invars else ()
    if name in _REDUCTIONS and (math.prod(given) or _REDUCTIONS[name].identity is not None):
        reduce, axes = _REDUCTIONS[name].reduce, tuple(params["axes"])
        wide = _accumulator(dtype, math.prod(given[axis] for axis in axes))
        return lambda x: reduce(x, axes, wide).astype(dtype, copy=False)
    match name:
        case "reshape" | "squeeze" if params.get("dimensions") is None or name == "squeeze":
            return lambda x: x.reshape(shape)
        case "transpose":
            return lambda x: x.transpose(params["permutation"])
        case "rev":
            return lambda x: np.flip(x, params["dimensions"])
        case "slice":
            strides = params["strides"] or [1] * len(shape)
            index = tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
            return lambda x: x[index]
        case "concatenate":
            return lambda *xs: np.concatenate(xs, params["dimension"])
        case "stack":
            return lambda *xs: np.stack(xs, params["axis"])
        case "unstack":
            return lambda x: np.unstack(x, axis=params["axis"])
        case "split":
            return lambda x: np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "iota":
            after = (1,) * (len(shape) - 1 - (axis := params["dimension"]))
            return lambda: spread(shape, np.arange(shape[axis], dtype=dtype).reshape(-1, *after))
        case "empty" | "empty2":
            return lambda: np.zeros(shape, dtype)
        case "argmax" | "argmin":
            return lambda x: getattr(np, name)(x, params["axes"][0]).astype(dtype)
        case _ if name in _RUNNING:
            running, wide = _RUNNING[name].accumulate, _accumulator(dtype, given[params["axis"]])
            order = (
                *[slice(None)] * params["axis"],
                slice(None, None, -1 if params["reverse"] else 1),
            )
            return lambda x: running(x[order], params["axis"], wide)[order].astype(
                dtype, copy=False
            )
        case "dot_general":
            return _product(eqn)
        case "pad":
            return _padding(eqn)
        case "reduce":
            return _joint_reduction(eqn)
    return indexing(eqn) or _linear_algebra(eqn)
