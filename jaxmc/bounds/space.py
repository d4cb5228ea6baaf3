"""Where a search may go, and the two log densities there. Points are rows of coordinates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import compiled
from jaxmc.backend.pytree import is_float
from jaxmc.bounds.weights import Proposals
from jaxmc.core.position import Position, show_chain, vector_type
from jaxmc.kernels.independence import Independence

# Searches reach from 2⁻⁵⁰ to 2⁵⁰ times the proposal's spread.
OCTAVES = 50
# A log density is taken to be good to this many units in its last place.
ROUNDINGS = 4
_BATCH = 1024
_MOST_AXES = 32
_FEW_VALUES = 64
# Integers stay small enough that their squares do not wrap around.
_INTEGER_REACH = 1000


class Logs(NamedTuple):
    """`weight` is log π − log g, or −inf where either is not finite; `noise` is its rounding."""

    target: np.ndarray
    proposal: np.ndarray
    weight: np.ndarray
    noise: np.ndarray

    @property
    def valid(self) -> np.ndarray:
        return self.weight > -np.inf

    @property
    def assured(self) -> np.ndarray:
        """What a search maximises. Far out, the weight itself is mostly rounding."""
        return self.weight - self.noise

    @property
    def missed(self) -> np.ndarray:
        return np.isfinite(self.target) & ~(self.proposal > -np.inf)


@compiled
def _logs(kernel: Independence, positions: Position) -> tuple[Array, Array]:
    states = map_chains(kernel.start, positions)
    return states.logdensity, states.logproposal


class Space:
    """The proposal's draws show which values make sense, since few formulas guard against all.

    A search keeps to the draws' linear constraints (a simplex) and to discrete values. It passes
    the range of the draws unless the target's formula fails to decay there, as an index past the
    end of a table does.
    """

    def __init__(self, kernel: Independence, like: Position, proposals: Proposals) -> None:
        self.kernel, self.like, sample = kernel, like, proposals.typical
        self.low, self.high, self.size = proposals.low, proposals.high, sample.shape[1]
        self.generator = np.random.default_rng(0)
        values = [np.unique(column) for column in sample.T]
        floats = np.concatenate([np.full(x.size, is_float(x)) for x in jax.tree.leaves(like)])
        self.epsilon = float(jnp.finfo(vector_type(like)).eps)
        whole = np.all(sample == np.round(sample), axis=0)
        few = np.array([len(each) <= min(_FEW_VALUES, len(sample) // 4) for each in values])
        self.discrete = ~floats | whole | few
        self.centre = np.median(sample, axis=0)
        self.scale = np.subtract(*np.quantile(sample, [0.84, 0.16], axis=0)) / 2
        self.scale = np.where(whole | (self.scale == 0), np.maximum(self.scale, 1), self.scale)
        self.projector = self._projector(sample)

        self.reach = np.where(self.discrete, _INTEGER_REACH, 2.0**OCTAVES * self.scale)
        self.levels: dict[int, np.ndarray] = {}
        self.whole, self.floor, self.ceiling = whole, np.array(-np.inf), np.array(np.inf)
        known = np.concatenate([proposals.heaviest, sample[:_BATCH]])
        logs = self.logs(known)
        self.base = known[np.argmax(np.where(logs.valid, logs.target, -np.inf))]
        (below, guarded_below), (above, guarded_above) = self._side(-1), self._side(1)
        for axis in np.flatnonzero(self.discrete).tolist():
            seen = np.union1d(values[axis], [self.low[axis], self.high[axis]])
            counts = whole[axis] and (not few[axis] or np.any(np.diff(seen) == 1))
            if not counts or (len(seen) <= 2 and not (guarded_below & guarded_above)[axis]):
                self.levels[axis] = seen
        self.floor = np.where(below, self.low - self.reach, self.low)
        self.ceiling = np.where(above, self.high + self.reach, self.high)

    def _projector(self, sample: np.ndarray) -> np.ndarray | None:
        """The projection onto the moves that keep the draws' linear constraints, if any."""
        if 2 * self.size > len(sample):
            return None
        steps = (sample[1:] - sample[:-1]) / self.scale
        steps /= np.maximum(1, np.abs(steps).max(axis=1, keepdims=True))  # tames heavy tails
        variances, axes = np.linalg.eigh(steps.T @ steps / len(steps))
        fixed = axes[:, variances < 1e-9]
        if not fixed.size:
            return None
        # Rounding would break a constraint on discrete values, so those do not move at all.
        frozen = self.discrete & (np.abs(fixed).max(axis=1) > 1e-3)
        return (np.eye(self.size) - fixed @ fixed.T) * np.outer(~frozen, ~frozen)

    def _side(self, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """For each coordinate: may it pass the draws on this side, and is the target −inf there?"""
        edge = self.high if sign > 0 else self.low
        far = np.where(self.discrete, _INTEGER_REACH / 2, 1e4 * (self.high - self.low))
        near, out, beyond = (
            self.logs(self.with_each(self.base, edge + sign * distance))
            for distance in (self.margin, far, 2 * far)
        )
        guarded = ~np.isfinite(beyond.target)
        proposal_goes_on = np.isfinite(near.proposal) & ~(out.proposal >= near.proposal)
        return guarded | (beyond.target < out.target) | proposal_goes_on, guarded

    @property
    def margin(self) -> np.ndarray:
        """A small step past the range of the draws."""
        return np.where(self.discrete, 1, 0.002 * (self.high - self.low))

    def with_each(self, point: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Row j is `point` with coordinate j set to `values[j]`."""
        return np.where(np.eye(self.size, dtype=bool), values, point)

    def snapped(self, points: np.ndarray) -> np.ndarray:
        points = np.where(self.whole, np.round(points), points)
        for axis, values in self.levels.items():
            middles = (values[1:] + values[:-1]) / 2
            points[..., axis] = values[np.searchsorted(middles, points[..., axis])]
        return points

    def positions(self, rows: np.ndarray) -> Position:
        leaves, structure = jax.tree.flatten(self.like)
        pieces = np.split(rows, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
        with np.errstate(all="ignore"):
            shaped = [
                piece.reshape(len(rows), *leaf.shape).astype(leaf.dtype)
                for piece, leaf in zip(pieces, leaves, strict=True)
            ]
        return jax.tree.unflatten(structure, shaped)

    def show(self, point: np.ndarray) -> str:
        return show_chain(self.positions(self.snapped(point[None])), 0)

    def logs(self, points: np.ndarray) -> Logs:
        """The log densities at any array of points; NaN where a search may not go."""
        rows = self.snapped(points.reshape(-1, self.size))
        padded = np.resize(rows, (-(-len(rows) // _BATCH), _BATCH, self.size))
        batches = [_logs(self.kernel, self.positions(batch)) for batch in padded]
        allowed = np.all((self.floor <= rows) & (rows <= self.ceiling), axis=1)
        target, proposal = (
            np.where(allowed, np.concatenate(each, dtype=float)[: len(rows)], np.nan)
            for each in zip(*batches, strict=True)
        )
        epsilon = max(float(jnp.finfo(each.dtype).eps) for each in batches[0])
        valid = np.isfinite(target) & np.isfinite(proposal)
        first, second = np.where(valid, target, 0), np.where(valid, proposal, 0)
        weight = np.where(valid, first - second, -np.inf)
        noise = ROUNDINGS * epsilon * (np.abs(first) + np.abs(second))
        return Logs(*(x.reshape(points.shape[:-1]) for x in (target, proposal, weight, noise)))

    def axes(self) -> np.ndarray:
        """The numbers of all coordinates, or of a random few if there are many."""
        return np.sort(self.generator.permutation(self.size)[:_MOST_AXES])

    def directions(self, moves: np.ndarray) -> np.ndarray:
        """The allowed part of each move, stretched until some coordinate changes by its spread."""
        moves = moves / self.scale
        moves = moves if self.projector is None else moves @ self.projector
        lengths = np.abs(moves).max(axis=-1, keepdims=True)
        return self.scale * moves / np.where(lengths > 0, lengths, 1)

    def star(self, *moves: np.ndarray) -> np.ndarray:
        """Both ways along the axes, some random directions, and `moves`."""
        stray = self.generator.normal(size=(min(self.size - 1, 8), self.size)) * self.scale
        half = self.directions(np.vstack([np.eye(self.size)[self.axes()], stray, *moves]))
        return np.concatenate([half, -half])
