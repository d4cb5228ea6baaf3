"""Likelihoods with an exact evidence, written once for NumPy and for JAX.

Each takes points on its last axis, and the array module to use. A prior is uniform on a box, or
independent normals.
"""

import math
from collections.abc import Callable
from functools import reduce
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import integrate, special, stats


class Problem(NamedTuple):
    """`mode_of` labels draws, and `weights` are the labels' exact probabilities.

    The prior is uniform between `low` and `high`, or if `low` is None, N(0, high²).
    """

    size: int
    low: float | None
    high: float
    loglikelihood: Callable[[np.ndarray, ModuleType], np.ndarray]
    log_evidence: float
    mean_loglikelihood: float  # under the posterior, roughly
    mode_of: Callable[[np.ndarray], np.ndarray]
    weights: np.ndarray

    @property
    def information(self):
        return self.mean_loglikelihood - self.log_evidence

    def logprior(self, x, xp):
        if self.low is None:
            return _normal(x, 0.0, np.full(self.size, self.high), xp)
        inside = xp.all((x >= self.low) & (x <= self.high), axis=-1)
        return xp.where(inside, -self.size * math.log(self.high - self.low), -xp.inf)

    def from_unit_cube(self, u, ndtri=special.ndtri):
        return self.high * ndtri(u) if self.low is None else self.low + (self.high - self.low) * u

    def weight_error(self, draws, weights=None):
        """The largest error in the weight of a mode."""
        found = np.bincount(self.mode_of(np.asarray(draws, float)), weights, len(self.weights))
        return float(np.abs(found / found.sum() - self.weights).max())


def _normal(x, mean, widths, xp):
    constant = float(np.log(widths).sum()) + len(widths) / 2 * math.log(2 * math.pi)
    return -0.5 * xp.sum(((x - mean) / widths) ** 2, axis=-1) - constant


def mixture(weights, means, widths, half_side=10.0):
    """Gaussians with diagonal covariances, in a box."""
    means = np.asarray(means, float)
    widths = np.broadcast_to(np.reshape(widths, (len(means), -1)), means.shape)
    inside = stats.norm.cdf(half_side, means, widths) - stats.norm.cdf(-half_side, means, widths)
    masses, size = weights * inside.prod(axis=1), means.shape[1]

    def parts(x, xp):
        modes = zip(weights, means, widths, strict=True)
        return [math.log(weight) + _normal(x, mean, width, xp) for weight, mean, width in modes]

    return Problem(
        size,
        -half_side,
        half_side,
        lambda x, xp: reduce(xp.logaddexp, parts(x, xp)),
        math.log(masses.sum()) - size * math.log(2 * half_side),
        weights @ (np.log(weights) - stats.norm.entropy(0, widths).sum(axis=1)),
        lambda x: np.argmax(parts(x, np), axis=0),
        masses / masses.sum(),
    )


def two_modes(size, ratio):
    """At opposite corners, with the narrow one the heavier."""
    return mixture([0.3, 0.7], np.outer([-5, 5], np.ones(size)), [0.8, 0.8 / ratio])


def three_modes(size):
    """At random places, each with widths that differ up to fourfold between coordinates."""
    rng = np.random.default_rng(size)
    means, widths = rng.uniform(-6, 6, (3, size)), 0.2 * 4 ** rng.random((3, size))
    return mixture([0.5, 0.3, 0.2], means, widths)


def shells(size, radius=2.0, width=0.1):
    """Feroz, Hobson and Bridges (2009)."""
    centre = 3.5 * np.eye(size)[0]

    def shell(distance):
        return -0.5 * ((distance - radius) / width) ** 2 - math.log(width * math.sqrt(2 * math.pi))

    def loglikelihood(x, xp):
        ends = (xp.sqrt(xp.sum((x - side * centre) ** 2, axis=-1)) for side in (-1, 1))
        return xp.logaddexp(*map(shell, ends))

    radial = integrate.quad(lambda r: r ** (size - 1) * np.exp(shell(r)), 0, 4, points=[radius])[0]
    area = 2 * math.pi ** (size / 2) / math.gamma(size / 2)
    exact = math.log(2 * area * radial) - size * math.log(12)
    return Problem(
        size,
        -6.0,
        6.0,
        loglikelihood,
        exact,
        shell(radius) - 0.5,
        lambda x: 1 * (x[:, 0] > 0),
        np.full(2, 0.5),
    )


def egg_box():
    """Eighteen peaks, of which the box halves eight and quarters two."""

    def loglikelihood(x, xp):
        return (2 + xp.cos(x[..., 0] / 2) * xp.cos(x[..., 1] / 2)) ** 5

    def mode_of(x):
        return np.rint(x / (2 * np.pi)).astype(int) @ [6, 1]

    side = (np.arange(1000) + 0.5) * np.pi / 100
    grid = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    values = loglikelihood(grid, np)
    weights = np.bincount(mode_of(grid), special.softmax(values))
    exact = special.logsumexp(values) - math.log(len(grid))
    mean = special.softmax(values) @ values
    return Problem(2, 0.0, 10 * np.pi, loglikelihood, exact, mean, mode_of, weights)


def regression(size=20, rows=100, noise=0.5, spread=3.0):
    """Correlated predictors. Its two "modes" are the sides of the first coefficient's mean."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, size)) + rng.normal(size=(rows, 1))
    y = design @ rng.normal(size=size) + noise * rng.normal(size=rows)
    marginal = spread**2 * design @ design.T + noise**2 * np.eye(rows)
    mean = spread**2 * design.T @ np.linalg.solve(marginal, y)
    return Problem(
        size,
        None,
        spread,
        lambda x, xp: _normal(x @ design.T, y, np.full(rows, noise), xp),
        stats.multivariate_normal(cov=marginal).logpdf(y),
        stats.norm.logpdf(y, design @ mean, noise).sum() - size / 2,
        lambda x: 1 * (x[:, 0] > mean[0]),
        np.full(2, 0.5),
    )


PROBLEMS = {
    "mixture-2": lambda: mixture(
        [0.1, 0.2, 0.3, 0.4], [[-5, -4], [-3, 6], [4, 5], [6, -3]], [0.8, 0.6, 0.4, 0.2]
    ),
    "mixture-10": lambda: three_modes(10),
    "mixture-30": lambda: three_modes(30),
    "fourfold-10": lambda: two_modes(10, 4),
    "twofold-30": lambda: two_modes(30, 2),
    "fourfold-30": lambda: two_modes(30, 4),
    # No method finds this narrow mode: nothing points to it, and its basin is minute.
    "hidden-30": lambda: mixture([0.3, 0.7], [[-5] * 30, [-5, 5] * 15], [0.8, 0.2]),
    "shells-2": lambda: shells(2),
    "shells-10": lambda: shells(10),
    "egg-box": egg_box,
    "spike-10": lambda: mixture([0.2, 0.8], np.outer([0, 0.02], np.ones(10)), [0.1, 0.01], 0.5),
    "regression-20": regression,
}
