"""What the traced code of a log density shows of the target's shape, before any step is taken."""

from typing import Any

from jaxmc.automatic.model import Model
from jaxmc.backend.compiling import jaxpr_of
from jaxmc.backend.jaxprs import total
from jaxmc.core.function import evaluated


def matrix_vector_terms(model: Model) -> int:
    """How many terms its products of a matrix and a vector have, as in a regression."""

    def terms(eqn: Any) -> int:
        if eqn.primitive.name != "dot_general":
            return 0
        vector, matrix = sorted((atom.aval for atom in eqn.invars), key=lambda x: x.ndim)
        return matrix.size * ((vector.ndim, matrix.ndim) == (1, 2))

    return total(jaxpr_of(evaluated, model.logdensity, model.example), terms)
