"""Logarithms with their leading terms removed, for acceptance tests that must not cancel."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, highest power first."""
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def log1p_remainder(t: Array, order: int) -> Array:
    """log(1 + t) minus its Taylor polynomial of degree `order`. XLA's own log1p is far slower."""
    terms = 7 if t.dtype == np.float32 else 17
    taylor = [(-1) ** (power + 1) / power for power in range(order + terms, 0, -1)]
    near = t ** (order + 1) * polynomial(taylor[:terms], t)
    far = jnp.log(1 + t)
    if order:
        far -= t * polynomial(taylor[terms:], t) if order > 1 else t
    return jnp.where(abs(t) < 0.125, near, far)


def stirling_error(x: Array) -> Array:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π, for whole numbers x ≥ 1."""
    terms, tabulated = (3, 4) if x.dtype == np.float32 else (5, 15)
    inverse = 1 / x
    error = inverse * polynomial(_STIRLING[-terms:], inverse * inverse)
    for n in range(1, tabulated + 1):
        exact = math.lgamma(n) - (n - 0.5) * math.log(n) + n - math.log(2 * math.pi) / 2
        error = jnp.where(x == n, exact, error)
    return error
