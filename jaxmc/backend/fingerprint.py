"""Tell whether two traced programs compute the same thing."""

import hashlib
import math
import weakref
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxmc.random.bits import is_key
from jaxmc.random.threefry import OPERATIONS, threefry_p

# Their derivative rules are Python functions, which a jaxpr holds without having traced them.
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
# A guess for a loop of unknown length, such as an adaptive solver's.
_ROUNDS = 16
_KNOWN_RULES = str(Path(jax.__file__).parent), str(Path(__file__).with_name("derivatives.py"))

_known: weakref.WeakKeyDictionary[Any, dict[bool, Hashable]] = weakref.WeakKeyDictionary()


class Fingerprint:
    """Nested tuples, hashed once."""

    def __init__(self, *parts: Any) -> None:
        self.parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        # Tree structures of different dataclasses can compare equal, but their hashes differ.
        same = isinstance(other, Fingerprint) and self._hash == other._hash
        return same and self.parts == other.parts  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        return repr(self.parts)


class Constant:
    """Any object, compared by equality if it can be hashed and by identity if not."""

    def __init__(self, value: object) -> None:
        self.value = value
        try:
            hash(value)
            self._identity = (type(value), value)
        except TypeError:
            self._identity = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._identity == other._identity

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return Constant, (self.value,)

    def __repr__(self) -> str:
        return repr(self.value) if isinstance(self.value, str | int | float) else "object"


def digest(array: Any) -> Hashable:
    """An array's contents. Those of a tracer are unknown, so it equals nothing."""
    if isinstance(array, jax.core.Tracer):
        return object()
    array = np.asarray(jax.random.key_data(array) if is_key(array) else array, order="C")
    contents = array.tobytes()
    return array.shape, array.dtype, hashlib.sha1(contents).digest() if array.ndim else contents


def has_foreign_rule(eqn: JaxprEqn) -> bool:
    """Whether `eqn` has a derivative rule from outside JAX and jaxmc, which may read anything."""
    if eqn.primitive.name not in _CUSTOM_RULES:
        return False
    body = eqn.params["call_jaxpr"]
    source = str(getattr(body, "jaxpr", body).debug_info.func_src_info)
    return not any(place in source for place in _KNOWN_RULES)


def equations(jaxpr: Any, repeats: int = 1) -> Iterator[tuple[JaxprEqn, int]]:
    """Every equation, those in loops, branches and calls too, and about how often it runs."""
    for eqn in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield eqn, repeats
        rounds = _ROUNDS if eqn.primitive.name == "while" else eqn.params.get("length", 1)
        for value in eqn.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if isinstance(inner, Jaxpr | ClosedJaxpr):
                    yield from equations(inner, repeats * rounds)


def results_of(eqn: JaxprEqn) -> list[Any]:
    return [var.aval for var in eqn.outvars if hasattr(var.aval, "shape")]


def cost_of(jaxpr: Any) -> int:
    """About how many numbers it computes. A matrix product counts each of its terms."""
    total = 0
    for eqn, repeats in equations(jaxpr):
        summed = (
            eqn.params["dimension_numbers"][0][0] if eqn.primitive.name == "dot_general" else ()
        )
        terms = math.prod(eqn.invars[0].aval.shape[axis] for axis in summed)  # type: ignore[attr-defined]
        terms *= OPERATIONS // 2 if eqn.primitive is threefry_p else 1
        total += repeats * terms * sum(result.size for result in results_of(eqn))
    return total


def _of_parameter(value: Any, rules: bool) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        known = _known.setdefault(value, {})
        if rules not in known:
            constants = tuple(map(digest, getattr(value, "consts", ())))
            known[rules] = Fingerprint(fingerprint(value, rules), constants)
        return known[rules]
    if isinstance(value, tuple | list):
        return tuple(_of_parameter(item, rules) for item in value)
    return digest(value) if isinstance(value, np.ndarray | jax.Array) else Constant(value)


def fingerprint(program: Any, rules: bool, ignored: frozenset[int] = frozenset()) -> Fingerprint:
    """All that a jaxpr computes from its inputs and its own constants, whatever their values.

    With `rules`, foreign derivative rules count, by identity. The literals whose `id` is in
    `ignored` count by their type alone.
    """
    jaxpr = getattr(program, "jaxpr", program)
    numbers: dict[Any, int] = {}

    def bound(variables: Any) -> Hashable:
        for var in variables:
            numbers[var] = len(numbers)
        return tuple(var.aval for var in variables)

    def read(atom: Any) -> Hashable:
        if not isinstance(atom, Literal):
            return numbers[atom]
        return atom.aval, None if id(atom) in ignored else digest(atom.val)

    lines = [bound(jaxpr.constvars), bound(jaxpr.invars)]
    for eqn in jaxpr.eqns:
        params = eqn.params
        if eqn.primitive.name in _CUSTOM_RULES and not (rules and has_foreign_rule(eqn)):
            body = params["call_jaxpr"]
            params = {"body": body, "name": getattr(body, "jaxpr", body).debug_info.func_name}
        if eqn.primitive.name == "reduce":  # it keeps the function that its jaxpr came from
            params = {**params, "computation": None}
        settings = tuple((name, _of_parameter(params[name], rules)) for name in sorted(params))
        lines.append((eqn.primitive, tuple(map(read, eqn.invars)), settings, bound(eqn.outvars)))
    return Fingerprint(*lines, tuple(map(read, jaxpr.outvars)))
