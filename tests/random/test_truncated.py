import jax
import numpy as np
from scipy import stats

from jaxmc import random
from tests.random.laws import assert_rows_fit, draw_rows, fits, key, quick_jit

INF = np.inf
INTERVALS = [(-INF, INF), (0, INF), (-INF, 0), (-1, 2), (-6, 0.1), (2.99, INF), (3.01, INF)]
INTERVALS += [(2.9, 3.16), (2.9, 3.14), (-0.1, 0.1), (-0.13, 0.13), (0, 1e-6), (-1e-20, 2e-20)]
INTERVALS += [(30, INF), (-INF, -30), (30, 30.1), (-30.002, -30), (8, 9), (100, 1e30), (-1e30, 5)]


def law(lower, upper):
    # SciPy's own formulas cancel on an interval so short that the density is level.
    short = upper - lower < 1e-5
    return stats.uniform(lower, upper - lower) if short else stats.truncnorm(lower, upper)


def test_truncated_normal(dtype):
    points = [(2, 2), (0, 0), (1e30, INF), (-INF, -1e30)]
    invalid = [(1, 0), (np.nan, 1), (0, np.nan), (INF, INF), (-INF, -INF), (INF, -INF)]
    lower, upper = np.array(INTERVALS + points + invalid, dtype).T
    draws = draw_rows(random.truncated_normal, lower, upper)
    size = len(INTERVALS)
    assert draws.dtype == dtype
    assert_rows_fit(draws[:size], law, lower[:size], upper[:size])
    assert ((lower < draws.T) & (upper > draws.T))[:, :size].all()
    np.testing.assert_allclose(
        draws[size : size + 4] - np.c_[[2, 0, 0, 0]],
        np.broadcast_to(np.c_[[0, 0, 1e30, -1e30]], draws[:4].shape),
        rtol=1e-6,
    )
    assert np.isnan(draws[size + 4 :]).all()


def test_plain_inversion_at_30_sigma_is_caught():
    assert not fits(jax.random.truncated_normal(key(), 30.0, INF, (1000,)), law(30, INF))


def test_the_gradient_is_that_of_the_quantile():
    ends = [(-1, 2), (-2, 1), (0, INF), (-INF, -30), (4, 4.5), (1, 1.001), (-INF, INF)]
    ends = np.repeat(np.array(ends, np.float32), 10, 0)
    slopes_of = jax.value_and_grad(lambda ends, key: random.truncated_normal(key, *ends))
    draws, slopes = quick_jit(jax.vmap(slopes_of))(
        ends, np.stack([key(n) for n in range(len(ends))])
    )
    ends = ends.astype(float)
    level = stats.truncnorm.cdf(np.asarray(draws, float), *ends.T)
    for side, step in enumerate(1e-6 * np.eye(2)):
        up, down = (stats.truncnorm.ppf(level, *(ends + sign * step).T) for sign in (1, -1))
        np.testing.assert_allclose(slopes[:, side], (up - down) / 2e-6, atol=5e-3)
