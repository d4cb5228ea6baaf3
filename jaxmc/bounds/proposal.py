"""Faults of the proposal itself: support that it misses, or a density that is not its own."""

import numpy as np

from jaxmc.bounds.rays import UNDERFLOW, Rays
from jaxmc.bounds.space import Space

_BASES = 8
_MISMATCH_STEPS = 40
# By Hoeffding's inequality, fair signs stray this many deviations less than once in 10⁷.
_MISMATCH_DEVIATIONS = 6


def _missed_on_rays(space: Space, rays: Rays) -> np.ndarray:
    distances = 2.0 ** np.arange(-4, 20, 0.25)
    logs = space.logs(rays.at(distances))
    # A second point just beyond rules out an edge on which the two formulas merely disagree.
    missed = logs.missed & space.logs(rays.at(1.001 * distances)).missed
    if not (chosen := missed.any(axis=1)).any():
        return np.empty((0, space.size))
    rays, found = rays.only(chosen), distances[np.argmax(missed[chosen], axis=1)]
    edge = space.logs(rays.at(rays.edges(space, 0 * found, found)[:, None])[:, 0])
    abrupt = space.logs(rays.origins).proposal - edge.proposal < UNDERFLOW
    return rays.at(found[:, None])[abrupt, 0]


def _missed_past_the_draws(space: Space, bases: np.ndarray) -> np.ndarray:
    """Points just outside the range of the draws, at which the proposal has not begun to decay.

    This also catches a `logproposal` that is a constant, or any formula that ignores its support.
    """
    here, found = space.logs(bases).proposal[:, None], []
    free = ~np.isin(np.arange(space.size), list(space.levels))
    if space.projector is not None:
        free &= space.projector.diagonal() > 0.999
    for face in (space.low - space.margin, space.high + space.margin):
        points = np.stack([space.with_each(base, face) for base in bases])
        logs = space.logs(points)
        level = np.isfinite(logs.target) & ~(logs.proposal < here)
        found.append(points[0][level.all(axis=0) & free])
    return np.concatenate(found)


def find_missed_support(space: Space, typical: np.ndarray) -> str | None:
    """Name a point where the target is positive and the proposal never goes."""
    bases = np.vstack([space.base, typical[space.logs(typical).valid]])
    found = [_missed_past_the_draws(space, bases[: 4 * _BASES])]
    found += [_missed_on_rays(space, Rays.of(base, space.star())) for base in bases[:_BASES]]
    for point in np.concatenate(found)[:1]:
        return missed_support(space.show(point))
    return None


def missed_support(where: str) -> str:
    return f"the proposal misses part of the target's support, such as {where}"


def find_mismatch(space: Space, typical: np.ndarray) -> str | None:
    """Do Metropolis steps aimed at `logproposal` shift the draws? True ones would keep their law.

    Steps are differences of other draws, which keep to the proposal's scales and constraints.
    """
    if space.projector is not None and space.discrete.any():
        return None
    others, points = np.array_split(typical, [len(typical) // 4])
    before = now = space.logs(points).proposal
    for step in range(_MISMATCH_STEPS):
        first, second = others[space.generator.integers(len(others), size=(2, len(points)))]
        moves = (first - second) * np.where(space.discrete, 1, space.size**-0.5)
        if step % 2 and space.projector is None:
            moves *= np.arange(space.size) == step // 2 % space.size
        tried = points + moves
        proposed = space.logs(tried).proposal
        allowed = (space.low <= tried) & (tried <= space.high) & (space.snapped(tried) == tried)
        with np.errstate(invalid="ignore"):
            taken = proposed - now > -space.generator.exponential(size=len(points))
        taken &= allowed.all(axis=1) & np.isfinite(proposed)
        points, now = np.where(taken[:, None], tried, points), np.where(taken, proposed, now)
    # The steps are reversible, so a rise is as likely as a fall.
    rises, falls = np.count_nonzero(now > before), np.count_nonzero(now < before)
    if abs(rises - falls) <= _MISMATCH_DEVIATIONS * np.sqrt(rises + falls):
        return None
    return "logproposal is not the density of draw, so the chain has another target than logdensity"
