"""Chains with known behaviour, made in NumPy."""

import numpy as np
from scipy.signal import lfilter


def autoregression(seed, shape, coefficient=0.9):
    """Stationary AR(1) with unit innovations along axis 1."""
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[:, 0] /= np.sqrt(1 - coefficient**2)
    return lfilter([1], [1, -coefficient], noise, axis=1)


def random_walk(seed, logdensity, starts, draws, scale):
    """Metropolis draws of shape (chains, draws, dimensions)."""
    rng = np.random.default_rng(seed)
    position, path = starts, []
    for _ in range(draws):
        proposal = position + scale * rng.normal(size=position.shape)
        accept = -rng.exponential(size=len(position)) < logdensity(proposal) - logdensity(position)
        position = np.where(accept[:, None], proposal, position)
        path.append(position)
    return np.stack(path, axis=1)


def normal_walk(seed, chains, draws):
    starts = np.random.default_rng(seed + 1).normal(size=(chains, 1))
    return random_walk(seed, lambda x: -0.5 * x[:, 0] ** 2, starts, draws, 3.0)[..., 0]
