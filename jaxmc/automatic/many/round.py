"""One round of `fit_many` for one data set: starts, a warmup, draws, and a screen of the density.

Climbs from many starts look for modes, and the chains begin at the few that end furthest apart.
"""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmc import random
from jaxmc.automatic.many.chains import Effort, drawn, warmed_up
from jaxmc.automatic.many.climbs import climbed
from jaxmc.automatic.model import Model, spread_out
from jaxmc.backend.pytree import PyTree
from jaxmc.core.function import Function, hold
from jaxmc.core.kernel import Events, Kernel, Tree
from jaxmc.core.position import from_vector, to_vector
from jaxmc.core.tunables import values_of
from jaxmc.core.types import KernelState, Key, Position
from jaxmc.datasets.store import CHAINS
from jaxmc.probes import funnels, peaks, rounding
from jaxmc.results.statistics import apart
from jaxmc.sampling.initialise import chain_start

_CLIMBS, _FROM_PRIOR = 16, 4
_SCREENED = 32  # draws
_WIDER, _HARMLESS = 2.0 ** np.arange(3, 11), 0.01  # factors of width, and a share of the mass
_FIRST_STEP_SIZE = 0.5

# A climb counts for nothing if its Laplace approximation has less mass than the best one's by this
# many nats, and by one more for each dimension.
_FAR_BELOW = 25


class Learned(NamedTuple):
    """What a round leaves to the next: the tuned `values`, and the chains' `positions`."""

    values: Tree
    positions: Position


class Sampled(NamedTuple):
    """If the density `is_doubtful` it needs the checks of `fit`, and
    if it `is_hard` it needs the remedies."""

    learned: Learned
    events: Events
    draws: PyTree
    statistics: Array
    is_valid: Array
    is_doubtful: Array
    is_hard: Array


def _row(positions: Position, index: Array | int) -> Position:
    return jax.tree.map(lambda x: x[index], positions)


def _starts(key: Key, model: Model) -> Position:
    numbers, init = np.arange(_CLIMBS, dtype=np.uint32), spread_out(model, 2)
    starts = jax.vmap(lambda number: chain_start(key, init, number))(numbers)
    if (target := model.target) is not None:
        with contextlib.suppress(ValueError, NotImplementedError):  # the prior has no sampler
            prior = jax.vmap(target.draw_prior)(random.split(key, _FROM_PRIOR))
            starts = jax.tree.map(lambda x, new: x.at[-_FROM_PRIOR:].set(new), starts, prior)
    return starts


def _from_climbs(key: Key, model: Model, kernel: Kernel) -> tuple[Learned, Array]:
    """Also whether any start had a density."""
    density, space, keys = model.density, model.density.space, random.split(key)
    free = jax.vmap(lambda x: space.unconstrain(space.prepare(x)))(_starts(keys[0], model))
    like = _row(free, 0)
    ends = climbed(key, lambda x: density(from_vector(x, like)), jax.vmap(to_vector)(free))
    roots, size = jnp.linalg.cholesky(ends.covariance), ends.point.shape[1]
    masses = ends.height + jnp.log(jnp.sum(roots * np.eye(size), axis=2)).sum(axis=1)
    masses = jnp.where(masses < jnp.inf, masses, -jnp.inf)
    best = jnp.argmax(masses)
    factor, counts = roots[best], masses > masses.max() - _FAR_BELOW - size
    whitened = ends.point / jnp.linalg.norm(factor, axis=1)

    def furthest(nearest: Array, _: None) -> tuple[Array, Array]:
        chosen = jnp.argmax(nearest)
        return jnp.fmin(nearest, abs(whitened - whitened[chosen]).max(axis=1)), chosen

    first = jnp.where(counts, jnp.finfo(masses.dtype).max, -1.0).at[best].set(jnp.inf)
    chosen = jax.lax.scan(furthest, first, length=CHAINS)[1]
    noise = random.normal(keys[1], (CHAINS, 1, size), factor.dtype)
    points = ends.point[chosen] + jnp.sum(factor * noise, axis=2) / 2
    positions = jax.vmap(lambda x: space.constrain(from_vector(x, like))[0])(points)
    values = values_of(kernel.tunables(_row(positions, 0)))
    values |= {"factor": factor, "scale": values["scale"] * 0 + _FIRST_STEP_SIZE}
    return Learned(values, positions), counts.any()


