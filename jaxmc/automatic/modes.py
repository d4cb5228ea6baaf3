"""Tell the chains that have settled in a mode of negligible mass from those that may matter."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from jaxmc.adaptation.rescue import NEGLIGIBLE
from jaxmc.automatic.model import Model, floats_in
from jaxmc.automatic.probes import drawn_positions, space_of
from jaxmc.backend.batching import map_chains
from jaxmc.backend.memory import once_in_batches
from jaxmc.backend.pytree import PyTree, is_float
from jaxmc.core.position import from_vector, to_vector
from jaxmc.core.types import Position
from jaxmc.kernels.space import FreeDensity
from jaxmc.results.result import Result

_MOST_DIMENSIONS, _MOST_CHAINS = 100, 256
_DRAWS, _PROPOSALS = 64, 512

# How much wider than it looks a coordinate may be: any, and one that its chain has not explored.
_WIDER, _WIDER_IF_UNEXPLORED = 1.5, 10.0


class Modes(NamedTuple):
    """Which chains are in a `minor` mode, and a lower bound on the log mass of the best one."""

    minor: np.ndarray
    log_mass: float


def _as_vectors(density: FreeDensity, positions: Position) -> PyTree:
    def of_one(position: Position) -> PyTree:
        free = density.space.unconstrain(position)
        return to_vector(free), density(free)

    return map_chains(of_one, positions)


def _at_vectors(shared: tuple[FreeDensity, Position], vectors: jax.Array) -> jax.Array:
    density, example = shared
    like = density.space.unconstrain(example)
    return map_chains(lambda vector: density(from_vector(vector, like)), vectors)


def _least_log_mass(density: FreeDensity, example: Position, draws: np.ndarray) -> float:
    """By importance sampling from a normal law like the `draws`, which errs low."""
    count, size = draws.shape
    covariance = np.atleast_2d(np.cov(draws.T))
    root = np.linalg.cholesky(covariance + size / count * np.diag(np.diag(covariance) + 1e-300))
    noise = np.random.default_rng(0).normal(size=(_PROPOSALS, size))
    vectors = (draws.mean(axis=0) + noise @ root.T).astype(draws.dtype)
    values = np.asarray(once_in_batches(_at_vectors, (density, example), vectors), float)
    proposal = -0.5 * np.sum(noise**2 + np.log(2 * np.pi), axis=1) - np.log(np.diag(root)).sum()
    return float(logsumexp(np.nan_to_num(values - proposal, nan=-np.inf)) - np.log(_PROPOSALS))


@np.errstate(all="ignore")
def weigh_modes(model: Model, result: Result) -> Modes | None:
    """The chains' modes, if some are minor.

    A mode's log mass is its mean log density plus its entropy, and no law has more entropy than
    independent normals with the same deviations. That bounds each chain's mode from above.
    """
    chains, count = result._chain_count, result._count
    small = floats_in(model) <= _MOST_DIMENSIONS and chains <= _MOST_CHAINS
    if not small or count < _DRAWS or not all(map(is_float, jax.tree.leaves(model.example))):
        return None
    steps = np.linspace(0, count - 1, _DRAWS).astype(int)
    picked = np.repeat(np.arange(chains), _DRAWS), np.tile(steps, chains)
    if (positions := drawn_positions(model, result, *picked)) is None:
        return None
    density = FreeDensity(logdensity=model.logdensity, space=space_of(model))
    vectors, values = map(np.asarray, once_in_batches(_as_vectors, density, positions))
    if not np.isfinite(vectors).all():
        return None
    vectors, values = vectors.reshape(chains, _DRAWS, -1), values.reshape(chains, -1).astype(float)
    heights = np.maximum(*(half.mean(axis=1) for half in np.split(values, 2, axis=1)))
    deviations, best = vectors.std(axis=1), np.argmax(heights)
    least = _least_log_mass(density, model.example, vectors[best])

    # A chain that has crossed its mode many times has much the same mean in both of its halves.
    earlier, later = (half.mean(axis=1) for half in np.split(vectors, 2, axis=1))
    explored = np.abs(later - earlier) < deviations
    guessed = _WIDER_IF_UNEXPLORED * np.maximum(deviations, deviations[best])
    widths = np.where(explored, _WIDER * deviations, guessed)
    most = heights + np.log(np.sqrt(2 * np.pi * np.e) * widths).sum(axis=1)
    minor = most < least - NEGLIGIBLE
    return Modes(minor, least) if minor.any() and not minor[best] else None
