"""Go through a jaxpr's equations, with any function in place of each one's primitive."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxmc.backend.batching.rules import bind

Values = dict[Any, Any]  # by a jaxpr's variable, or by the `id` of a literal that was lifted


def read(values: Values, atom: Any) -> Any:
    return values.get(id(atom), atom.val) if isinstance(atom, Literal) else values[atom]


def evaluate(eqns: Iterable[JaxprEqn], values: Values, apply: Any = bind) -> Values:
    for eqn in eqns:
        results = apply(eqn, *(read(values, atom) for atom in eqn.invars))
        values.update(zip(eqn.outvars, results, strict=True))
    return values


def with_inner(eqn: JaxprEqn, rewrite: Callable[[Jaxpr], Jaxpr]) -> JaxprEqn:
    """The equation with each jaxpr among its parameters rewritten; itself, if none changed."""

    def rewritten(value: Any) -> Any:
        if isinstance(value, tuple):
            items = tuple(map(rewritten, value))
            make = getattr(value, "_make", tuple)  # a linear solve has a named tuple of them
            return value if all(map(operator.is_, items, value)) else make(items)
        if isinstance(value, Jaxpr):
            return rewrite(value)
        if isinstance(value, ClosedJaxpr) and (inner := rewrite(value.jaxpr)) is not value.jaxpr:
            return value.replace(jaxpr=inner)
        return value

    changes = {name: y for name, x in eqn.params.items() if (y := rewritten(x)) is not x}
    return eqn.replace(params=eqn.params | changes) if changes else eqn


def as_call(eqn: JaxprEqn, jitted: Callable[..., Any]) -> JaxprEqn:
    """An equation that gives the same variables their values by calling a `jitted` function."""
    (call,) = jax.make_jaxpr(jitted)(*(atom.aval for atom in eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def with_replacements(jaxpr: Jaxpr, replacement: Callable[[JaxprEqn], Any]) -> Jaxpr:
    """With a call in place of each equation, at any depth, that has a jitted `replacement`."""

    def replaced(eqn: JaxprEqn) -> JaxprEqn:
        if function := replacement(eqn):
            return as_call(eqn, function)
        return with_inner(eqn, lambda inner: with_replacements(inner, replacement))

    eqns = list(map(replaced, jaxpr.eqns))
    return jaxpr if all(map(operator.is_, eqns, jaxpr.eqns)) else jaxpr.replace(eqns=eqns)
