from decimal import Decimal, localcontext

import jax
import numpy as np
import pytest
from scipy import special

from jaxmc.random.series import log1p_remainder, log_of_fraction, stirling_error


@pytest.mark.parametrize("order", [0, 1, 3])
def test_log1p_remainder(order, dtype):
    sizes = np.concatenate([np.geomspace(1e-7, 0.99, 60), [0.1249, 0.125]])
    t = np.concatenate([-sizes, sizes, [3]]).astype(dtype)
    with localcontext(prec=80):
        exact = [
            float((1 + x).ln() + sum((-x) ** power / power for power in range(1, order + 1)))
            for x in map(Decimal, t.tolist())
        ]
    error = abs(jax.jit(log1p_remainder, static_argnums=1)(t, order) - np.array(exact))
    scale = np.where(abs(t) < 0.125, np.abs(exact), np.maximum(np.abs(exact), 1))
    assert (error / scale).max() < 4 * np.finfo(dtype).eps


def test_log_of_fraction(dtype):
    info = np.finfo(dtype)
    edges = np.outer([1, 0.5, 0.5**0.5], 1 - info.epsneg * np.arange(64)).ravel()
    u = np.concatenate([np.geomspace(info.tiny, 1, 10**4), np.linspace(0.25, 1, 10**4), edges])
    u = u.astype(dtype)
    np.testing.assert_allclose(jax.jit(log_of_fraction)(u), np.log(u.astype(float)), 3 * info.eps)


def test_stirling_error(dtype):
    x = np.arange(1.0, 40)
    exact = special.gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    # The reference subtracts numbers near 100 in float64.
    tolerance = np.finfo(dtype).eps + 200 * np.finfo(float).eps
    np.testing.assert_allclose(jax.jit(stirling_error)(x.astype(dtype)), exact, 0, tolerance)
