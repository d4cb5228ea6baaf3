"""A mixture of Student t distributions, fitted to points without being told how many parts."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from jaxmc.particles.population import Generator, joined, log_sum

_IN_CACHE = 2**16  # numbers
_FEWEST_POINTS = 12
_MOST_SPLITS_DEEP = 7

# The first cuts of a grid of modes gain nothing, so this many in a row may fail.
_MOST_FAILURES = 3


class Mixture(NamedTuple):
    """Each component's scale matrix is root·rootᵀ, and its whitener is the root's inverse."""

    log_weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray
    whiteners: np.ndarray

    @property
    def freedom(self) -> int:
        """Tails heavier than a Gaussian's, at a cost of a tenth of the weight in any dimension."""
        return self.means.shape[1] + 4

    @property
    def log_heights(self) -> np.ndarray:
        """A column of each component's weight over its volume."""
        return (self.log_weights - np.log(np.einsum("kii->ki", self.roots)).sum(axis=1))[:, None]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each coordinate's mean and deviation, if the components were Gaussian."""
        weights = np.exp(self.log_weights - log_sum(self.log_weights))
        mean = weights @ self.means
        return mean, np.sqrt(weights @ ((self.means - mean) ** 2 + np.sum(self.roots**2, axis=2)))

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Squared Mahalanobis distances, `(components, points)`."""
        count, size = self.means.shape
        if len(points) > (most := max(256, _IN_CACHE // (count * size))):
            parts = [self.distances(points[at : at + most]) for at in range(0, len(points), most)]
            return np.concatenate(parts, axis=1)
        white = (self.whiteners.reshape(-1, size) @ points.T).reshape(count, size, -1)
        white -= self.whiteners @ self.means[..., None]
        return np.einsum("kin,kin->kn", white, white)

    def log_parts(self, distances: np.ndarray) -> np.ndarray:
        """Each component's share of the density, at points with these `distances`."""
        size, nu = self.means.shape[1], self.freedom
        constant = math.lgamma((nu + size) / 2) - math.lgamma(nu / 2)
        constant -= size / 2 * math.log(nu * math.pi)
        return self.log_heights + constant - (nu + size) / 2 * np.log1p(distances / nu)

    def logdensity(self, points: np.ndarray) -> np.ndarray:
        return log_sum(self.log_parts(self.distances(points)), axis=0)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The component that would most likely have made each point, if they were Gaussian."""
        return np.argmax(self.log_heights - self.distances(points) / 2, axis=0)

    def noise(self, rng: Generator, components: np.ndarray) -> np.ndarray:
        """A centred Gaussian draw with the scale matrix of each of these components."""
        noise = rng.standard_normal((len(components), self.means.shape[1]))
        if len(self.roots) == 1:
            return noise @ self.roots[0].T
        if noise.shape[1] < len(self.roots):
            return np.einsum("nij,nj->ni", self.roots[components], noise)
        for component, root in enumerate(self.roots):
            own = np.flatnonzero(components == component)
            noise[own] = noise[own] @ root.T
        return noise

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        components = np.searchsorted(np.cumsum(np.exp(self.log_weights[:-1])), rng.random(count))
        scales = np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))
        return self.means[components] + scales * self.noise(rng, components)

    def widened(self, width: float) -> "Mixture":
        return self._replace(roots=self.roots * width, whiteners=self.whiteners / width)

    def reweighted(self, log_weights: np.ndarray) -> "Mixture":
        return self._replace(log_weights=log_weights - log_sum(log_weights))


NO_MIXTURE = Mixture(*[np.zeros(0)] * 4)


def choose(rng: Generator, log_weights: np.ndarray) -> np.ndarray:
    """For each column, a row with probability in proportion to its weight."""
    if len(log_weights) == 1:
        return np.zeros(log_weights.shape[1], int)
    total = np.cumsum(np.exp(log_weights - log_weights.max(axis=0)), axis=0)
    return np.sum(total < rng.random(total.shape[1]) * total[-1], axis=0)


def _component(points: np.ndarray) -> tuple[Mixture, float]:
    """One Gaussian with a full or a diagonal covariance, and its expected log score on new points.

    The score is by the corrected Akaike criterion (Hurvich and Tsai 1989), and counts the weight.
    """
    count, size = points.shape
    mean = points.mean(axis=0)
    centred = points - mean
    covariance = centred.T @ centred / count
    variances = covariance.diagonal() + (1e-14 * mean) ** 2 + 1e-200
    root = np.diag(np.sqrt(variances))
    loss = np.log(variances).sum() / 2 + 2 * size / max(count - 3, 1)
    if count > size + 2:
        full = np.linalg.cholesky(covariance + 1e-12 * np.diag(variances))
        full_loss = np.log(full.diagonal()).sum() + size * (size + 3) / 2 / (count - size - 2)
        if full_loss < loss:
            # New points lie this much further out than those that the covariance came from.
            root, loss = full * math.sqrt((count + 1) / (count - size - 2)), full_loss
    fitted = np.log([count]), mean[None], root[None], dtrtri(root, lower=1)[0][None]
    return Mixture(*fitted), count * (math.log(count) - loss)


def of_one_mode(points: np.ndarray) -> Mixture:
    """A single component."""
    return _component(points)[0].reweighted(np.zeros(1))


def _halves(points: np.ndarray, whole: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """Cut where two groups explain most of the variance (Otsu 1979) of some feature.

    The features are the coordinates, the principal axis, and the radius, for a peak in a peak.
    """
    count = len(points)
    spread = np.sqrt(np.sum(whole.roots[0] ** 2, axis=1))
    scaled = ((points - whole.means) / spread).T
    axis = np.linalg.eigh(scaled @ scaled.T)[1][:, -1]
    features = np.vstack([scaled, axis @ scaled, np.log(whole.distances(points) + 1e-12)])
    features -= features.mean(axis=1, keepdims=True)
    ordered = np.sort(features, axis=1)
    sizes = np.arange(_FEWEST_POINTS, count - _FEWEST_POINTS + 1)
    explained = np.cumsum(ordered, axis=1)[:, sizes - 1] ** 2 / (sizes * (count - sizes))
    explained /= np.einsum("fn,fn->f", features, features)[:, None] + 1e-200
    feature, cut = np.unravel_index(explained.argmax(), explained.shape)
    order = np.argsort(features[feature])
    return points[order[: sizes[cut]]], points[order[sizes[cut] :]]


def _refined(
    points: np.ndarray, whole: Mixture, score: float, depth: int, failures: int
) -> tuple[Mixture, float]:
    """Split again and again, and keep the splits that paid in the end."""
    if len(points) < 2 * _FEWEST_POINTS or not depth or failures > _MOST_FAILURES:
        return whole, score
    halves = _halves(points, whole)
    fits = [_component(half) for half in halves]
    price = points.shape[1] + 2 * math.log(len(points))  # for having searched for the cut
    failures = 0 if fits[0][1] + fits[1][1] - price > score else failures + 1
    (left, first), (right, second) = (
        _refined(half, *fitted, depth - 1, failures)
        for half, fitted in zip(halves, fits, strict=True)
    )
    if first + second - price > score:
        return joined(left, right), first + second - price
    return whole, score


def refit(mixture: Mixture, points: np.ndarray) -> Mixture:
    """Give each point to its nearest component, and fit each again. Those left with few go."""
    labels = mixture.nearest(points)
    kept = np.flatnonzero(np.bincount(labels) >= _FEWEST_POINTS // 2)
    groups = [points[labels == label] for label in kept] or [points]
    mixture = joined(*(_component(group)[0] for group in groups))
    return mixture.reweighted(mixture.log_weights)


def fit(points: np.ndarray) -> Mixture:
    """A mixture for these equally weighted points, of which none should be a copy."""
    return refit(_refined(points, *_component(points), _MOST_SPLITS_DEEP, 0)[0], points)
