"""The uniform bound on the independence sampler (Mengersen and Tweedie 1996), found and tested."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import ndtri

from jaxmc import random
from jaxmc.backend.calls import one_call
from jaxmc.backend.compiling import compiled
from jaxmc.backend.memory import check_room
from jaxmc.backend.pytree import is_float, size_of, under_trace
from jaxmc.bounds.ascent import Summit, find_summit
from jaxmc.bounds.measure import measure_distance, stationary_acceptance
from jaxmc.bounds.proposal import find_mismatch, find_missed_support, missed_support
from jaxmc.bounds.report import IndependenceReport, geometric_bound
from jaxmc.bounds.space import Space
from jaxmc.bounds.unbounded import find_divergence
from jaxmc.bounds.weights import Proposals, as_rows, draw_proposals
from jaxmc.core.checks import (
    SamplingWarning,
    check_count,
    check_fraction,
    check_scalar,
    check_values,
)
from jaxmc.core.estimate import Estimate
from jaxmc.core.position import Position, as_position
from jaxmc.core.types import Key, LogDensity
from jaxmc.kernels.independence import Independence, independence
from jaxmc.random.bits import check_key

_MOST_STEPS = 100_000
_MOST_COORDINATES = 1000
_FEWEST_EFFECTIVE_POINTS = 100
_LARGEST_LOG = 700


class Supremum(NamedTuple):
    """The largest log weight found, how much of it may be rounding, and any sign of no limit."""

    log_weight: float
    rounding: float
    position: Position
    unbounded: str | None


@compiled
def _prepare(key: Key, kernel: Independence, start: Position) -> tuple[Any, Array, Array]:
    return kernel.init(start), *random.split(key)


def _like_draws(key: Key, kernel: Independence, start: Position) -> Position:
    """`start` in the types of the proposal's draws, so that `0` can mean `0.0`."""
    start, drawn = as_position(start), jax.eval_shape(lambda: as_position(kernel.draw(key)))
    given, wanted = (jax.tree.map(lambda x: list(x.shape), each) for each in (start, drawn))
    if given != wanted:
        raise ValueError(f"start has the shape {given}, but draw returns the shape {wanted}.")

    def convert(leaf: Any, like: Position) -> Any:
        converted = np.asarray(leaf).astype(like.dtype)
        if not is_float(like) and np.any(converted != np.asarray(leaf)):
            raise ValueError(f"start has the value {leaf}, but draw returns {like.dtype}.")
        return converted

    return jax.tree.map(convert, start, drawn)


def _supremum(space: Space, proposals: Proposals, first: Position, search: bool) -> Supremum:
    start = as_rows(jax.tree.map(lambda x: x[None], first.position)).astype(float)
    known = np.concatenate([proposals.heaviest, start])
    summit, unbounded = Summit(known[np.argmax(space.logs(known).assured)], 0.0), None
    if not first.logproposal > -np.inf:
        unbounded = missed_support(f"the start, {space.show(start[0])}")
    elif search:
        summit = find_summit(space, np.concatenate([summit.point[None], known]), proposals.typical)
        unbounded = find_missed_support(space, proposals.typical[:1024])
        unbounded = unbounded or find_divergence(space, summit.point)
    logs = space.logs(summit.point)
    if summit.late_gain > 1 or logs.assured - proposals.log_mean.value > _LARGEST_LOG:
        unbounded = unbounded or f"the weight π/g is still growing at {space.show(summit.point)}"
    position = jax.tree.map(lambda x: x[0], space.positions(summit.point[None]))
    return Supremum(float(logs.weight), float(logs.noise) + summit.late_gain, position, unbounded)


def _doubts(space: Space, proposals: Proposals) -> list[str]:
    """Reasons why the check itself cannot be trusted."""
    doubts, size = [], abs(float(space.logs(space.base).target))
    if space.logs(space.base).noise > 1:
        doubts.append(
            f"rounding swamps the weights, since the log densities are near {size:.1g} in size. "
            'Subtract their constants, or use jax.config.update("jax_enable_x64", True)'
        )
    if proposals.ess < _FEWEST_EFFECTIVE_POINTS:
        doubts.append(
            f"the {proposals.count:,} proposals are worth only {proposals.ess:.1f} draws from the "
            "target, too few to estimate C or the distance. Raise points=, or use a closer proposal"
        )
    return doubts


