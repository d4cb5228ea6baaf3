"""A Bambi model as a target, with the draws that Bambi's own `fit` reports."""

import copy
from typing import Any

from jaxmc.backend.calls import one_call
from jaxmc.core.extras import require
from jaxmc.interop.pymc.conversion import Variable, module
from jaxmc.interop.pymc.parts import Parts
from jaxmc.interop.pymc.target import Target, checked

_CENTRED = "{}_centred"


def _name(term: Any) -> str:
    return term.alias or term.name


def _intercepts(model: Any) -> dict[str, Variable]:
    """Bambi samples the intercept of centred predictors. These are the intercepts of the user's."""
    inner, tensor, found = model.backend.model, module("pytensor.tensor"), {}
    for built in (
        model.backend.distributional_components.values() if model.center_predictors else ()
    ):
        if (intercept := built.component.intercept_term) and built.component.common_terms:
            centred, means = inner[_name(intercept)], built.design_matrix_without_intercept.mean(0)
            slopes = [inner[_name(term)].ravel() for term in built.component.common_terms.values()]
            shift = means @ tensor.concatenate(slopes).reshape((len(means), -1))
            found[_name(intercept)] = centred - shift.reshape(centred.shape, ndim=centred.ndim)
    return found


@one_call()
def from_bambi(model: Any) -> Target:
    """The posterior of a Bambi model.

    The draws are those of `model.fit()`: an intercept is that of the predictors as they were given,
    and the offsets of group effects and the likelihood's own parameters are left out. So
    `result.to_arviz()` goes to `model.predict`, `bambi.interpret` and `arviz.loo`. As `from_pymc`
    does, it switches JAX to float64.

    Args:
        model: a `bambi.Model`, which is built if it has not been.

    Returns:
        A `Target`, for `jaxmc.fit` or `jaxmc.evidence`.
    """
    if not isinstance(model, require("bambi", "bambi").Model):
        raise TypeError(f"from_bambi takes a bambi.Model, but it got a {type(model).__name__}.")
    if not model.built:
        model.build()
    own = copy.copy(model)  # with a PyMC model of its own, whose variables may be renamed
    own.build()
    inner, intercepts = own.backend.model, _intercepts(own)
    for name in intercepts:
        inner[name].name = _CENTRED.format(name)
    parts, left_out = Parts.of(inner), model.family.likelihood.params
    # Bambi 0.17, which Python 3.11 gets, has only the older name.
    components = model.parameters if hasattr(model, "parameters") else model.components
    left_out = {
        *left_out,
        *(getattr(x, "alias", None) for k, x in components.items() if k in left_out),
    }
    derived = {name: x for name, x in parts.deterministics.items() if name not in left_out}
    dims = {_CENTRED.format(name): parts.dims[name] for name in intercepts if name in parts.dims}
    target = checked(parts._replace(deterministics=derived | intercepts, dims=parts.dims | dims))
    offsets = [name for name in parts.latent if name.endswith("_offset")]
    target.hidden_sites = (*map(_CENTRED.format, intercepts), *offsets)
    return target
