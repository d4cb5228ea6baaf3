"""A population of particles, and the rule for how long to move it."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxmc.backend.pytree import PyTree

Generator = np.random.Generator
Rows = TypeVar("Rows")

# Particles have moved enough when their correlation with their starts is down to this.
_CORRELATION = 0.3

# Or when as many steps again took them less than this factor further, as within separate modes.
_LEAST_GAIN = 1.15


class Particles(NamedTuple):
    """Points on the path base + β·slope of log densities, along a leading axis.

    With the prior as its base, the slope is the log likelihood. It is −inf wherever the base is.
    """

    points: PyTree
    base: np.ndarray
    slope: np.ndarray

    @property
    def target(self) -> np.ndarray:
        return self.base + self.slope


# What stands in a state before its first stage.
NO_PARTICLES = Particles(np.zeros(0), np.zeros(0), np.zeros(0))


def joined(*trees: Rows) -> Rows:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees)


def log_sum(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """As SciPy's `logsumexp`, which takes ten times as long to start."""
    if values.shape[axis] == 1:
        return values.squeeze(axis)
    top = np.maximum(values.max(axis=axis, keepdims=True), -1e300)
    return np.log(np.exp(values - top).sum(axis=axis)) + top.squeeze(axis)


def effective_size(log_weights: np.ndarray) -> np.ndarray:
    """Kish's (Σw)² / Σw², along the last axis."""
    return np.exp(2 * log_sum(log_weights) - log_sum(2 * log_weights))


def resample(rng: Generator, log_weights: np.ndarray, count: int) -> np.ndarray:
    """Systematic resampling (Kitagawa 1996). Copies of a particle stay next to each other."""
    total = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(total, (np.arange(count) + 1 - rng.random()) / count * total[-1])


def _features(particles: Particles) -> np.ndarray:
    """A row for each coordinate and one for the slope, from a sample of the particles."""
    leaves = [*jax.tree.leaves(particles.points), particles.slope]
    return np.concatenate(
        [x.reshape(len(x), -1)[:: 1 + len(x) // 2048].T for x in leaves], 0, dtype=float
    )


def _distance(before: np.ndarray, after: np.ndarray) -> float:
    """One minus the largest correlation of a feature with itself, less what chance would give."""
    centre = after.mean(axis=1, keepdims=True)
    scale = 2 * np.abs(after - centre).mean(axis=1, keepdims=True)
    # Squashed, so that no outlier decides.
    x, y = (np.tanh((each - centre) / scale) for each in (before, after))
    distances = np.mean((x - y) ** 2, axis=1) / (x.var(axis=1) + y.var(axis=1))
    chance = np.sqrt(2 * np.log(len(x)) / x.shape[1])
    return float(np.min(distances, initial=1, where=np.isfinite(distances)) / (1 - chance))


def decorrelate(
    move: Callable[[Particles, int], Particles], particles: Particles, steps: float, most: int
) -> tuple[Particles, float]:
    """Take `steps` steps of `move`, and double them until the particles forget their starts.

    Returns the particles, and the number of steps to begin with next time.
    """
    start, taken, distance = _features(particles), 0, 0.0
    while True:
        more = min(max(round(steps), taken), most - taken)
        particles, taken, before = move(particles, more), taken + more, distance
        distance = _distance(start, _features(particles))
        if distance > 1 - _CORRELATION:
            return particles, max(1.0, 0.9 * steps if taken == more else 0.75 * taken)
        if taken >= most or distance < _LEAST_GAIN * before:
            return particles, max(1.0, 0.4 * taken)
