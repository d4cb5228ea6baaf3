"""Hörmann's (1993) transformed-rejection proposals for counts with a mean of at least 10.

A count is an offset from the mean's whole part, so that float32 still resolves every integer, and
its mass is in Loader's (2000) saddle-point form, in which no large terms cancel.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmc.random.series import log1p_remainder, stirling_error


class Hat(NamedTuple):
    """The proposal ⌊(2a/s + b)·u + shift⌋, for u uniform on (−½, ½) and s = ½ − |u|.

    It is accepted with probability `mass(offset)·(a/s² + b)·scale`.
    """

    a: Array
    b: Array
    shift: Array
    scale: Array
    mass: Callable[[Array], Array]

    def propose(self, u: Array) -> tuple[Array, Array]:
        """The offset, and the probability of accepting it."""
        inverse = 1 / (0.5 - abs(u))
        offset = jnp.floor((2 * self.a * inverse + self.b) * u + self.shift)
        return offset, self.mass(offset) * (self.a * inverse**2 + self.b) * self.scale


def _exponent(count: Array, excess: Array) -> Array:
    """log(P(count)·mean·√(2π/(count + 1))) for a Poisson law, given excess = count − mean."""
    x = count + 1
    return x * log1p_remainder(-(excess + 1) / x, 1) - stirling_error(x)


def _poisson_mass(whole: Array, fraction: Array, offset: Array) -> Array:
    count = whole + offset
    scaled = jnp.exp(_exponent(count, offset - fraction)) * jnp.sqrt(count + 1)
    return jnp.where(count >= 0, scaled, 0)


def _binomial_mass(whole: Array, fraction: Array, others: Array, offset: Array) -> Array:
    """Up to a constant, the product of Poisson masses for the hits and the misses."""
    hits, misses, excess = whole + offset, others - offset, offset - fraction
    exponent = _exponent(hits, excess) + _exponent(misses, -excess)
    scaled = jnp.exp(exponent) * jnp.sqrt((hits + 1) * (misses + 1))
    return jnp.where((hits >= 0) & (misses >= 0), scaled, 0)


def poisson_hat(mean: Array) -> Hat:
    whole = jnp.floor(mean)
    fraction = mean - whole
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    # The published height is up to 0.6% short of the mass for means below 1000, hence the 1.01.
    height = 1.01 * (1.1239 + 1.1328 / (b - 3.4)) * math.sqrt(2 * math.pi) * mean
    mass = Partial(_poisson_mass, whole, fraction)
    return Hat(-0.059 + 0.02483 * b, b, fraction + 0.43, 1 / height, mass)


def binomial_hat(n: Array, p: Array) -> Hat:
    """For p ≤ ½."""
    mean = n * p
    whole = jnp.floor(mean)
    fraction = mean - whole
    mass = Partial(_binomial_mass, whole, fraction, n - whole)
    deviation = jnp.sqrt(mean * (1 - p))
    b = 1.15 + 2.53 * deviation
    height = (2.83 + 5.1 / b) * deviation * mass(jnp.floor(fraction + p))
    return Hat(-0.0873 + 0.0248 * b + 0.01 * p, b, fraction + 0.5, 1 / height, mass)
