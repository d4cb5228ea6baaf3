"""Replace operations by equal ones that XLA's light code generator for a CPU runs faster."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxmc.backend.batching import FEWEST_CHAINS_LAST
from jaxmc.backend.batching.rules import name_of
from jaxmc.backend.evaluation import with_replacements
from jaxmc.random import series

# An operation on fewer numbers does not repay the longer compilation of its replacement.
_LONG = 4096

# LLVM unrolls a sum of this many rows, and then takes up to half a second to vectorise it.
_MANY_ROWS = 24

# A product of fewer terms is quick either way, and a larger matrix is not worth a second copy.
_FEWEST_TERMS, _LARGEST_COPY = 2**14, 2**20

_LOGARITHMS = {"log": jax.jit(series.log), "log1p": jax.jit(series.log1p)}


@partial(jax.jit, static_argnames="count")
def _sum_of_rows(terms: Array, count: int) -> Array:
    """The sum over the first `count` axes. As a product it vectorises, and a sum does not."""
    rows = math.prod(terms.shape[:count])
    return (jnp.ones(rows, terms.dtype) @ terms.reshape(rows, -1)).reshape(terms.shape[count:])


@jax.jit
def _transposed_product(matrix: Array, columns: Array) -> Array:
    """matrixᵀ·columns, which takes a third of the time from a transposed copy.

    XLA would fold a plain transpose back into the product. One that is followed by a select it
    keeps, and moves out of loops.
    """
    copy = lax.transpose(matrix, (1, 0))
    return jnp.matmul(jnp.where(copy == copy, copy, np.nan), columns, precision="highest")


def _quicker_sum(shape: tuple[int, ...], axes: list[int]) -> Callable[[Array], Array] | None:
    is_leading = axes == list(range(len(axes)))
    if is_leading and _MANY_ROWS <= math.prod(shape[: len(axes)]) < math.prod(shape):
        return partial(_sum_of_rows, count=len(axes))
    return None


def _is_transposed_product(eqn: Any) -> bool:
    matrix, columns, result = (atom.aval for atom in (*eqn.invars, *eqn.outvars))
    return (
        eqn.params["dimension_numbers"] == (((0,), (0,)), ((), ()))
        and matrix.ndim == columns.ndim == 2
        and matrix.dtype == columns.dtype == result.dtype in (np.float32, np.float64)
        and min(result.shape) >= FEWEST_CHAINS_LAST
        and matrix.size * result.shape[1] >= _FEWEST_TERMS
        and matrix.size <= _LARGEST_COPY
    )


def _quicker(eqn: JaxprEqn) -> Callable[..., Array] | None:
    name = name_of(eqn)
    if name == "dot_general":
        return _transposed_product if _is_transposed_product(eqn) else None
    if name not in ("reduce_sum", *_LOGARITHMS):
        return None
    operand: Any = eqn.invars[0].aval
    # In single precision XLA's logarithms vectorise, and a long sum has to be taken as a tree.
    if operand.dtype != np.float64:
        return None
    if name == "reduce_sum":
        return _quicker_sum(operand.shape, sorted(eqn.params["axes"]))
    return _LOGARITHMS[name] if operand.size >= _LONG else None


def with_quicker_forms(jaxpr: Jaxpr) -> Jaxpr:
    """A jaxpr that computes the same up to rounding."""
    return with_replacements(jaxpr, _quicker)
