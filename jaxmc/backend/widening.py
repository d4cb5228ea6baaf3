"""Replay a traced program with float64 wherever it has float32.

Turning on JAX's 64-bit types is not enough for that: data that are already float32 or int32 stay
so, and so does all that is computed from them alone, such as a mean or a binomial coefficient.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxmc.backend import jaxprs
from jaxmc.backend.fingerprint import has_foreign_rule
from jaxmc.backend.jaxprs import Program, Value, bind, name_of

_NARROW, _WIDE = np.dtype(np.float32), np.dtype(np.float64)

# These depend on the bits of their operands, or run code that the trace does not show.
_TIED_TO_THEIR_TYPES = {
    *("bitcast_convert_type", "nextafter", "reduce_precision", "custom_vjp_call", "custom_lin"),
    *("pure_callback", "io_callback", "ffi_call", "shard_map", "custom_vmap_call", "linear_call"),
    "random_gamma",
}
_OTHERS_OF_JAX = {*jaxprs.ELEMENTWISE, "remat2", "stack", "unstack", "empty", "empty2"}


def _dtypes(eqn: JaxprEqn) -> list[Any]:
    return [getattr(atom.aval, "dtype", None) for atom in (*eqn.invars, *eqn.outvars)]


def _is_narrow(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype == _NARROW


def _has_float32(eqn: JaxprEqn) -> bool:
    return any(map(_is_narrow, _dtypes(eqn))) or any(
        jaxprs.find(inner, lambda each: any(map(_is_narrow, _dtypes(each))))
        for inner in jaxprs.inner_programs(eqn)
    )


def _wide_type(aval: Any) -> Any:
    return aval.update(dtype=_WIDE) if _is_narrow(getattr(aval, "dtype", None)) else aval


def _as_type(value: Value, aval: Any) -> Value:
    if not isinstance(dtype := getattr(aval, "dtype", None), np.dtype):
        return value
    return value if jax.typeof(value).dtype == dtype else lax.convert_element_type(value, dtype)


def _can_widen(eqn: JaxprEqn) -> bool:
    name = name_of(eqn)
    is_known = name in jaxprs.BUILT_IN or name in _OTHERS_OF_JAX
    is_real = not any(isinstance(x, np.dtype) and x.kind == "c" for x in _dtypes(eqn))
    return is_known and is_real and name not in _TIED_TO_THEIR_TYPES and not has_foreign_rule(eqn)


def _with_custom_rule(eqn: JaxprEqn, operands: Sequence[Value], originals: Any) -> list[Value]:
    """JAX's own rule for the derivative, traced in the types that it was written for."""
    types: list[Any] = [atom.aval for atom in eqn.invars]
    floats = [i for i, aval in enumerate(types) if jax.dtypes.issubdtype(aval.dtype, np.floating)]

    def of_floats(args: Sequence[Value], *moving: Value) -> list[Value]:
        changed = dict(zip(floats, moving, strict=True))
        return bind(eqn, *(changed.get(i, x) for i, x in enumerate(args)))

    def narrow_rule(args: Sequence[Value], tangents: list[Value]) -> Any:
        return jax.jvp(partial(of_floats, args), [args[i] for i in floats], tangents)

    @jax.custom_jvp
    def function(*args: Value) -> list[Value]:
        return in_float64(jaxprs.called(eqn), args, originals)

    @function.defjvp
    def rule(args: Sequence[Value], tangents: Sequence[Value]) -> tuple[list[Value], list[Value]]:
        traced = jax.make_jaxpr(narrow_rule)(types, [types[i] for i in floats])
        results = in_float64(traced, [*args, *(tangents[i] for i in floats)], originals)
        return results[: len(eqn.outvars)], results[len(eqn.outvars) :]

    return function(*operands)


def _rule(originals: Any, eqn: JaxprEqn, *operands: Value) -> list[Value]:
    if name_of(eqn) == "jit" and jaxprs.is_short(jaxprs.called(eqn)) and _has_float32(eqn):
        return in_float64(jaxprs.called(eqn), operands, originals)
    if not _has_float32(eqn):
        return bind(eqn, *operands)
    if not _can_widen(eqn):
        results = bind(eqn, *map(_as_type, operands, [atom.aval for atom in eqn.invars]))
        return list(map(_as_type, results, [_wide_type(var.aval) for var in eqn.outvars]))
    if name_of(eqn) == "custom_jvp_call":
        return _with_custom_rule(eqn, operands, originals)

    def rewritten(inner: Program) -> Program:
        types = [_wide_type(var.aval) for var in jaxprs.opened(inner).invars]
        traced = jax.make_jaxpr(lambda *args: in_float64(inner, args, originals))(*types)
        return traced if hasattr(inner, "consts") else traced.jaxpr

    changes = {name: _WIDE for name, x in eqn.params.items() if _is_narrow(x)}
    return bind(jaxprs.with_inner(eqn, rewritten), *operands, **changes)


def _constant(originals: Sequence[np.ndarray], value: Value, atom: Any) -> Value:
    """A copy on the host, since JAX remembers the type that it gave an array while it holds it."""
    aval = _wide_type(atom.aval)
    if isinstance(value, jax.core.Tracer) or not isinstance(getattr(aval, "dtype", 0), np.dtype):
        return _as_type(value, aval)
    if not aval.shape:
        return value if aval is atom.aval else float(value) if aval.weak_type else np.float64(value)
    if aval is atom.aval:
        return value if isinstance(value, jax.Array) else np.array(value)
    array = np.asarray(value)
    for original in originals:
        if original.size == array.size and np.array_equal(
            original.astype(_NARROW).ravel(), array.ravel(), equal_nan=True
        ):
            return np.array(original, order="C").reshape(array.shape)
    return array.astype(_WIDE)


def in_float64(
    program: Program, args: Sequence[Value], originals: Sequence[np.ndarray] = ()
) -> list[Value]:
    """The program's results, computed in float64, for which JAX's 64-bit types must be on.

    A constant that is one of the float64 `originals`, rounded, gets its digits back.
    """
    types = [_wide_type(var.aval) for var in jaxprs.opened(program).invars]
    args = list(map(_as_type, args, types))
    return jaxprs.interpret(program, args, partial(_rule, originals), partial(_constant, originals))
