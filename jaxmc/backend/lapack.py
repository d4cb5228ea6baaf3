"""Keep a batch of factorisations from hanging a CPU.

From JAX 0.10 a large batch is shared out among XLA's threads, by one of them that then waits for
the rest. If all of them meet such a batch at once, as when each runs a group of chains, they wait
for ever. So a batch is taken in pieces that are too small to be shared out.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxmc.backend.jaxprs import bind, name_of, with_replacements

_IS_NEEDED = jax.__version_info__ >= (0, 10)

_MOST_OPERATIONS = 150_000  # JAX shares out a batch that it reckons at 200,000

# At most this many operations for each entry and row of a real matrix, and more for a complex one.
_OPERATIONS = {
    **dict.fromkeys(("cholesky", "lu", "triangular_solve"), 1),
    **dict.fromkeys(("geqp3", "geqrf", "householder_product", "ormqr", "qr"), 4),
    **dict.fromkeys(("eig", "eigh", "hessenberg", "schur", "svd"), 32),
    **dict.fromkeys(("tridiagonal", "tridiagonal_solve"), 8),
}
_FOR_COMPLEX = 4


def _in_pieces(eqn: JaxprEqn) -> Callable[..., list[Array]] | None:
    if name_of(eqn) not in _OPERATIONS:
        return None
    operands: list[Any] = [atom.aval for atom in eqn.invars]
    rank = max(x.ndim for x in operands)
    matrices = [x for x in operands if x.ndim == rank]
    batch, last = matrices[-1].shape[:-2], matrices[-1]
    each = _OPERATIONS[name_of(eqn)] * math.prod(last.shape[-2:]) * max(matrices[0].shape[-2:])
    each *= _FOR_COMPLEX if last.dtype.kind == "c" else 1
    if math.prod(batch) <= (piece := max(1, _MOST_OPERATIONS // max(each, 1))) or not each:
        return None

    @jax.jit
    def in_pieces(*arrays: Array) -> list[Array]:
        rows = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in arrays]
        results = lax.map(lambda one: bind(eqn, *one), rows, batch_size=piece)
        return [x.reshape(batch + x.shape[1:]) for x in results]

    return in_pieces


def with_batches_in_pieces(jaxpr: Jaxpr) -> Jaxpr:
    """A jaxpr that computes the same, with no large batch in any call to LAPACK."""
    return with_replacements(jaxpr, _in_pieces) if _IS_NEEDED else jaxpr
