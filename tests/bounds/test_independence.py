"""Families share their compiled programs, since their settings are data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import special, stats

import jaxmc
from jaxmc import finite, random
from jaxmc.bounds import check_independence
from jaxmc.kernels.independence import Independence
from tests.kernels.targets import WEIGHTS, altered

KEY, Z = jax.random.key(0), 4.5


def check(logdensity, draw, logproposal, start, **options):
    options = {"steps": 6, "chains": 20_000, "points": 2**16, **options}
    return check_independence(KEY, logdensity, draw, logproposal, start, **options)


def assert_constant(report, exact):
    """`exact` is C, or words from the reason why there is none."""
    if isinstance(exact, str):
        assert (report.constant, report.holds) == (np.inf, False)
        assert exact in str(report)
        assert np.all(report.bound == 1)
    else:
        assert report.holds, report
        # A supremum at infinity is reached only as nearly as float32 allows.
        assert abs(np.log(report.constant / exact)) <= Z * report.log_normaliser.error + 1e-3


def shaped(mean, scale, offset, pole, skew, x):
    bent = jax.nn.log_sigmoid(skew * x) - times_log(pole, jnp.abs(x - 0.3))
    return jnp.sum(offset - 0.5 * ((x - mean) / scale) ** 2 + bent)


def times_log(factor, x):
    return jnp.where(factor == 0, 0, factor * jnp.log(x))


def normal(mean=0.0, scale=1.0, offset=0.0, pole=0.0, skew=0.0):
    return Partial(shaped, mean, scale, offset, pole, skew)


def draw_normal(mean, scale, key):
    return mean + scale * random.normal(key, jnp.shape(scale))


def proposal(mean=0.0, scale=2.0, offset=0.0):
    return Partial(draw_normal, mean, scale), normal(mean, scale, offset)


@pytest.mark.parametrize(
    ("target", "proposed", "exact"),
    [
        (normal(), proposal(scale=1.0), 1),
        (normal(offset=1e4), proposal(offset=-3e3), 2),
        (normal(), proposal(0.2, 1.002), 1.002 * np.exp(0.02 / (1.002**2 - 1))),  # at −50
        (normal(skew=1.0), proposal(scale=1.0), 2),  # at infinity
        (normal(), proposal(scale=0.99), "too light"),
        (normal(), proposal(0.1, 1.0), "too light"),
        (normal(pole=0.3), proposal(), "pole near x = 0.3"),
    ],
)
def test_constants_on_the_line(target, proposed, exact):
    assert_constant(check(target, *proposed, 0), exact)


def gamma(shape, rate, end, x):
    inside = (x > 0) & (x < end)
    return jnp.where(inside, (shape - 1) * jnp.log(jnp.where(inside, x, 1)) - rate * x, -jnp.inf)


def draw_exponential(end, key):
    return -jnp.log1p(random.uniform(key) * jnp.expm1(-end))


@pytest.mark.parametrize(
    ("target", "drawn_end", "stated_end", "start", "exact"),
    [
        ((1.0, 2.0, np.inf), np.inf, np.inf, 1, 2),
        ((2.0, 1.0, 5.0), np.inf, np.inf, 1, 5 / special.gammainc(2, 5)),
        ((1.1, 1.0, np.inf), np.inf, np.inf, 1, "too light"),
        ((0.95, 2.0, np.inf), np.inf, np.inf, 1, "pole"),
        ((1.0, 2.0, np.inf), 3.0, 3.0, 1, "misses"),
        ((1.0, 2.0, np.inf), 3.0, 3.0, 4, "such as the start"),
    ],
)
def test_supports_with_edges(target, drawn_end, stated_end, start, exact):
    proposed = Partial(draw_exponential, drawn_end), Partial(gamma, 1.0, 1.0, stated_end)
    assert_constant(check(Partial(gamma, *target), *proposed, start), exact)


def rotated(rotation, scales, p):
    return -0.5 * jnp.sum((rotation @ jnp.append(p["first"], p["rest"]) / scales) ** 2)


def draw_twenty(key):
    z = 1.1 * random.normal(key, (20,))
    return {"first": z[0], "rest": z[1:]}


def test_twenty_dimensions(float64):
    rotation, scales = stats.ortho_group.rvs(20, random_state=0), np.linspace(0.8, 1, 20)
    start = {"first": 0, "rest": np.zeros(19)}
    arguments = draw_twenty, Partial(rotated, np.eye(20), np.full(20, 1.1)), start
    report = check(Partial(rotated, rotation, scales), *arguments)
    assert_constant(report, np.prod(1.1 / scales))
    assert np.all(np.abs(report.distance - report.bound) < report.noise_floor + 1e-6)
    one_wide = np.append(scales[1:], 1.12)
    assert_constant(check(Partial(rotated, rotation, one_wide), *arguments), "too light")


def in_table(state):
    return jnp.log(WEIGHTS)[state]  # an index past the end is clamped, and means nothing


def draw_cell(count, key):
    return random.randint(key, (), 0, count)


def flat(_):
    return 0.0


def test_a_finite_target_against_its_matrix():
    matrix = finite.metropolis_matrix(WEIGHTS, np.full((5, 5), 0.2))
    for start in range(5):
        report = check(in_table, Partial(draw_cell, 5), flat, start)
        assert_constant(report, 5 * WEIGHTS.max() / WEIGHTS.sum())
        exact = finite.distance_to_stationarity(matrix, 6, start=start)
        assert np.all(np.abs(report.distance - exact) < report.noise_floor)
    assert report.worst_start == 1
    rate = np.minimum.outer(WEIGHTS, WEIGHTS).mean() / WEIGHTS.mean()
    assert abs(report.acceptance.value - rate) < Z * report.acceptance.error


def test_a_constant_logproposal_does_not_hide_missed_support():
    report = check(lambda n: -0.5 * (n - 3) ** 2, Partial(draw_cell, 5), flat, 0)
    assert_constant(report, "misses")


def test_a_search_keeps_to_the_simplex():
    def draw(key):
        return jax.nn.softmax(jnp.log(random.exponential(key, (3,))))

    assert_constant(check(lambda p: jnp.log(p).sum(), draw, flat, np.ones(3) / 3), 60 / 27)


def test_a_given_constant_is_tested_from_any_start():
    proved = check(normal(), *proposal(), 0, constant=2)
    assert (proved.holds, proved.given, proved.steps_needed(2**-10 * 1.01)) == (True, True, 10)
    np.testing.assert_array_equal(proved.bound, 0.5 ** np.arange(7))
    assert check(normal(), *proposal(), 0, constant=3).holds
    false = check(normal(), *proposal(), 3, constant=1.9)
    assert (false.holds, false.constant) == (False, 1.9)
    with pytest.raises(ValueError, match=r"above constant=1\.9"):
        false.steps_needed()
    assert not check(normal(), *proposal(scale=0.9), 0, constant=100).holds


def test_the_measurement_catches_a_broken_sampler(monkeypatch):
    def decide(self, key, state, drawn, correction):
        return Independence.decide(self, key, state, drawn)

    def broken(*arguments):
        return altered(jaxmc.independence(*arguments), decide=decide)

    monkeypatch.setattr(jaxmc.bounds.independence, "independence", broken)
    assert "the distance at step" in str(check(normal(), *proposal(), 0, search=False))


def test_a_density_that_is_not_the_proposals_is_reported():
    report = check(normal(), proposal()[0], normal(scale=4.0), 0)
    assert "not the density of draw" in report.warnings[0]


@pytest.mark.parametrize(
    ("target", "message"), [(normal(offset=-1e8), "rounding"), (normal(scale=1e-4), "worth only")]
)
def test_an_inconclusive_check_warns_and_does_not_hold(target, message):
    with pytest.warns(jaxmc.SamplingWarning, match=message):
        assert not check(target, *proposal(), 0).holds


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"start": [0.0, 0.0]}, ValueError, "start has the shape"),
        ({"start": np.nan}, ValueError, "nan at start"),
        ({"draw": Partial(draw_cell, 5), "start": 0.5}, ValueError, "draw returns int"),
        ({"constant": 0.5}, ValueError, "at least 1"),
        ({"steps": -1}, ValueError, "steps"),
        ({"chains": 0}, ValueError, "chains"),
        ({"logdensity": lambda x: None}, TypeError, "logdensity must return a real scalar"),
        ({"logproposal": jnp.log}, ValueError, "came from draw"),
    ],
)
def test_bad_input_is_explained(changes, error, message):
    arguments = dict(zip(("draw", "logproposal"), proposal(), strict=True))
    with pytest.raises(error, match=message):
        check(**{"logdensity": normal(), **arguments, "start": 0.0, **changes})
