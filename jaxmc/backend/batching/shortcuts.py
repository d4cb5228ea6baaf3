"""Cheaper forms of operations, which depend on how their operand was made."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from jaxmc.backend.batching import analysis, rules
from jaxmc.backend.batching.rules import Value
from jaxmc.random.series import polynomial

# A minimax fit of log1p(t)/t on 0 ≤ t ≤ 1, highest power first, with a relative error of 3e-8.
_LOG1P = (
    *(0.00536477336, -0.0300655945, 0.0792042242, -0.137537769, 0.191536435),
    *(-0.248571609, 0.333213223, -0.49999648, 1.0),
)

_COSTLY = frozenset(("exp", "expm1", "lgamma", "log", "log1p", "logistic", "tanh"))

# Up to this many terms, XLA fuses a costly function into a sum, which it then fails to vectorise.
_FUSED_SUM = 32


def log1p_of_fraction(t: Value) -> Value:
    return t * polynomial(_LOG1P, t)


def _size(atom: Var | Literal) -> int:
    return getattr(atom.aval, "size", 0)


def _is_costly(eqn: JaxprEqn, size: int) -> bool:
    """Whether it takes a transcendental function of `size` numbers."""
    if (body := analysis.called(eqn)) is not None:
        return any(_is_costly(inner, size) for inner in analysis.opened(body).eqns)
    return eqn.primitive.name in _COSTLY and _size(eqn.outvars[0]) == size


class Shortcuts:
    """Is shown the batched equations of one jaxpr, in order."""

    def __init__(self) -> None:
        self._history: dict[Var, tuple[str, ...]] = {}
        self._costly: set[Var] = set()

    def instead_of(self, eqn: JaxprEqn) -> Callable[[Value], Value] | None:
        """The function to use instead of the equation's primitive, if there is one."""
        name = rules.name_of(eqn)
        operands = [atom for atom in eqn.invars if not isinstance(atom, Literal)]
        costly_sizes = {_size(atom) for atom in operands if atom in self._costly}
        if name == "reduce_sum" and costly_sizes:
            return partial(rules.add_up, axes=eqn.params["axes"], most=_FUSED_SUM)
        result: Any
        for result in eqn.outvars:
            size = _size(result)
            if 1 < size <= _FUSED_SUM and (size in costly_sizes or _is_costly(eqn, size)):
                self._costly.add(result)
        if not len(eqn.invars) == len(eqn.outvars) == 1:
            return None
        result = eqn.outvars[0]
        self._history[result] = names = (*self._history.get(operands[0], ())[-3:], name)
        # This is the heart of `logaddexp`, and so of every logistic and mixture likelihood. XLA's
        # log1p computes a logarithm and a rational function, where a short polynomial will do.
        if names == ("abs", "neg", "exp", "log1p") and result.aval.dtype == np.float32:
            return log1p_of_fraction
        return None