@one_call()
def check_independence(
    key: Key,
    logdensity: LogDensity,
    draw: Callable[[Array], Position],
    logproposal: Callable[[Position], Any],
    start: Position,
    steps: int = 20,
    chains: int = 100_000,
    *,
    constant: float | None = None,
    points: int | None = None,
    search: bool = True,
    error_rate: float = 1e-3,
) -> IndependenceReport:
    """Find C = sup π/g, and test the bound (1 − 1/C)ⁿ against chains run from `start`.

    If π ≤ C·g for the normalised densities, the independence sampler is within (1 − 1/C)ⁿ of π
    after n steps from any start, in the total variation sup_A |P(A) − π(A)|. C is estimated as
    the largest weight that a search finds over the mean weight of many proposals. A weight that
    is unbounded, or support that the proposal misses, gives an infinite `constant`.

    Args:
        key: a JAX key.
        logdensity: log π up to a constant, `-inf` outside the support.
        draw: `key -> position`, one draw from g.
        logproposal: log g up to a constant.
        start: the position from which the distance is measured.
        steps: the last step at which it is measured.
        chains: how many chains measure it. The noise floor falls as 1/√chains.
        constant: a C that you have proved, for the normalised densities. It is tested too.
        points: how many proposals to weigh; by default from 2²⁰ to 2²³, as the weights need.
        search: whether to look beyond the draws. Turn it off if positions obey a nonlinear
            constraint that `logdensity` does not enforce.
        error_rate: about the chance that a true bound is declared false.

    Returns:
        A report with the `constant`, the `bound` and the measured `distance` at each step, and
        whether the bound `holds`.

    Reference:
        Mengersen and Tweedie (1996).

    >>> import jax, jaxmc
    >>> report = jaxmc.bounds.check_independence(
    ...     jax.random.key(0), lambda x: -x**2 / 2,
    ...     lambda key: 2 * jaxmc.random.normal(key), lambda x: -x**2 / 8, 0.0, steps=3)
    >>> print(report.holds, round(report.constant, 1), report.distance[:3].round(2))
    True 2.0 [1.   0.5  0.25]
    """
    check_key(key)
    kernel: Any = independence(logdensity, draw, logproposal)
    steps, chains = check_count("steps", steps, 0, _MOST_STEPS), check_count("chains", chains)
    points = None if points is None else check_count("points", points, 1000, 2**26)
    error_rate = float(check_fraction("error_rate", error_rate))
    if constant is not None:
        accepted = "finite and at least 1, as it compares normalised densities"
        checked = check_values("constant", constant, accepted, lambda c: (c >= 1) & (c < np.inf))
        constant = float(check_scalar("constant", checked))
    if under_trace(key, kernel, start):
        raise TypeError("check_independence returns a report, so call it outside jit and vmap.")
    start = _like_draws(key, kernel, start)
    if (size := sum(np.size(leaf) for leaf in jax.tree.leaves(start))) > _MOST_COORDINATES:
        raise ValueError(f"start has {size:,} numbers, and the limit is {_MOST_COORDINATES:,}.")
    check_room(chains * (4 * size_of(start) + 64), f"{chains:,} chains", "Lower chains=.")
    first, draw_key, run_key = _prepare(key, kernel, start)
    if not np.isfinite(first.logdensity):
        raise ValueError(f"logdensity is {first.logdensity} at start. Start where it is finite.")

    proposals = draw_proposals(draw_key, kernel, start, points)
    space = Space(kernel, start, proposals)
    peak, mean = _supremum(space, proposals, first, search), proposals.log_mean
    distance, noise = measure_distance(
        run_key, kernel, first, proposals, steps, chains, error_rate / 3
    )

    found = np.inf if peak.unbounded else float(np.exp(max(peak.log_weight - mean.value, 0)))
    slack = float(np.exp(min(peak.rounding - ndtri(error_rate / 3) * mean.error, _LARGEST_LOG)))
    problems = [peak.unbounded] if peak.unbounded else []
    if not peak.unbounded:
        if search and (mismatch := find_mismatch(space, proposals.typical)):
            problems.append(mismatch)
        if constant is not None and found > constant * slack:
            where = space.show(as_rows(jax.tree.map(lambda x: x[None], peak.position))[0])
            problems.append(f"π/g is {found:.4g} at {where}, above constant={constant:g}")
        allowed = geometric_bound(constant or found * slack, steps)
        if np.any(excess := distance > allowed + noise + 1e-9):
            step = np.argmax(excess)
            problems.append(
                f"the distance at step {step} is {distance[step]:.4f}, above the bound "
                f"{allowed[step]:.4f} by more than the noise {noise[step]:.4f}"
            )
        for doubt in _doubts(space, proposals):
            warnings.warn(f"The check is inconclusive: {doubt}.", SamplingWarning, stacklevel=3)
            problems.append(doubt)
    return IndependenceReport(
        constant=constant or found,
        given=constant is not None,
        estimated_constant=Estimate(found, np.nan if peak.unbounded else found * mean.error),
        worst_start=peak.position,
        log_normaliser=mean,
        acceptance=stationary_acceptance(proposals),
        bound=geometric_bound(constant or found, steps),
        distance=distance,
        noise_floor=noise,
        warnings=tuple(problems),
    )
