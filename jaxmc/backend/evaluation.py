"""Go through a jaxpr's equations, with any function in place of each one's primitive."""

from collections.abc import Iterable
from typing import Any

from jax.extend.core import JaxprEqn, Literal

from jaxmc.backend.batching.rules import bind

Values = dict[Any, Any]  # by a jaxpr's variable, or by the `id` of a literal that was lifted


def read(values: Values, atom: Any) -> Any:
    return values.get(id(atom), atom.val) if isinstance(atom, Literal) else values[atom]


def evaluate(eqns: Iterable[JaxprEqn], values: Values, apply: Any = bind) -> Values:
    for eqn in eqns:
        results = apply(eqn, *(read(values, atom) for atom in eqn.invars))
        values.update(zip(eqn.outvars, results, strict=True))
    return values
