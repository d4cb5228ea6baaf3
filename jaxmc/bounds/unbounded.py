"""Evidence that no constant bounds the weight: a pole, or a tail that keeps rising.

No search reaches infinity. A bounded weight must level off, though, so the test is whether the
log weight gains as much in the last doublings that the arithmetic resolves as in those before.
"""

import numpy as np

from jaxmc.bounds.rays import UNDERFLOW, Rays
from jaxmc.bounds.space import OCTAVES, Logs, Space

# Rises below this are ignored, and a rise that keeps this share of the one before goes on.
_LEAST_RISE, _LASTING = 0.02, 0.6
_OUTWARD = 2.0 ** np.arange(0, OCTAVES + 0.1, 0.5)
_INWARD = 2.0 ** -np.arange(1, OCTAVES - 10, 0.5)


def _keeps_rising(logs: Logs, usable: np.ndarray, floor: float) -> np.ndarray:
    """For each row of log weights at half-octave steps towards a limit: does it diverge?"""
    rows, valid = np.arange(len(usable)), usable & logs.valid
    weight = np.where(valid, logs.weight, 0)
    first = np.argmax(valid, axis=1)
    gained = np.abs(weight - weight[rows, first][:, None])
    trusted = valid & (logs.noise <= floor + _LEAST_RISE * (1 + gained))
    last = trusted.shape[1] - 1 - np.argmax(trusted[:, ::-1], axis=1)
    window = np.maximum((last - first) // 4, 1)
    marks = [(rows, np.maximum(last - back * window, 0)) for back in range(3)]
    end, middle, start = (weight[mark] for mark in marks)
    enough = np.all([trusted[mark] for mark in marks], axis=0) & (last - first >= 4)
    rise = end - middle
    return (
        enough & (rise > _LEAST_RISE + logs.noise[marks[0]]) & (rise > _LASTING * (middle - start))
    )


def _approach(space: Space, limits: Rays) -> tuple[Logs, np.ndarray]:
    """The densities on the way in to each origin, and which of those points floats resolve."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.abs(limits.origins / limits.directions)
    resolution = space.epsilon * np.where(limits.directions != 0, ratios, np.inf).min(axis=1)
    return space.logs(limits.at(_INWARD)), 16 * resolution[:, None] <= _INWARD


def _pole_at(space: Space, limits: Rays, floor: float) -> str | None:
    for ray in np.flatnonzero(_keeps_rising(*_approach(space, limits), floor))[:1]:
        return f"the weight π/g has a pole near {space.show(limits.origins[ray])}"
    return None


def _along(space: Space, rays: Rays, floor: float) -> str | None:
    """Follow each ray to where the densities end, or the arithmetic does."""
    logs, home = space.logs(rays.at(_OUTWARD)), space.logs(space.base)
    distances = np.concatenate([[0], _OUTWARD, [2 * _OUTWARD[-1]]])
    reached = np.max(logs.valid * np.arange(1, len(_OUTWARD) + 1), axis=1)
    ends = rays.edges(space, distances[reached], distances[reached + 1])
    limits = Rays(rays.at(ends[:, None])[:, 0], -rays.directions)
    if pole := _pole_at(space, limits, floor):
        return pole

    (near, resolved), edge = _approach(space, limits), space.logs(limits.origins)
    before = np.arange(len(ends)), np.maximum(resolved.sum(axis=1) - 12, 0)
    with np.errstate(invalid="ignore"):
        drop = np.maximum(home.target - edge.target, home.proposal - edge.proposal)
        change = np.abs([near.target[before] - edge.target, near.proposal[before] - edge.proposal])
        underflow = (drop > UNDERFLOW) & (change.max(axis=0) < 0.01 * drop)
    outside = np.maximum(space.low - limits.origins, limits.origins - space.high)
    endless = underflow | np.any(outside > 0.4 * space.reach, axis=1) | (ends > 2.0**30)
    for ray in np.flatnonzero(_keeps_rising(logs, endless[:, None], floor))[:1]:
        towards = rays.at(np.minimum(ends, 1000)[:, None])[ray, 0]
        return (
            f"the weight π/g grows without limit towards {space.show(towards)} and beyond, so the "
            "proposal's tail is too light"
        )
    return None


def find_divergence(space: Space, summit: np.ndarray) -> str | None:
    """Say where the weight is unbounded, looking around the best point found and the bulk."""
    floor = float(space.logs(space.base).noise)
    if pole := _pole_at(space, Rays.of(summit, space.star(summit - space.base)), floor):
        return pole
    central = Rays.of(space.base, space.star(summit - space.base))
    # One coordinate may have run off while the others sit on a narrow ridge.
    axes = space.axes()
    moves = space.directions(np.diag(summit - space.base)[axes])
    lengths = np.abs(summit - space.base)[axes] / space.scale[axes]
    origins = summit - lengths[:, None] * moves
    rays = Rays(np.vstack([central.origins, origins]), np.vstack([central.directions, moves]))
    return _along(space, rays.only(np.abs(rays.directions).max(axis=1) > 0), floor)
