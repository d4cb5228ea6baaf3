"""Tell modes of negligible mass from those that may matter: the chains' own, and those that lie
under the rest of the prior."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from jaxmc import random
from jaxmc.adaptation.rescue import NEGLIGIBLE
from jaxmc.automatic.model import Model, floats_in, spread_out
from jaxmc.backend.compiling import called_once
from jaxmc.backend.pytree import is_float, rows
from jaxmc.core.types import Key, Position
from jaxmc.geometry.paths import is_apart
from jaxmc.kernels.transport import Map
from jaxmc.particles.population import joined
from jaxmc.probes.basins import CALLS, Basins
from jaxmc.probes.density import Probe
from jaxmc.results.per_draw import prior_draws
from jaxmc.results.positions import draws_like
from jaxmc.results.result import Result
from jaxmc.sampling.initialise import HalfAt, is_start_function, spare_starts

_MOST_DIMENSIONS, _MOST_CHAINS = 100, 256
_DRAWS, _PROPOSALS = 64, 512

# How much wider than it looks a coordinate may be, if its chain has crossed it many times.
_WIDER, _MOST_AUTOCORRELATION = 1.5, 0.5

# Among this many draws of the prior, of those that are far from the chains, half of the climbs
# start at the highest and half at any.
_PRIOR_DRAWS, _CLIMBS, _MOST_NUMBERS = 1024, 16, 2**22


class NoPrior(Exception):
    """The prior cannot be drawn from, for the reason given."""


class Modes(NamedTuple):
    """Which chains are in a `minor` mode, and a lower bound on the log mass of the best one."""

    minor: np.ndarray
    log_mass: float


def _least_log_mass(probe: Probe, draws: np.ndarray) -> float:
    """By importance sampling from a normal law like the `draws`, which errs low."""
    count, size = draws.shape
    covariance = np.atleast_2d(np.cov(draws.T))
    root = np.linalg.cholesky(covariance + size / count * np.diag(np.diag(covariance) + 1e-300))
    noise = np.random.default_rng(0).normal(size=(_PROPOSALS, size))
    values = probe.values(draws.mean(axis=0) + noise @ root.T, 0)
    proposal = -0.5 * np.sum(noise**2 + np.log(2 * np.pi), axis=1) - np.log(np.diag(root)).sum()
    return float(logsumexp(values - proposal) - np.log(_PROPOSALS))


@np.errstate(all="ignore")
def weigh_modes(model: Model, result: Result) -> Modes | None:
    """The chains' modes, if some are minor.

    A mode's log mass is its mean log density plus its entropy, and no law has more entropy than
    independent normals with the same deviations. That bounds the mode of a chain that has mixed.
    One that has not shows too little of its mode, which its curvature must then confirm as minor.
    """
    chains, count = result.shape
    small = floats_in(model) <= _MOST_DIMENSIONS and chains <= _MOST_CHAINS
    if not small or count < _DRAWS or not all(map(is_float, jax.tree.leaves(model.example))):
        return None
    if (draws := draws_like(result, model.example)) is None:
        return None
    steps = np.linspace(0, count - 1, _DRAWS).astype(int)
    picked = np.repeat(np.arange(chains), _DRAWS), np.tile(steps, chains)
    probe = Probe(model.density, rows(draws, picked), CALLS)
    owners: np.ndarray = np.arange(chains * _DRAWS)
    if not np.isfinite(probe.points).all():
        return None
    values = probe.values(probe.points, owners).reshape(chains, -1)
    points, owners = probe.points.reshape(chains, _DRAWS, -1), owners.reshape(chains, -1)
    heights = np.maximum(*(half.mean(axis=1) for half in np.split(values, 2, axis=1)))
    deviations, best = points.std(axis=1), np.argmax(heights)
    least = _least_log_mass(probe, points[best])
    most = heights + np.log(np.sqrt(2 * np.pi * np.e) * _WIDER * deviations).sum(axis=1)
    minor = most < least - NEGLIGIBLE
    jumps = np.mean(np.diff(points, axis=1) ** 2, axis=1)
    has_mixed = np.all(jumps > 2 * (1 - _MOST_AUTOCORRELATION) * deviations**2, axis=1)
    if minor[best]:
        return None
    if (doubtful := minor & ~has_mixed).any():
        minor[doubtful] = Basins(probe, owners[best]).are_negligible(owners[doubtful, -1])
    return Modes(minor, least) if minor.any() else None


def _count(model: Model, most: int) -> int:
    return int(np.clip(_MOST_NUMBERS // floats_in(model), _CLIMBS, most))


def from_prior(key: Key, model: Model) -> Position | None:
    """Many draws of its prior, if it is a model from another library."""
    if model.target is None or not floats_in(model):
        return None
    try:
        key = called_once(random.split)(key)[1]
        return prior_draws(model.target.draw_prior, key, (_count(model, _PRIOR_DRAWS),))
    except (ValueError, NotImplementedError) as refusal:
        raise NoPrior(str(refusal).partition(". ")[0] or "a site has no sampler") from refusal


def from_starts(key: Key, model: Model, most: int = _PRIOR_DRAWS) -> Position | None:
    """Many more starts, unless the user gave each chain its own."""
    draw = spread_out(model, 1)
    draw = draw.draw if isinstance(draw, HalfAt) else draw
    if not is_start_function(draw) or not floats_in(model):
        return None
    return spare_starts(key, draw, _count(model, most))


def _are_far(points: np.ndarray, first: int) -> np.ndarray:
    """For each point after the `first` few, whether it is well beyond those."""
    standard = (points - points[:first].mean(axis=0)) / points[:first].std(axis=0)
    radii = np.sum(np.nan_to_num(standard) ** 2, axis=1)
    return radii[first:] > 2 * radii[:first].max()


@np.errstate(all="ignore")
def have_returned(model: Model, healthy: Position, positions: Position) -> bool:
    """Whether all `positions` are among the `healthy` ones, by their distances and log densities.

    Chains that soon leave a place also enter it often, if it holds any mass. So it was not missed.
    """
    first, probe = (
        len(jax.tree.leaves(healthy)[0]),
        Probe(model.density, joined(healthy, positions)),
    )
    usual, values = np.split(probe.values(probe.points, np.arange(len(probe.points))), [first])
    are_usual = abs(values - np.median(usual)) < np.ptp(usual)
    return bool(np.all(are_usual & ~_are_far(probe.points, first)))


@np.errstate(all="ignore")
def unvisited_modes(
    model: Model, healthy: Position, drawn: Position, transport: Map | None
) -> Position | None:
    """Positions that climbs from some of the `drawn` ones reach, in modes that may matter and hold
    none of the `healthy` ones.

    Chains that began at the prior's own draws would spend their warmup on the way from its tails.
    """
    count = len(jax.tree.leaves(drawn)[0])
    drawn = jax.tree.map(lambda x, like: x.astype(like.dtype), drawn, healthy)
    first = len(jax.tree.leaves(healthy)[0])
    probe, owners = Probe(model.density, joined(healthy, drawn), CALLS), first + np.arange(count)
    basins = Basins(probe, np.arange(first))
    values = basins.values(probe.points[owners], owners)
    wanted = (values > -np.inf) & _are_far(probe.points, first)
    owners, values = owners[wanted], values[wanted]
    starts = np.union1d(owners[np.argsort(-values)[: _CLIMBS // 2]], owners[: _CLIMBS // 2])
    if not len(starts):
        return None
    owners, points = basins.other_modes(starts)
    if transport is not None:
        apart = [
            is_apart(probe, transport, x, probe.points[0], i)
            for x, i in zip(points, owners.tolist(), strict=True)
        ]
        owners, points = owners[apart], points[apart]
    return probe.positions(points, owners) if len(owners) else None
