"""Gather a result's groups for ArviZ."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmc.backend.pytree import PyTree, one_chain, size_of
from jaxmc.core.checks import describe
from jaxmc.core.extras import require
from jaxmc.core.types import Key
from jaxmc.random.bits import check_key
from jaxmc.results import arviz
from jaxmc.results.info import Info
from jaxmc.results.per_draw import prior_draws
from jaxmc.results.summary.table import listed

_MOST_UNASKED, _PRIOR_DRAWS = 2**28, 1000


def _log_likelihood(
    info: Info, draws: PyTree, asked: bool | Callable[[PyTree], PyTree] | None
) -> PyTree:
    run = info.run
    if callable(asked):
        return run._for_each(asked, draws)
    if asked is not None or run._model is None or not run.shape[1] or info.dropped:
        return None
    found = run._for_each(run._model.pointwise, draws, most_bytes=_MOST_UNASKED)
    if found is None:
        message = "The log likelihood is large, and left out. Pass log_likelihood=True."
        warnings.warn(message, stacklevel=4)
    return found


def _with_deferred(info: Info, draws: PyTree) -> PyTree:
    if (run := info.run)._model is None or not info.deferred or not run.shape[1]:
        return draws
    with run._precision():
        shapes = jax.eval_shape(run._model.derived, one_chain(one_chain(run._draws)))
    if math.prod(run.shape) * size_of(shapes) <= _MOST_UNASKED:
        return info.with_deferred(draws)
    message = f"{listed(info.deferred)} is large, and left out. It is in result.draws."
    warnings.warn(message, stacklevel=4)
    return draws


def to_arviz(
    info: Info,
    draws: PyTree,
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, ArrayLike],
    stats: Sequence[str],
    log_likelihood: bool | Callable[[PyTree], PyTree] | None,
    predictive: Mapping[str, ArrayLike] | None,
    prior: Key | None,
    observed: Mapping[str, ArrayLike] | None,
) -> Any:
    """See `Result.to_arviz`."""
    require("arviz", "arviz")
    draws, run = jax.tree.map(np.asarray, draws), info.run
    observed = info.labels.observed_data if observed is None else observed
    if not isinstance(observed, Mapping):
        raise TypeError(f"observed_data must be a dict, but it is {describe(observed)}.")
    # A model may have its log likelihood among its draws.
    sites = [x for x in info.labels.log_likelihood_sites or () if x in draws]
    if log_likelihood is None and info.labels.log_likelihood_sites is not None:
        pointwise = {name: draws[name] for name in sites}
    else:
        pointwise = _log_likelihood(info, draws, log_likelihood)
    groups: dict[str, PyTree] = {
        "sample_stats": info.sample_stats,
        "observed_data": {name: np.asarray(x) for name, x in observed.items()},
        "constant_data": info.labels.constant_data,
        "log_likelihood": pointwise,
        "posterior_predictive": predictive,
    }
    if run._model is not None and run.shape[1] and not info.dropped:
        groups["log_prior"] = run._for_each(run._model.log_priors, draws)
    if prior is not None:
        check_key(prior)
        if run._model is None:
            raise TypeError("prior= needs a model. Attach it with result.with_model(target).")
        with run._precision():
            drawn = prior_draws(run._model.draw_prior_predictive, prior, (1, _PRIOR_DRAWS))
        groups["prior"], groups["prior_predictive"] = drawn
    posterior = arviz.posterior(_with_deferred(info, info.visible(draws, *sites)), info.presence)
    return arviz.to_arviz(posterior, groups, info.totals, info.labels, dims, coords, stats)
