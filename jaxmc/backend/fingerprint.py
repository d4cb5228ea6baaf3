"""Tell whether two traced programs compute the same thing."""

import hashlib
import math
import os
import weakref
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxmc.backend.jaxprs import opened, results_of, total
from jaxmc.random.bits import is_key
from jaxmc.random.threefry import OPERATIONS, threefry_p

# Their derivative rules are Python functions, which a jaxpr holds without having traced them.
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_RULE_FIELDS = ("jvp_jaxpr_fun", "bwd")
_KNOWN_RULES = (
    f"{Path(jax.__file__).parent}{os.sep}",
    f"{Path(__file__).parents[1] / 'random'}{os.sep}",
    *(str(Path(__file__).with_name(name)) for name in ("derivatives.py", "widening.py")),
)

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
    # A user may give a rule to a function of JAX's, and JAX wraps the rules of `defjvps`.
    parts: tuple[Any, ...]
    parts = opened(eqn.params["call_jaxpr"]), *(eqn.params.get(name) for name in _RULE_FIELDS)
    sources = (str(x.debug_info.func_src_info) for x in parts if hasattr(x, "debug_info"))
    return not all(source.partition(" at ")[2].startswith(_KNOWN_RULES) for source in sources)


def cost_of(jaxpr: Any) -> int:
    """About how many numbers it computes. A matrix product counts each of its terms."""

    def cost(eqn: Any) -> int:
        is_product = eqn.primitive.name == "dot_general"
        summed = eqn.params["dimension_numbers"][0][0] if is_product else ()
        terms = math.prod(eqn.invars[0].aval.shape[axis] for axis in summed)
        terms *= OPERATIONS // 2 if eqn.primitive is threefry_p else 1
        on_host = eqn.params["cost"] if eqn.primitive.name == "host_callback" else 0
        return on_host + terms * sum(result.size for result in results_of(eqn))

    return total(jaxpr, cost)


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
    jaxpr = opened(program)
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
            params = {"body": body, "name": opened(body).debug_info.func_name}
        if eqn.primitive.name == "reduce":  # it keeps the function that its jaxpr came from
            params = {**params, "computation": None}
        settings = tuple((name, _of_parameter(params[name], rules)) for name in sorted(params))
        lines.append((eqn.primitive, tuple(map(read, eqn.invars)), settings, bound(eqn.outvars)))
    return Fingerprint(*lines, tuple(map(read, jaxpr.outvars)))