def _screened(model: Model, like: Position, points: Array, heights: Array) -> tuple[Array, Array]:
    """The first test of each of `jaxmc.probes`, from the draws as vectors of free positions `like`
    this, and their log densities."""
    density, space, sizes = (
        model.density,
        model.density.space,
        [x.size for x in jax.tree.leaves(like)],
    )
    points = points.reshape(-1, points.shape[-1])
    centre, points = points.mean(axis=0), points[:: len(points) // _SCREENED][:_SCREENED]
    # Draws are shrunk to their centre, in each entry and in all, and then spread out from it.
    subsets = np.repeat(np.eye(len(sizes), dtype=bool), sizes, axis=1)
    subsets = np.unique(np.vstack([subsets, subsets.any(axis=0)]), axis=0)
    factors = np.vstack([np.ones_like(subsets[0]), ~subsets, np.outer(_WIDER, subsets[-1] | True)])

    def values_at(factor: Array) -> Array:
        moved = centre + factor * (points - centre)
        return jax.vmap(lambda x: density(from_vector(x, like)))(moved)

    own, shrunk, spread = jnp.split(
        jax.lax.map(values_at, jnp.asarray(factors, points.dtype)), [1, 1 + len(subsets)]
    )
    are_high = shrunk - own > peaks.usual_gain(subsets.sum(axis=1))[:, None]
    is_doubtful = jnp.any(jnp.sum(are_high, axis=1) > _SCREENED // 2)
    # Climbs end at a narrow peak, and would miss the mass of a broad one that it stands on.
    have_mass = spread - own + len(centre) * np.log(_WIDER)[:, None] > np.log(_HARMLESS)
    is_hard = jnp.any(jnp.sum(have_mass, axis=1) > _SCREENED // 2)
    is_doubtful |= _SCREENED * jnp.finfo(heights.dtype).eps * abs(heights[0, 0]) > rounding.HARMFUL

    def comes_back(point: Array) -> Array:
        natural = space.constrain(from_vector(point, like))[0]
        return jnp.all(abs(to_vector(space.unconstrain(natural)) - point) < 0.5)

    if space.names:  # far beyond the draws, no value may round onto a bound
        is_doubtful |= ~jax.vmap(comes_back)(centre + np.c_[[-8, 8]] * points.std(axis=0)).all()
    if (size := len(centre)) < funnels.FEWEST_DIMENSIONS:
        return is_doubtful, is_hard
    variance = heights.var()
    return is_doubtful | (variance > funnels.suspicious(size)), is_hard | (
        variance > funnels.telling(size)
    )


def _free(state: KernelState) -> KernelState:
    return getattr(state, "inner", state)


def _with_point(record: Function | None, state: KernelState) -> tuple[PyTree, Array, Array]:
    draw = state.position if record is None else record(state)
    return draw, to_vector(_free(state).position), _free(state).logdensity


def one_round(
    key: Key,
    model: Model,
    kernel: Kernel,
    draws: int,
    effort: Effort,
    learned: Learned,
    is_first: Array,
) -> Sampled:
    """Unless it `is_first`, it goes on from what was `learned`."""
    keys, recording = random.split(key, 3), model.recording
    (values, starts), is_valid = jax.lax.cond(
        is_first, lambda: _from_climbs(keys[0], model, kernel), lambda: (learned, jnp.asarray(True))
    )
    values, starts = warmed_up(keys[1], kernel.tuned(values), starts, effort)
    recording = recording.replace(function=hold(Partial(_with_point, recording.function)))
    states, events, kept = drawn(
        keys[2], kernel.tuned(values), recording, starts, draws, effort.thin
    )
    (kept, *seen), statistics = apart(kept)
    flags = _screened(model, _row(_free(states).position, 0), *seen)
    return Sampled(Learned(values, states.position), events, kept, statistics, is_valid, *flags)
