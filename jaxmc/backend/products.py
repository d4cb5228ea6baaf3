"""Keep products with a vector quick on a CPU.

A CPU never rounds a product's operands, so "highest" precision buys nothing there. But XLA takes it
to forbid another order of the sum, and a product with a vector is then ten times slower.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxmc.backend.jaxprs import bind, name_of, with_replacements

_HIGHEST = lax.Precision.HIGHEST, lax.Precision.HIGHEST


def _in_any_order(eqn: JaxprEqn) -> Callable[..., list[Array]] | None:
    if name_of(eqn) != "dot_general" or eqn.params["precision"] != _HIGHEST:
        return None
    operands: list[Any] = [atom.aval for atom in eqn.invars]
    sides = zip(operands, *eqn.params["dimension_numbers"], strict=True)
    has_vector = any(x.size == math.prod(x.shape[i] for i in (*a, *b)) for x, a, b in sides)
    return functools.partial(bind, eqn, precision=None) if has_vector else None


def with_quick_products(jaxpr: Jaxpr) -> Jaxpr:
    """A jaxpr that computes the same, up to the order of some sums."""
    return with_replacements(jaxpr, _in_any_order)
