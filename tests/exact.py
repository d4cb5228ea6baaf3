"""Exact answers to the worked problems, from closed forms, sums and quadrature."""

import itertools
import math

import numpy as np
from scipy import integrate, special, stats


def ising_log_z(side, beta):
    """Kaufman's (1949) partition function of a periodic square lattice with an even side."""
    angles = np.pi * np.arange(2 * side) / side
    gamma = np.arccosh(np.cosh(2 * beta) / np.tanh(2 * beta) - np.cos(angles))
    gamma[0] = 2 * beta + np.log(np.tanh(beta))  # it changes sign at the critical point
    halves = [side * gamma[parity::2] / 2 for parity in (0, 1)]
    factors = [2 * function(half) for half in halves for function in (np.cosh, np.sinh)]
    logs = [np.log(np.abs(each)).sum() for each in factors]
    signs = [np.sign(each).prod() for each in factors]
    total = max(logs) + np.log(np.dot(signs, np.exp(logs - max(logs))))
    return side**2 / 2 * np.log(2 * np.sinh(2 * beta)) - np.log(2) + total


def ising_energy(side, beta):
    """The mean energy per site, −∂ log Z/∂β over the number of sites."""
    return (ising_log_z(side, beta - 1e-6) - ising_log_z(side, beta + 1e-6)) / 2e-6 / side**2


def ising_by_enumeration(beta):
    """The mean energy per site and absolute magnetisation of the periodic 4 × 4 lattice."""
    spins = np.array(list(itertools.product((-1, 1), repeat=16))).reshape(-1, 4, 4)
    energy = -sum(spins * np.roll(spins, 1, axis) for axis in (1, 2)).sum(axis=(1, 2))
    weights = special.softmax(-beta * energy)
    return weights @ energy / 16, weights @ np.abs(spins.mean(axis=(1, 2)))


def free_field_variance(side, mass_squared):
    """The mean of φ² on a periodic square lattice, as a sum over momenta."""
    eigenvalues = 4 * np.sin(np.pi * np.arange(side) / side) ** 2
    return np.mean(1 / (eigenvalues[:, None] + eigenvalues + mass_squared))


def mean_fixed_points(n, a):
    """Under weights exp(a·fixed points), by counting the derangements of the other items."""
    derangements = [1, 0]
    for size in range(2, n + 1):
        derangements.append((size - 1) * (derangements[-1] + derangements[-2]))
    weights = [math.comb(n, k) * derangements[n - k] * math.exp(a * k) for k in range(n + 1)]
    return np.average(np.arange(n + 1), weights=weights)


def zero_inflated_poisson(frequency):
    """The posterior means and deviations of p ~ U(0, 1) and rate ~ Exp(1), on a fine grid."""
    p, rate = np.meshgrid(np.linspace(1e-3, 0.999, 999), np.linspace(2e-3, 4, 2000), sparse=True)
    nonzero, total = np.sum(frequency[1:]), np.dot(frequency, np.arange(len(frequency)))
    logs = frequency[0] * np.log(1 - p + p * np.exp(-rate))
    weights = special.softmax(logs + nonzero * (np.log(p) - rate) + total * np.log(rate) - rate)
    found = {}
    for name, values in {"p": p, "rate": rate}.items():
        mean = np.sum(weights * values)
        found[name] = mean, np.sqrt(np.sum(weights * (values - mean) ** 2))
    return found


def beta_binomial():
    return stats.betabinom.pmf(np.arange(11), 10, 1, 2)


def mean_of_large_sum():
    """Of five unit exponentials, given that it exceeds 15."""
    return 5 * stats.gamma.sf(15, 6) / stats.gamma.sf(15, 5)


def truncated_normal():
    """The mean and deviation of N(−3, 1) on [0, 1]."""
    law = stats.truncnorm(3, 4, loc=-3)
    return law.mean(), law.std()


def product_second_moment():
    """Under the density ∝ exp(−x²/2)/(1 + x²)."""
    moments = [
        integrate.quad(lambda x, k=k: x**k * np.exp(-(x**2) / 2) / (1 + x**2), 0, np.inf)[0]
        for k in (0, 2)
    ]
    return moments[1] / moments[0]


def discrete_half_normal_mean():
    """Under weights exp(−0.1·n²) on 0, 1, 2, …"""
    n = np.arange(100)
    return np.average(n, weights=np.exp(-0.1 * n**2))
