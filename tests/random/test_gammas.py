import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from jaxmc import random
from jaxmc.random import gammas
from tests.random.laws import DRAWS, assert_rows_fit, draw_rows, fits, independent, key, quick_jit

SHAPES = [1e-3, 0.05, 0.5, 0.999, 1, 1.001, 2.8, 7, 30, 1e3, 1e6, 1e8]
INVALID = [0, -1, np.nan, np.inf, -np.inf]


def test_gamma_and_its_relatives(dtype):
    a = np.array(SHAPES + INVALID, dtype)

    def relatives(key, a, shape):
        simple = [f(key, a, shape) for f in (random.gamma, random.loggamma, random.inverse_gamma)]
        return jnp.stack([*simple, random.chisquare(key, a, shape), random.t(key, a, shape)])

    draws = np.asarray(
        jax.jit(jax.vmap(lambda k, a: relatives(k, a, (DRAWS,)), (0, 0), 1))(
            np.stack([key(seed) for seed in range(len(a))]), a
        )
    )
    assert draws.dtype == dtype
    valid = len(SHAPES)
    for rows, family in zip(draws, [stats.gamma, stats.loggamma], strict=False):
        assert_rows_fit(rows[:valid], family, a[:valid])
    for rows, family in zip(draws[2:], [stats.invgamma, stats.chi2, stats.t], strict=True):
        assert_rows_fit(rows[1:valid], family, a[1:valid])
    assert np.isfinite(draws[1, :valid]).all()
    assert np.isnan(draws[:4, valid:]).all()
    assert np.isnan(draws[4, [valid, valid + 1, valid + 2, valid + 4]]).all()
    assert fits(draws[4, valid + 3], stats.norm())


def test_a_gamma_that_never_rejects_is_caught(monkeypatch):
    monkeypatch.setattr(gammas, "exponential_from_bits", lambda bits: jnp.full(bits.shape, 1e9))
    ratios = jax.jit(lambda key: gammas._log_ratio(key, jnp.float32(1), (DRAWS,)))(key())
    assert not fits(np.exp(ratios) * 2 / 3, stats.gamma(1))


def test_beta(dtype):
    pairs = [(1e-3, 1e-3), (1e-3, 2e-3), (1e-3, 5), (0.5, 0.5), (1, 1), (2, 8), (5, 0.1)]
    pairs += [
        (1e6, 3),
        (3, 1e6),
        (1e6, 2e6),
        (3e38, 3e38),
        (0, 1),
        (1, -1),
        (np.nan, 1),
        (1, np.inf),
    ]
    a, b = np.array(pairs, dtype).T
    draws = draw_rows(random.beta, a, b)
    assert_rows_fit(draws[:10], stats.beta, a[:10], b[:10])
    assert ((draws[:10] >= 0) & (draws[:10] <= 1)).all()
    np.testing.assert_allclose(draws[10], 0.5)
    assert np.isnan(draws[11:]).all()


def test_dirichlet(dtype):
    alpha = [[1, 1, 1], [0.3, 2, 40], [1e6, 2e6, 5], [1e-3, 2e-3, 1e-3], [1, 0, 1], [1, 1, np.nan]]
    alpha = np.array(alpha, dtype)
    draws = np.asarray(random.dirichlet(key(), alpha, (DRAWS, len(alpha))))
    assert np.isnan(draws[:, 4:]).all()
    np.testing.assert_allclose(draws[:, :4].sum(-1), 1, atol=4 * np.finfo(dtype).eps)
    own = alpha[:4].astype(float)
    rest = own.sum(-1, keepdims=True) - own
    assert_rows_fit(draws[:, :4].reshape(DRAWS, -1).T, stats.beta, own.ravel(), rest.ravel())
    x, y, z = draws[:, 1].T.astype(float)
    assert independent(stats.beta.cdf(x, 0.3, 42), stats.beta.cdf(y / (y + z), 2, 40))


def test_the_gradient_is_that_of_the_quantile(dtype):
    a = np.repeat(np.array([1e-3, 0.1, 0.9, 1, 5, 250, 400, 2e5], dtype), 20)
    slope_of = jax.value_and_grad(lambda a, key: random.loggamma(key, a))
    logs, slopes = quick_jit(jax.vmap(slope_of))(a, np.stack([key(n) for n in range(len(a))]))
    a = a.astype(float)
    level = stats.loggamma.cdf(np.asarray(logs, float), a)
    up, down = (stats.loggamma.ppf(level, a * (1 + step)) for step in (1e-5, -1e-5))
    # JAX's series loses about a·eps, and the limiting form for large a about 1/a².
    np.testing.assert_allclose(slopes, (up - down) / (2e-5 * a), rtol=1e-3)


def test_the_gradient_of_a_beta_mean():
    def draws(a):
        return random.beta(key(), a, 3.0, (4096,))

    slopes = np.asarray(quick_jit(jax.jacfwd(draws))(2.0))
    exact = 3 / (2 + 3) ** 2
    assert abs(slopes.mean() - exact) < -special.ndtri(5e-7) * stats.sem(slopes) < exact / 10
