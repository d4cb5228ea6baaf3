"""Exact independent draws, by rejection and by inverting a distribution function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import random
from jaxmc.backend.calls import one_call
from jaxmc.backend.pytree import PyTree
from jaxmc.core.checks import check_scalar, check_values, returned_scalar
from jaxmc.core.estimate import Estimate
from jaxmc.core.function import Function, as_function
from jaxmc.core.types import Key, Numbers
from jaxmc.montecarlo.chunks import Chunks, check_points, returned_numbers, size_in_bytes, take
from jaxmc.montecarlo.moments import RunningMoments, as_estimate, as_rows
from jaxmc.montecarlo.weighting import log_weights, proposal_functions, propose

MAX_BYTES = 2**33
# An envelope that touches the density may be exceeded by this many roundings of their logarithms.
ROUNDINGS = 8


class Sample(NamedTuple):
    """Independent `draws`, along a leading axis, and their `mean` with its standard error."""

    draws: PyTree
    mean: Estimate


class RejectionSample(NamedTuple):
    """Independent `draws` and their `mean`, with what the share of accepted proposals tells.

    `log_normaliser` is `log_bound` + log `acceptance`: if the proposal is normalised, the log of
    the density's integral.
    """

    draws: PyTree
    mean: Estimate
    acceptance: Estimate
    log_normaliser: Estimate


@one_call()
def rejection(
    key: Key,
    logdensity: Callable[[Any], Any],
    draw: Callable[[Array], PyTree],
    logproposal: Callable[[Any], Any],
    *,
    log_bound: float,
    draws: int,
    max_proposals: int | None = None,
) -> RejectionSample:
    """Exact draws from `logdensity`, given that logdensity − logproposal ≤ `log_bound`.

    A point of `draw` is kept with probability exp(logdensity − logproposal − log_bound). Every
    proposal is checked against the bound, and one above it is an error, since the draws would be
    wrong. So is using up `max_proposals`: by default 1,000 a draw, and at least ten million.

    Args:
        key: a JAX key.
        logdensity: the target's log density, up to a constant.
        draw: `key -> point`, a draw from the proposal.
        logproposal: the proposal's log density.
        log_bound: a bound on logdensity − logproposal.
        draws: how many to keep.
        max_proposals: the most points to try.

    Returns:
        The draws, their mean, the acceptance rate and the log normalising constant.

    Reference:
        von Neumann (1951).

    >>> half_normal = rejection(
    ...     jax.random.key(0), lambda x: -x**2 / 2, random.exponential, lambda x: -x,
    ...     log_bound=0.5, draws=20_000)
    >>> print(half_normal.mean.value.round(1), half_normal.acceptance.value.round(1))
    0.8 0.8
    """
    log_bound, draws = _finite_number("log_bound", log_bound), check_points("draws", draws, 1)
    if max_proposals is None:
        max_proposals = max(10**7, 1000 * draws)
    else:
        max_proposals = check_points("max_proposals", max_proposals, draws)
    chunks = Chunks(key, max_proposals, _trial, *proposal_functions(logdensity, draw, logproposal))
    kept = _Collector(chunks.shapes[0], draws)
    for points, log_target, log_proposal, threshold in chunks:
        logs = log_weights(chunks, log_target, log_proposal)
        _check_envelope(chunks, logs, log_bound, log_target, log_proposal)
        accepted = np.flatnonzero(log_bound - logs < threshold)[: draws - kept.count]
        kept.add(take(points, accepted), len(accepted))
        if kept.count == draws:
            rate = np.float64(draws / (chunks.first + int(accepted[-1]) + 1))
            relative = np.sqrt((1 - rate) / draws)
            normaliser = Estimate(log_bound + np.log(rate), relative)
            return RejectionSample(*kept.sample(), Estimate(rate, rate * relative), normaliser)
    raise RuntimeError(
        f"Only {kept.count:,} of {max_proposals:,} proposals were accepted, short of "
        f"draws={draws:,}. Lower log_bound, use a closer proposal, or raise max_proposals."
    )


@one_call()
def inverse_cdf(
    key: Key,
    quantile: Callable[[Array], PyTree] | None = None,
    *,
    draws: int,
    cdf: Callable[[Array], Any] | None = None,
    lower: float | None = None,
    upper: float | None = None,
) -> Sample:
    """Exact draws `quantile(u)`, with u uniform on the open interval (0, 1).

    In float32, u stays 6e-8 away from 0 and 1: enable float64 for tails beyond that.

    Args:
        key: a JAX key.
        quantile: the inverse of the distribution function.
        draws: how many.
        cdf: instead of `quantile`, a distribution function to invert by bisection. The draws follow
            its law on (lower, upper], so it need not be normalised.
        lower: with `cdf`, the finite lower end.
        upper: with `cdf`, the finite upper end.

    Returns:
        The draws and their mean.

    >>> sample = inverse_cdf(jax.random.key(0), lambda u: -jnp.log1p(-u), draws=20_000)
    >>> print(sample.draws.shape, sample.mean.value.round(1))
    (20000,) 1.0
    """
    draws = check_points("draws", draws, 1)
    if quantile is not None and cdf is None and lower is None and upper is None:
        chunks = Chunks(key, draws, _at_quantile, as_function("quantile", quantile))
        problem = "quantile is NaN or infinite", "It must be finite for 0 < u < 1."
    elif quantile is None and cdf is not None and lower is not None and upper is not None:
        ends = _finite_number("lower", lower), _finite_number("upper", upper)
        if not ends[0] < ends[1]:
            raise ValueError(f"lower must be less than upper, but they are {lower} and {upper}.")
        chunks = Chunks(key, draws, _bisect, as_function("cdf", cdf), np.array(ends))
        problem = "cdf is NaN or does not increase", "It must rise from lower to upper."
    else:
        raise TypeError("Give either quantile alone, or all of cdf, lower and upper.")
    kept = _Collector(chunks.shapes[1], draws)
    for points in chunks:
        finite = np.isfinite(as_rows(points)).all(axis=0)
        chunks.require(finite, *problem)
        kept.add(points, len(finite))
    return kept.sample()


class _Collector:
    """Fills arrays of `draws` points, and keeps their moments."""

    def __init__(self, shapes: PyTree, draws: int) -> None:
        if (size := draws * size_in_bytes(shapes)) > MAX_BYTES:
            raise ValueError(
                f"draws={draws:,} would take {size / 2**30:,.1f} GiB, and the limit is "
                f"{MAX_BYTES >> 30} GiB. expectation and importance average without keeping draws."
            )
        self.shapes, self.count, self.moments = shapes, 0, RunningMoments()
        self.draws = jax.tree.map(lambda x: np.empty((draws, *x.shape), x.dtype), shapes)

    def add(self, points: PyTree, count: int) -> None:
        if count:
            for store, new in zip(*map(jax.tree.leaves, (self.draws, points)), strict=True):
                store[self.count : self.count + count] = np.moveaxis(new, -1, 0)
            self.moments.add(as_rows(points))
            self.count += count

    def sample(self) -> Sample:
        return Sample(self.draws, as_estimate(self.shapes, self.moments.mean, self.moments.error()))


def _finite_number(name: str, value: Numbers) -> float:
    return float(check_scalar(name, check_values(name, value, "finite", np.isfinite)))


def _trial(key: Key, *proposal: Function) -> tuple[PyTree, PyTree]:
    proposed = propose(random.fold_in(key, 0), *proposal)
    return proposed[0], (*proposed, random.exponential(random.fold_in(key, 1)))


def _check_envelope(chunks: Chunks, logs: np.ndarray, log_bound: float, *terms: np.ndarray) -> None:
    over = np.flatnonzero(logs > log_bound)
    slack = sum(ROUNDINGS * np.finfo(x.dtype).eps * (1 + np.abs(x[over])) for x in terms)
    over = over[logs[over] - log_bound > slack]
    if over.size:
        worst = over[logs[over].argmax()]
        raise ValueError(
            f"The envelope is violated: logdensity − logproposal is {logs[worst]:.7g} at the point "
            f"{chunks.point(worst)}, above log_bound={log_bound:.7g}. Raise log_bound to the "
            "supremum, or use a proposal with heavier tails."
        )


def _at_quantile(key: Key, quantile: Function) -> tuple[PyTree, PyTree]:
    level = random.uniform(key)
    return {"u": level}, returned_numbers("quantile", quantile(level))


def _bisect(key: Key, cdf: Function, ends: Array) -> tuple[Array, Array]:
    """The last point tried, and the least x with cdf(x) above a uniform level, or NaN."""
    bottom, top = (returned_scalar("cdf", cdf(end)) for end in ends)
    # Kept below `top`, so that rounding cannot carry a draw past the end of the support.
    level = jnp.minimum(bottom + (top - bottom) * random.uniform(key), jnp.nextafter(top, bottom))
    slack = 1e-4 * (top - bottom)

    def halve(_: Array, bracket: PyTree) -> PyTree:
        low, high, at_low, at_high, valid = bracket
        middle = low / 2 + high / 2
        value = returned_scalar("cdf", cdf(middle))
        valid &= (value >= at_low - slack) & (value <= at_high + slack)
        # Once invalid, the bracket stays put, so its middle is where the fault showed.
        rises, falls = valid & (value <= level), valid & (value > level)
        low, at_low = jnp.where(rises, middle, low), jnp.where(rises, value, at_low)
        high, at_high = jnp.where(falls, middle, high), jnp.where(falls, value, at_high)
        return low, high, at_low, at_high, valid

    # Forty halvings beyond the significand keep every digit down to 1e-12 of the interval.
    halvings = jnp.finfo(ends.dtype).nmant + 40
    start = (ends[0], ends[1], bottom, top, top > bottom)
    low, high, _, _, valid = lax.fori_loop(0, halvings, halve, start)
    return low / 2 + high / 2, jnp.where(valid, high, jnp.nan)
