"""What the traced code of a log density shows of the target's shape, before any step is taken."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import Literal

from jaxmc.automatic.model import Model
from jaxmc.backend.batching import analysis
from jaxmc.backend.compiling import jaxpr_of
from jaxmc.backend.fingerprint import equations
from jaxmc.core.function import evaluated

Sources = frozenset[int]  # the arrays of the position that a value is computed from

_FEWEST_SCALED = 4


def _quotients(program: Any, sources: dict[Any, Sources]) -> Iterator[tuple[int, Sources, Sources]]:
    """The size of each division outside loops, and the sources of its two operands. It adds those
    of every variable to `sources`."""

    def read(atoms: Sequence[Any]) -> list[Sources]:
        return [
            frozenset() if isinstance(x, Literal) else sources.get(x, frozenset()) for x in atoms
        ]

    for eqn in analysis.opened(program).eqns:
        operands = read(eqn.invars)
        results = [frozenset[int]().union(*operands)] * len(eqn.outvars)
        if (body := analysis.called(eqn)) is not None:
            sources.update(zip(analysis.opened(body).invars, operands, strict=True))
            yield from _quotients(body, sources)
            results = read(analysis.opened(body).outvars)
        elif eqn.primitive.name == "div":
            yield eqn.outvars[0].aval.size, operands[0], operands[1]
        sources.update(zip(eqn.outvars, results, strict=True))


def is_centred(model: Model) -> bool:
    """Whether it divides an array of parameters by another parameter, as a centred hierarchy does.

    They can all be 0 at once, so the density may rise without limit as the divisor falls: that is
    a funnel. Residuals that outnumber their parameters cannot, and make none.
    """
    sizes = [leaf.size for leaf in jax.tree.leaves(model.example)]
    jaxpr = jaxpr_of(evaluated, model.logdensity, model.example)
    sources = {var: frozenset({i}) for i, var in enumerate(jaxpr.invars[: len(sizes)])}
    return any(
        below and _FEWEST_SCALED <= size <= sum(sizes[i] for i in above - below)
        for size, above, below in _quotients(jaxpr, sources)
    )


def matrix_vector_terms(model: Model) -> int:
    """How many terms its products of a matrix and a vector have, as in a regression."""
    jaxpr, total = jaxpr_of(evaluated, model.logdensity, model.example), 0
    for eqn, repeats in equations(jaxpr):
        if eqn.primitive.name == "dot_general":
            operands: list[Any] = [atom.aval for atom in eqn.invars]
            vector, matrix = sorted(operands, key=lambda operand: operand.ndim)
            total += repeats * matrix.size * ((vector.ndim, matrix.ndim) == (1, 2))
    return total
