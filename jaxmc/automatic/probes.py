"""What the log density shows of a target's shape, along lines between the chains' positions."""

from collections.abc import Mapping

import jax
import numpy as np
from jax import Array

from jaxmc.automatic.model import Model, floats_in
from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import called_once
from jaxmc.backend.memory import once_in_batches
from jaxmc.backend.pytree import PyTree, is_float, same_structure
from jaxmc.core.function import Function, evaluated
from jaxmc.core.types import Position
from jaxmc.kernels.entries import entries_of
from jaxmc.kernels.space import Space, as_space, by_entry
from jaxmc.particles.population import rows
from jaxmc.results.result import Result

_LINES = 256
_MOST_CUBIC = 0.15

# Halving the spacing divides the sum of fourth differences along a line by 8 if the log density is
# smooth, by 2 at a kink, and by 1 at a jump.
_PIECES, _LEAST_SMOOTHING, _LEAST_ROUGHNESS = 32, 1.4, 2.0

# The search for a peak: in up to this many dimensions, at widths down to 2^−this of the draws'.
_MOST_FOR_PEAK, _HALVINGS = 100, 10
_FEW_DRAWS = 8


def _between(shared: tuple[Function, Space, float], pairs: tuple[Position, Position]) -> PyTree:
    logdensity, space, share = shared

    def of_pair(*pair: Position) -> tuple[Position, Array, Array]:
        free = jax.tree.map(
            lambda x, y: x + share * (y - x) if is_float(x) else x, *map(space.unconstrain, pair)
        )
        position, log_jacobian = space.constrain(free)
        return position, logdensity(position), log_jacobian

    return map_chains(of_pair, *pairs)


def space_of(model: Model) -> Space:
    """The constraints of its floats."""
    declared, entries = by_entry(model.constraints), entries_of(model.example)
    if isinstance(declared, Mapping) and entries is not None:
        declared = {
            k: x for k, x in declared.items() if all(map(is_float, jax.tree.leaves(entries[k])))
        }
    return as_space({} if declared is None else declared)


def _along(
    model: Model, pairs: tuple[Position, Position], share: float
) -> tuple[Position, np.ndarray, np.ndarray]:
    """The positions this `share` of the way along straight lines in free coordinates, their log
    densities, and the log Jacobians."""
    shared = model.logdensity, space_of(model), float(share)
    positions, value, log_jacobian = once_in_batches(_between, shared, pairs)
    return positions, np.asarray(value, float), np.asarray(log_jacobian, float)


def _pairs(positions: Position) -> tuple[Position, Position]:
    picked = np.random.default_rng(0).integers(len(jax.tree.leaves(positions)[0]), size=(2, _LINES))
    return rows(positions, picked[0]), rows(positions, picked[1])


def _profiles(model: Model, positions: Position, pieces: int) -> np.ndarray:
    """The free log density at equal intervals, `(pieces + 1, lines)`."""
    pairs = _pairs(positions)
    return np.array([np.add(*_along(model, pairs, x)[1:]) for x in np.linspace(0, 1, pieces + 1)])


def has_walls(model: Model, positions: Position) -> bool:
    """Whether the density ends, near these positions, at a bound that no constraint declares."""
    _, value, log_jacobian = _along(model, _pairs(positions), -2.0)
    # Far out, any density can overflow. A wall that matters is met again and again.
    return bool(np.mean(np.isfinite(value) | ~np.isfinite(log_jacobian)) < 0.95)


@np.errstate(all="ignore")
def has_jumps(model: Model, positions: Position) -> bool:
    """Whether the log density has steps between these positions, which no gradient shows."""
    values = _profiles(model, positions, _PIECES)
    fine, coarse = (np.abs(np.diff(values[::by], 4, axis=0)).sum(axis=0) for by in (1, 2))
    return bool(np.mean((fine > _LEAST_ROUGHNESS) & (coarse < _LEAST_SMOOTHING * fine)) > 0.25)


@np.errstate(all="ignore")
def is_nearly_normal(model: Model, positions: Position) -> bool:
    """Whether the log density between these positions has far less cubic term than quadratic."""
    values = _profiles(model, positions, 3)
    second, third = (np.abs(np.diff(values, order, axis=0)).mean(axis=0) for order in (2, 3))
    return bool(np.mean(third <= _MOST_CUBIC * second) > 0.8)


def drawn_positions(
    model: Model, result: Result, chains: np.ndarray, steps: np.ndarray
) -> Position | None:
    """These draws, as positions; None if the model records other things than its position."""
    draws = result.draws
    if isinstance(model.example, Mapping):
        draws = {name: draws.get(name) for name in model.example}
    if not same_structure(draws, model.example):
        return None
    return jax.tree.map(lambda x: np.asarray(x)[chains, steps], draws)


@np.errstate(all="ignore")
def unseen_peak(model: Model, result: Result) -> float:
    """A lower bound on the mass of a narrow peak amid the draws, as a ratio to the mass they cover.

    Shrinking draws x by s towards a point gives points y with the importance weights
    s^d·π(y)/π(x). Those that are higher than any draw weigh next to nothing, unless chains missed
    them. The point starts at the draws' median, and moves to the highest y.
    """
    size, limits = floats_in(model), (result._chain_count, result._count)
    picked = np.random.default_rng(0).integers(limits, size=(16 * _LINES, 2))
    if size > _MOST_FOR_PEAK or (draws := drawn_positions(model, result, *picked.T)) is None:
        return 0.0
    top = jax.tree.map(lambda x: np.quantile(x, 0.5, axis=0, method="lower"), draws)
    few = [top, *(rows(draws, row) for row in range(_FEW_DRAWS))]
    try:
        heights = [float(called_once(evaluated)(model.logdensity, position)) for position in few]
    except Exception:  # the median of simplices or matrices may be one that NumPy code refuses
        return 0.0
    # A normal law's log density peaks d/2 above its mean, and has the deviation √(d/2).
    if not heights[0] > np.median(heights[1:]) + size / 2 + np.sqrt(size / 2):
        return 0.0
    draws, most = rows(draws, np.arange(_LINES)), 0.0

    def shrunk(shrinkage: float) -> tuple[Position, np.ndarray]:
        tops = jax.tree.map(lambda x: np.broadcast_to(x, (_LINES, *x.shape)), top)
        positions, *terms = _along(model, (draws, tops), 1 - shrinkage)
        return positions, np.nan_to_num(np.add(*terms), nan=-np.inf, posinf=-np.inf)

    own, height = shrunk(1)[1], shrunk(0)[1].max()
    for shrinkage in 2 ** -np.linspace(1, _HALVINGS, 3 * _HALVINGS):
        positions, values = shrunk(shrinkage)
        weights = np.exp(np.minimum(size * np.log(shrinkage) + values - own, 0))
        most = max(most, np.mean(weights * (values > own.max())))
        if values.max() > height:
            top, height = rows(positions, int(values.argmax())), values.max()
        if np.median(values) > height - size / 10:  # they are narrower than the peak
            break
    return most
