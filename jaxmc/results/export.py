"""Gather a result's groups for ArviZ."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmc.backend.pytree import PyTree
from jaxmc.core.checks import describe
from jaxmc.core.extras import require
from jaxmc.core.types import Key
from jaxmc.random.bits import check_key
from jaxmc.results import arviz
from jaxmc.results.per_draw import prior_draws

if TYPE_CHECKING:
    from jaxmc.results.result import Result

_MOST_UNASKED, _PRIOR_DRAWS = 2**28, 1000


def _log_likelihood(
    result: "Result", draws: PyTree, asked: bool | Callable[[PyTree], PyTree] | None
) -> PyTree:
    if callable(asked):
        return result._for_each(asked, draws)
    if asked:
        return result.log_likelihood()
    if asked is not None or result._model is None or not result.shape[1]:
        return None
    found = result._for_each(result._model.pointwise, draws, most_bytes=_MOST_UNASKED)
    if found is None:
        message = "The log likelihood is large, and left out. Pass log_likelihood=True."
        warnings.warn(message, stacklevel=4)
    return found


def to_arviz(
    result: "Result",
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, ArrayLike],
    stats: Sequence[str],
    log_likelihood: bool | Callable[[PyTree], PyTree] | None,
    predictive: Key | Mapping[str, ArrayLike] | None,
    prior: Key | None,
    observed: Mapping[str, ArrayLike] | None,
) -> Any:
    """See `Result.to_arviz`."""
    require("arviz", "arviz")
    draws, info = jax.tree.map(np.asarray, result.draws), result._info
    observed = info.labels.observed_data if observed is None else observed
    if not isinstance(observed, Mapping):
        raise TypeError(f"observed_data must be a dict, but it is {describe(observed)}.")
    groups: dict[str, PyTree] = {
        "sample_stats": info.sample_stats,
        "observed_data": {name: np.asarray(x) for name, x in observed.items()},
        "constant_data": info.labels.constant_data,
        "log_likelihood": _log_likelihood(result, draws, log_likelihood),
    }
    if predictive is not None:
        is_drawn = isinstance(predictive, Mapping)
        groups["posterior_predictive"] = (
            predictive if is_drawn else result.posterior_predictive(predictive)  # type: ignore[arg-type]
        )
    if prior is not None:
        check_key(prior)
        if result._model is None:
            raise TypeError("prior= needs a model. Attach it with result.with_model(target).")
        with result._precision():
            drawn = prior_draws(result._model.draw_prior_predictive, prior, (1, _PRIOR_DRAWS))
        groups["prior"], groups["prior_predictive"] = drawn
    posterior = arviz.posterior(draws, info.presence)
    return arviz.to_arviz(posterior, groups, info.totals, info.labels, dims, coords, stats)
