"""What the traced code of a log density shows of the target's shape, before any step is taken."""

from typing import Any

import jax

from jaxmc.automatic.model import Model
from jaxmc.backend.compiling import jaxpr_of
from jaxmc.backend.jaxprs import sources, total
from jaxmc.core.function import evaluated

_FEWEST_SCALED = 4


def is_centred(model: Model) -> bool:
    """Whether it divides an array of parameters by another parameter, as a centred hierarchy does.

    They can all be 0 at once, so the density may rise without limit as the divisor falls: that is
    a funnel. Residuals that outnumber their parameters cannot, and make none.
    """
    sizes = [leaf.size for leaf in jax.tree.leaves(model.example)]
    jaxpr, found = jaxpr_of(evaluated, model.logdensity, model.example), []

    def visit(eqn: Any, *operands: frozenset[int]) -> None:
        if eqn.primitive.name == "div" and operands[1]:
            scaled = sum(sizes[i] for i in operands[0] - operands[1])
            found.append(_FEWEST_SCALED <= eqn.outvars[0].aval.size <= scaled)

    # The position's arrays come first, and then the data.
    sources(
        jaxpr, [frozenset({i} if i < len(sizes) else ()) for i in range(len(jaxpr.invars))], visit
    )
    return any(found)


def matrix_vector_terms(model: Model) -> int:
    """How many terms its products of a matrix and a vector have, as in a regression."""

    def terms(eqn: Any) -> int:
        if eqn.primitive.name != "dot_general":
            return 0
        vector, matrix = sorted((atom.aval for atom in eqn.invars), key=lambda x: x.ndim)
        return matrix.size * ((vector.ndim, matrix.ndim) == (1, 2))

    return total(jaxpr_of(evaluated, model.logdensity, model.example), terms)
