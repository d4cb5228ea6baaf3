"""The weights w = π/g of many proposals: their mean, and their distribution under the target."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import compiled
from jaxmc.backend.layout import Layout
from jaxmc.core.estimate import Estimate
from jaxmc.core.position import Position, as_position, conform, dimension, show_chain
from jaxmc.core.types import Key
from jaxmc.kernels.independence import Independence, IndependenceState

# Unless told how many, draw until the mean weight is known this well, within these limits.
_WANTED_ERROR, _FEWEST_POINTS, _MOST_POINTS = 0.005, 2**20, 2**23
_CHUNK, _CHUNK_NUMBERS = 2**15, 2**21
_KEPT = 256
_CELLS = 512
_SIMULATED_ERRORS = 1024


def as_rows(positions: Position) -> np.ndarray:
    """Positions with a leading axis, as one row of coordinates each."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(positions)]
    return np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)


def level(state: IndependenceState, start: Position) -> Array:
    """The log weight of an independence sampler's state, or −inf while it is at `start`."""
    same = jax.tree.leaves(jax.tree.map(jnp.equal, state.position, start))
    at_start = jnp.all(jnp.array([leaf.all() for leaf in same]))
    return jnp.where(at_start, -jnp.inf, state.logdensity - state.logproposal)


@compiled
def _propose(
    key: Key, kernel: Independence, start: Position, first: Array, layout: Layout
) -> tuple[Position, Array, Array, Array]:
    def one_point(number: Array) -> tuple[Position, Array, Array, Array]:
        drawn = as_position(kernel.draw(random.fold_in(key, number)))
        state = kernel.start(conform("draw", drawn, start, None))
        return state.position, state.logdensity, state.logproposal, level(state, start)

    return map_chains(one_point, first + layout.indices())


@dataclass(frozen=True)
class Proposals:
    """What the draws showed. Points are rows of coordinates.

    `typical` is a plain sample; `heaviest` holds the points of largest weight, the best first;
    `low` and `high` are the range of each coordinate. `levels` is `level` at every point, in order,
    and `shares` are those points' weights, scaled to sum to 1.
    """

    typical: np.ndarray
    heaviest: np.ndarray
    low: np.ndarray
    high: np.ndarray
    levels: np.ndarray
    shares: np.ndarray
    log_mean: Estimate
    count: int

    @property
    def ess(self) -> float:
        return float(1 / np.sum(self.shares**2))

    def cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Thresholds t, then π(level ≤ t), then the sum of squared shares up to t."""
        cumulative = np.cumsum(self.shares)
        ranks = np.searchsorted(cumulative, np.linspace(0, 1, _CELLS)[1:-1])
        # Even a few steps lift a chain above most proposals, so their quantiles matter too.
        plain = np.linspace(0, len(self.levels) - 1, _CELLS).astype(int)
        cuts = np.unique(np.append(self.levels[np.append(ranks, plain)], -np.inf))
        below = np.searchsorted(self.levels, cuts.astype(self.levels.dtype), side="right")
        return cuts, np.append(0, cumulative)[below], np.append(0, np.cumsum(self.shares**2))[below]

    def law_error(self, law: np.ndarray, squares: np.ndarray, error_rate: float) -> float:
        """What the largest error of `law` exceeds with probability at most about `error_rate`.

        The error is nearly a Gaussian process. Its largest value has a simulated mean, and strays
        from that no more than its most variable point does (the Borell-TIS inequality).
        """
        noise = np.random.default_rng(0).normal(size=(_SIMULATED_ERRORS, len(law)))
        walks = np.cumsum(noise * np.sqrt(np.diff(squares, prepend=0)), axis=1)
        errors = walks - law * walks[:, -1:]
        spread = errors.std(axis=0).max()
        return float(errors.max(axis=1).mean() + spread * np.sqrt(-2 * np.log(error_rate)))


def _log_weights(points: Position, log_target: np.ndarray, log_proposal: np.ndarray) -> np.ndarray:
    # The accept step rejects NaN and +inf, so the chain treats them as outside the support.
    inside = np.isfinite(log_target)
    impossible = inside & ~(log_proposal > -np.inf)
    # A rare draw can be rounded onto the edge of its support.
    if impossible.mean() > 1e-3:
        index = int(np.argmax(impossible))
        raise ValueError(
            f"logproposal is {log_proposal[index]} at {show_chain(points, index)}, which came from "
            "draw. The two must describe one distribution."
        )
    inside &= np.isfinite(log_proposal)
    return np.where(inside, log_target, -np.inf) - np.where(inside, log_proposal, 0)


def draw_proposals(
    key: Key, kernel: Independence, start: Position, points: int | None
) -> Proposals:
    size = int(np.clip(_CHUNK_NUMBERS // dimension(start), _KEPT, _CHUNK))
    layout = Layout(chains=min(size, points or size))
    best, best_logs = np.empty((0, dimension(start))), np.empty(0)
    lows, highs, levels, at_start = [], [], [], []
    count, log_total, log_squares = 0, -np.inf, -np.inf
    while count < (points or _MOST_POINTS):
        drawn, *logs = jax.device_get(_propose(key, kernel, start, np.uint32(count), layout))
        weights, rows = _log_weights(drawn, *logs[:2]), as_rows(drawn)
        if not count:
            typical = rows[np.isfinite(rows).all(axis=1)][:4096].astype(float)
        count += len(rows)
        columns = np.ascontiguousarray(rows.T)
        lows.append(np.fmin.reduce(columns, axis=1))
        highs.append(np.fmax.reduce(columns, axis=1))
        inside = weights > -np.inf
        if not inside.any():
            continue
        top = np.argpartition(-weights, min(_KEPT, len(rows) - 1))[:_KEPT]
        best, best_logs = np.vstack([best, rows[top]]), np.append(best_logs, weights[top])
        top = np.argsort(-best_logs)[:_KEPT]
        best, best_logs = best[top], best_logs[top]
        home = inside & (logs[2] == -np.inf)
        levels.append(weights[inside & ~home])
        at_start.append(weights[home])
        peak = float(weights.max())
        scaled = np.exp(weights.astype(float) - peak)
        log_total = np.logaddexp(log_total, peak + np.log(scaled.sum()))
        log_squares = np.logaddexp(log_squares, 2 * peak + np.log(np.sum(scaled**2)))
        variance = max(np.exp(log_squares - 2 * log_total) - 1 / count, 0)
        if points is None and count >= _FEWEST_POINTS and variance <= _WANTED_ERROR**2:
            break
    if not len(best):
        raise ValueError(
            f"logdensity is not finite at any of {count:,} points from draw. "
            "Use a proposal that covers the target's support."
        )
    homes, others = np.concatenate(at_start), np.sort(np.concatenate(levels))
    return Proposals(
        typical=typical,
        heaviest=best[best_logs > -np.inf],
        low=np.min(lows, axis=0).astype(float),
        high=np.max(highs, axis=0).astype(float),
        levels=np.concatenate([np.full_like(homes, -np.inf), others]),
        shares=np.exp(np.concatenate([homes, others], dtype=float) - log_total),
        log_mean=Estimate(float(log_total - np.log(count)), float(np.sqrt(variance))),
        count=count,
    )
