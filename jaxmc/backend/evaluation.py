"""Go through a jaxpr's equations, with any function in place of each one's primitive."""

from collections.abc import Callable, Iterable
from typing import Any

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
    """The equation with each jaxpr among its parameters rewritten."""

    def rewritten(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(rewritten, value))
        if isinstance(value, Jaxpr):
            return rewrite(value)
        if isinstance(value, ClosedJaxpr) and (inner := rewrite(value.jaxpr)) is not value.jaxpr:
            return value.replace(jaxpr=inner)
        return value

    return eqn.replace(params={name: rewritten(x) for name, x in eqn.params.items()})
