"""Importance sampling, and a check on the tail of its weights."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from scipy.special import softmax

from jaxmc.backend.calls import one_call
from jaxmc.backend.pytree import PyTree
from jaxmc.core.checks import SamplingWarning, returned_scalar
from jaxmc.core.estimate import Estimate
from jaxmc.core.function import Function, as_function
from jaxmc.core.types import Key, LogDensity
from jaxmc.montecarlo.chunks import Chunks, check_points, returned_numbers
from jaxmc.montecarlo.integration import require_finite
from jaxmc.montecarlo.moments import RunningMoments, as_estimate, as_rows

# The most and the fewest large weights that a tail is fitted to.
LONGEST_TAIL = 4096
SHORTEST_TAIL = 10
# From this Pareto shape on, the variance is infinite.
HEAVY_TAIL = 0.5
FEWEST_EFFECTIVE_POINTS = 30


class ImportanceResult(NamedTuple):
    """What `importance` found. The weights are w = density / proposal.

    Attributes:
        estimate: the mean of `f` under the target, or the integral of f × density.
        log_normaliser: log of the mean weight, which estimates the integral of the density.
        ess: the weights' effective size, (Σw)² / Σw².
        pareto_shape: the fitted tail shape k; moments of order 1 / k and up are infinite. It is
            −inf if the largest terms are nearly equal, and NaN if there are too few to fit.
    """

    estimate: Estimate
    log_normaliser: Estimate
    ess: float
    pareto_shape: float


@one_call()
def importance(
    key: Key,
    f: Callable[[Any], PyTree],
    logdensity: Callable[[Any], Any],
    draw: Callable[[Array], PyTree],
    logproposal: Callable[[Any], Any],
    *,
    points: int,
    self_normalised: bool = True,
) -> ImportanceResult:
    """The mean of `f` under `logdensity`, from points of `draw` weighted by density / proposal.

    The self-normalised estimate Σwf / Σw needs neither constant, and has the standard error
    √Σw²(f − estimate)² / Σw. Otherwise the estimate is Σwf / points, which is unbiased for the
    integral of f × density provided that `logproposal` is normalised.

    A `SamplingWarning` says when the weights (or, if not self-normalised, the terms wf) have too
    heavy a tail or too few of them count for the standard error to be trusted.

    Args:
        key: a JAX key.
        f: `point -> value`.
        logdensity: the target's log density.
        draw: `key -> point`, a draw from the proposal.
        logproposal: the proposal's log density.
        points: how many to draw.
        self_normalised: whether to divide by the sum of the weights.

    Returns:
        The estimate, with its standard error and the checks on the weights.

    >>> import jax, jaxmc
    >>> result = importance(
    ...     jax.random.key(0), lambda x: x**2, lambda x: -x**2 / 2,
    ...     lambda key: 2 * jaxmc.random.normal(key), lambda x: -x**2 / 8, points=50_000)
    >>> print(result.estimate.value.round(1), round(result.ess / 50_000, 1))
    1.0 0.7
    """
    functions = as_function("f", f), *proposal_functions(logdensity, draw, logproposal)
    chunks = Chunks(key, check_points("points", points), _weighted, *functions)
    # Weights are held relative to the largest so far, so that no constant overflows them.
    linear, squared, peak = RunningMoments(), RunningMoments(), -np.inf
    tail = Tail(int(min(points / 5, 3 * np.sqrt(points), LONGEST_TAIL)))
    for values, log_target, log_proposal in chunks:
        logs = log_weights(chunks, log_target, log_proposal)
        rows = as_rows(values)
        rows[:, logs == -np.inf] = 0  # f need not be defined outside the support
        require_finite(chunks, rows)
        if logs.max() == -np.inf:
            continue
        previous, peak = peak, max(peak, logs.max())
        weights = np.exp(logs - peak)
        for power, moments in enumerate((linear, squared), start=1):
            moments.rescale(np.exp(power * (previous - peak)))
            moments.add(rows, weights**power)
        with np.errstate(divide="ignore"):
            tail.add(logs if self_normalised else logs + np.log(np.abs(rows).max(axis=0)))
    if peak == -np.inf:
        raise ValueError(
            f"logdensity is -inf at all {points:,} points of draw. "
            "Use a proposal that covers the target's support."
        )
    ess = linear.weight**2 / squared.weight
    normaliser = Estimate(
        peak + np.log(linear.weight / points), np.sqrt(max(points / ess - 1, 0) / (points - 1))
    )
    if self_normalised:
        value, error = linear.mean, np.sqrt(squared.squares_about(linear.mean)) / linear.weight
    else:
        mean = linear.mean * linear.weight / points
        variance = np.maximum(squared.squares_about(0) - points * mean**2, 0) / (points - 1)
        value, error = np.exp(peak) * mean, np.exp(peak) * np.sqrt(variance / points)
    estimate = as_estimate(chunks.shapes[1][0], value, error)
    result = ImportanceResult(estimate, normaliser, float(ess), tail.pareto_shape())
    _warn(result, points, self_normalised)
    return result


def _warn(result: ImportanceResult, points: int, self_normalised: bool) -> None:
    if result.pareto_shape > HEAVY_TAIL:
        problem = (
            f"have a heavy tail (Pareto shape {result.pareto_shape:.2f}; "
            f"above {HEAVY_TAIL} the variance is infinite)"
        )
    elif result.ess < min(FEWEST_EFFECTIVE_POINTS, points / 10):
        problem = f"are worth only {result.ess:.1f} of the {points:,} points"
    else:
        return
    warnings.warn(
        f"The importance {'weights' if self_normalised else 'terms'} {problem}, so the standard "
        "error cannot be trusted. Use a proposal that covers the target and has heavier tails.",
        SamplingWarning,
        stacklevel=4,
    )


def proposal_functions(logdensity: LogDensity, draw: Any, logproposal: Any) -> tuple[Function, ...]:
    named = {"logdensity": logdensity, "draw": draw, "logproposal": logproposal}
    return tuple(as_function(name, function) for name, function in named.items())


def propose(
    key: Key, logdensity: Function, draw: Function, logproposal: Function
) -> tuple[PyTree, Array, Array]:
    """A point of the proposal, and the two log densities there."""
    point = returned_numbers("draw", draw(key))
    log_target = returned_scalar("logdensity", logdensity(point))
    return point, log_target, returned_scalar("logproposal", logproposal(point))


def log_weights(chunks: Chunks, log_target: np.ndarray, log_proposal: np.ndarray) -> np.ndarray:
    chunks.require(
        log_target < np.inf, "logdensity is NaN or +inf", "Return -inf outside the support."
    )
    outside = log_target == -np.inf
    chunks.require(
        (log_proposal > -np.inf) | outside,
        "logproposal is NaN or -inf",
        "That point came from draw, so the two do not describe one distribution.",
    )
    return np.subtract(log_target, np.where(outside, 0, log_proposal), dtype=np.float64)


def _weighted(key: Key, f: Function, *proposal: Function) -> tuple[PyTree, PyTree]:
    point, log_target, log_proposal = propose(key, *proposal)
    return point, (returned_numbers("f", f(point)), log_target, log_proposal)


class Tail:
    """The `length` + 1 largest of a stream of logarithms, in order."""

    def __init__(self, length: int) -> None:
        self.largest = np.full(length + 1, -np.inf)

    def add(self, logs: np.ndarray) -> None:
        candidates = np.concatenate([self.largest, logs[logs > self.largest[0]]])
        self.largest = np.sort(candidates)[-len(self.largest) :]

    def pareto_shape(self) -> float:
        """The shape of a generalised Pareto law for the excesses (Zhang and Stephens 2009)."""
        logs = self.largest[self.largest > -np.inf]
        if len(logs) <= SHORTEST_TAIL:
            return np.nan
        # The floor keeps the grid below finite; such a tail is far past any threshold.
        values = np.exp(np.maximum(logs - logs[-1], -300))
        # Ties and rounding would upset the fit, and a tail this flat is light in any case.
        if values[0] > 0.5 or np.count_nonzero(np.diff(logs) > 1e-5) < SHORTEST_TAIL:
            return -np.inf
        excesses = values[values > values[0]] - values[0]
        count, nodes = len(excesses), 30 + int(np.sqrt(len(excesses)))
        spacing = np.sqrt(nodes / (np.arange(nodes) + 0.5)) - 1
        # θ = shape / scale. Given θ, the likeliest shape is the mean of log(1 + θx).
        thetas = spacing / (3 * excesses[count // 4]) - 1 / excesses[-1]
        shapes = np.log1p(thetas[:, None] * excesses).mean(axis=1)
        theta = softmax(count * (np.log(thetas / shapes) - shapes)) @ thetas
        return float(np.log1p(theta * excesses).mean())
