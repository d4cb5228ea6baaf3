import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc import random
from jaxmc.random import counts, hats
from tests.random.laws import DRAWS, assert_rows_fit, counts_fit, draw_rows, fits, key


def test_poisson(dtype):
    means = np.array([1e-4, 0.1, 1, 5, 9.999, 10, 10.5, 14, 47.3, 1e3, 1e6, 1e9], dtype)
    edges = np.array([0, -1, np.nan, np.inf, 1e19], dtype)
    draws = draw_rows(random.poisson, np.concatenate([means, edges]))
    assert draws.dtype == (np.int32 if dtype == np.float32 else np.int64)
    assert_rows_fit(draws[:11], stats.poisson, means[:11])
    # SciPy's quantiles are slow at 1e9, where the law is within 3e-6 of the normal.
    assert fits((draws[11] - 10**9).astype(float), stats.norm(0, 1e9**0.5))
    assert counts_fit(np.bincount(draws[11] % 16), DRAWS, 1 / 16)
    assert (draws[12] == 0).all()
    assert (draws[13:] == -1).all()


def test_binomial(dtype):
    laws = [(1, 0.3), (5, 0.5), (19, 0.5), (20, 0.5), (21, 0.52), (40, 0.75), (100, 0.099)]
    laws += [(100, 0.101), (1000, 0.999), (1000, 0.3), (10**6, 0.5), (10**9, 3e-9), (10**9, 2e-8)]
    laws += [(2**31 - 1, 0.25), (2**24 + 1, 1 - 2**-22)]
    fixed = {(0, 0.5): 0, (7, 0.0): 0, (7, 1.0): 7, (2**31 - 1, 1.0): 2**31 - 1, (-1, 0.5): -1}
    fixed |= {(7, -0.1): -1, (7, 1.1): -1, (7, np.nan): -1, (700, np.inf): -1}
    n, p = zip(*laws, *fixed, strict=True)
    n, p = np.array(n), np.array(p, dtype)
    draws = draw_rows(random.binomial, n, p)
    assert draws.dtype.kind == "i"
    assert_rows_fit(draws[: len(laws)], stats.binom, n[: len(laws)], p[: len(laws)])
    assert (draws[len(laws) :] == np.c_[list(fixed.values())]).all()


def test_a_poisson_that_never_rejects_is_caught():
    u = np.random.default_rng(0).uniform(-0.5, 0.5, DRAWS)
    offsets, _ = jax.jit(lambda u: hats.poisson_hat(jnp.float32(50)).propose(u))(u)
    assert not fits(50 + np.asarray(offsets, int), stats.poisson(50))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_hats_cover_the_mass_and_follow_it_to_rounding(family, dtype):
    """Rejection is exact if the chance of acceptance is at most 1 and proportional to the mass."""
    mean = np.concatenate([np.linspace(10, 30, 81), np.geomspace(30, 1e9, 60)])
    mean = (np.round(mean * 4) / 4).astype(dtype)[:, None]
    p = np.resize([0.5, 0.25, 2**-10], mean.shape).astype(dtype)
    n = np.ceil(mean / p)
    u = np.linspace(-0.4999, 0.4999, 4001, dtype=dtype)
    steps = np.round(np.sqrt(mean / 2) * np.linspace(-4, 4, 33, dtype=dtype))

    @jax.jit
    def evaluate(mean, n, p):
        hat = hats.poisson_hat(mean) if family == "poisson" else hats.binomial_hat(n, p)
        return hat.propose(u)[1], hat.mass(steps + 1) / hat.mass(steps)

    chance, ratio = map(np.asarray, evaluate(mean, n, p))
    assert chance.max() <= 1
    assert chance.mean(-1).min() > 2 / 3
    mean, n, p = (x.astype(float) for x in (mean, n, p))
    k = np.floor(mean if family == "poisson" else n * p) + steps
    exact = mean / (k + 1) if family == "poisson" else (n - k) / (k + 1) * p / (1 - p)
    # Just outside the series, log(1 + t) − t has an error of eps times a count of about 1000.
    np.testing.assert_allclose(ratio, exact, rtol=1000 * np.finfo(dtype).eps)


def test_inversion_resolves_the_far_tail():
    bits = np.array([0, 2**4, 2**10, 2**20, 2**31, 2**32 - 2**20], np.uint32)
    means = np.array([[1e-8], [0.01], [3], [9.999]], np.float32)
    found = jax.jit(lambda m: counts._inverted(bits, jnp.exp(-m), lambda _: m))(means)
    levels = (bits // 2 + 0.5) / 2**31
    np.testing.assert_array_equal(found, stats.poisson.isf(levels, means.astype(float)))


def test_trials_must_be_whole_numbers_that_fit():
    assert counts._trials([3.0, 2.5, np.nan, np.inf, 3e9]).tolist() == [3, -1, -1, -1, -1]
    assert counts._trials(np.array([2**24 + 1, 2**32 + 5])).tolist() == [2**24 + 1, -1]
    assert counts._trials([2**24 + 1]).tolist() == [2**24 + 1]
    assert counts._trials(2**32 + 5) == -1


def test_counts_in_other_types():
    found, valid = np.array([5, 300, 5]), np.array([True, True, False])
    assert counts._finished(found, valid, np.dtype("int8")).tolist() == [5, -1, -1]
    np.testing.assert_array_equal(counts._finished(found, valid, np.dtype("f")), [5, 300, np.nan])


def test_multinomial():
    p = [[0.2, 0.3, 0, 0.5], [4, 3, 1, 0], [1, 1e-8, 2e-8, 1e-8], [1, 1, 1, 1]]
    p += [[1, -0.1, 1, 1], [0, 0, 0, 0], [1, np.nan, 1, 1], [1, 1, 1, np.inf], [1, 1, 1, 1]]
    p, n = np.array(p, np.float32), np.array([7, 500, 10**9, 0, 5, 5, 5, 5, -2])
    draws = np.asarray(random.multinomial(key(), n, p, shape=(DRAWS, *p.shape)))
    assert (draws[:, 4:] == -1).all()
    assert (draws[:, :4].sum(-1) == n[:4]).all()
    for row in range(3):
        shares = p[row].astype(float) / p[row].astype(float).sum()
        assert_rows_fit(draws[:, row].T, stats.binom, [n[row]] * 4, shares)
    assert fits(draws[:, 0, 0] + draws[:, 0, 3], stats.binom(7, 0.7))
