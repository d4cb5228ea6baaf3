"""Cheaper forms of operations whose operand is known to lie in a small range."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxmc.random.series import polynomial

# A minimax fit of log1p(t)/t on 0 ≤ t ≤ 1, highest power first, with a relative error of 3e-8.
_LOG1P = (
    *(0.00536477336, -0.0300655945, 0.0792042242, -0.137537769, 0.191536435),
    *(-0.248571609, 0.333213223, -0.49999648, 1.0),
)


def log1p_of_fraction(t: Any) -> Any:
    return t * polynomial(_LOG1P, t)


def shortcuts(equations: Iterable[JaxprEqn]) -> dict[Any, Callable[[Any], Any]]:
    """By result, the function to use instead of its equation's primitive.

    log1p(exp(−|x|)) is the heart of `logaddexp`, and so of every logistic and mixture likelihood.
    XLA's log1p computes both a logarithm and a rational function, where a short polynomial will do.
    """
    history: dict[Any, tuple[str, ...]] = {}
    for eqn in equations:
        if len(eqn.invars) == len(eqn.outvars) == 1 and not isinstance(eqn.invars[0], Literal):
            history[eqn.outvars[0]] = (*history.get(eqn.invars[0], ())[-3:], eqn.primitive.name)
    return {
        result: log1p_of_fraction
        for result, names in history.items()
        if names == ("abs", "neg", "exp", "log1p") and result.aval.dtype == np.float32
    }
