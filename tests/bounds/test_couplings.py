"""Estimates must lie within 4.5 standard errors, which errs less than once in 100,000."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmc
from jaxmc import bounds, finite, random
from jaxmc.backend.batching import map_chains
from jaxmc.bounds.couplings import coupled_step
from jaxmc.bounds.exchange import Densities
from jaxmc.bounds.lagged import report_from
from jaxmc.bounds.pairs import Pairs
from jaxmc.testing.invariance import compare
from tests.kernels import targets

KEY, Z = jax.random.key(0), 4.5
NORMAL, LINKED = targets.normal(1.0), targets.linked(1.0)
PROPOSAL = (
    np.float32(
        [[2, 8, 0, 0, 0], [3, 0, 7, 0, 0], [0, 5, 0, 5, 0], [0, 0, 6, 0, 4], [0, 0, 0, 9, 1]]
    )
    / 10
)
TABLE = np.float32([[6, 1, 1], [1, 5, 2], [0.5, 1, 4]])
RHO = 0.9
DRAW_A, DRAW_B = (jax.tree_util.Partial(draw, 1.0) for draw in (targets.draw_a, targets.draw_b))
GIBBS = jaxmc.cycle(jaxmc.conditional(DRAW_A, on="a"), jaxmc.conditional(DRAW_B, on="b"))
NEAR = {"a": 0.0, "b": [0.3, 1.0]}, {"a": 0.4, "b": [0.6, 1.5]}


def weighted(state):
    return jnp.log(targets.WEIGHTS)[state]


def tabled(p):
    return jnp.log(TABLE)[p["i"], p["j"]]


def autoregression(key, x):
    return RHO * x + (1 - RHO**2) ** 0.5 * random.normal(key)


def logautoregression(new, old):
    return -0.5 * (new - RHO * old) ** 2 / (1 - RHO**2)


@pytest.mark.parametrize(
    ("kernel", "logdensity"),
    [
        (jaxmc.random_walk(LINKED, covariance=np.eye(3) + 0.6), None),
        (jaxmc.random_walk(LINKED, {"a": 1.0, "b": 2.0}, proposal="uniform"), None),
        (jaxmc.random_walk(LINKED, bounds=(-0.5, 2.0)), None),
        (jaxmc.mixture(GIBBS, jaxmc.repeat(jaxmc.random_walk(LINKED), 2), weights=(3, 1)), LINKED),
    ],
)
def test_each_chain_of_a_pair_follows_the_kernel(kernel, logdensity):
    densities = Pairs(KEY, kernel, NEAR[0], None, 2, 1, logdensity, None).densities
    pair = jax.tree.map(lambda x, y: np.float32([x, y]), *NEAR, is_leaf=lambda x: type(x) is list)

    def both_ways(number):
        coupled_key, own_key = random.split(random.fold_in(KEY, number))
        alone = jax.vmap(lambda start: kernel(own_key, kernel.init(start)).position)(pair)
        return alone, coupled_step(kernel, densities, coupled_key, jax.device_put(pair))[0]

    alone, coupled = jax.device_get(jax.jit(lambda: map_chains(both_ways, jnp.arange(40_000)))())
    examples, before = (jax.tree.map(lambda x, s=s: x[s], alone) for s in np.s_[:4000, 4000:])
    for chain in range(2):
        own = [
            jax.tree.map(lambda x, c=chain: x[:, c], each) for each in (examples, before, coupled)
        ]
        p_value, worst = compare(*own[:2], {"": jax.tree.map(lambda x: x[4000:], own[2])})
        assert p_value > 1e-4, worst
    assert np.mean(np.all(coupled["b"][:, 0] == coupled["b"][:, 1], axis=1)) > 0.1


@pytest.mark.parametrize(("kernel", "inside", "outside"), targets.CONFINED)
def test_a_coupled_chain_beyond_its_proposals_stays_put(kernel, inside, outside):
    densities = Densities(joint=None, transitions={}, reach=1.0)
    pairs = np.repeat([[inside, beyond] for beyond in outside], 64, axis=0)
    step = jax.vmap(lambda key, pair: coupled_step(kernel, densities, key, pair)[0])
    moved = np.asarray(jax.jit(step)(random.split(KEY, len(pairs)), pairs)) != pairs
    assert moved[:, 0].any()
    assert not moved[:, 1].any()


def test_a_chain_with_no_value_to_draw_leaves_its_partner_free():
    def logdensity(p):
        return jnp.where(p["m"] >= p["least"], 0.0, -jnp.inf)

    kernel = jaxmc.discrete_gibbs(logdensity, range(3), on="m")
    densities = Densities(joint=None, transitions={}, reach=1.0)
    pair = {"m": jnp.array([1, 5]), "least": jnp.array([1, 5])}
    step = jax.vmap(lambda key: coupled_step(kernel, densities, key, pair)[0]["m"])
    free, stuck = np.asarray(jax.jit(step)(random.split(KEY, 64))).T
    assert (set(free), set(stuck)) == ({1, 2}, {5})


FINITE = {
    "matrix_metropolis": (
        jaxmc.matrix_metropolis(weighted, PROPOSAL),
        0,
        finite.metropolis_matrix(targets.WEIGHTS, PROPOSAL),
    ),
    "markov_chain": (jaxmc.markov_chain(PROPOSAL), 0, PROPOSAL),
    "independence": (
        jaxmc.independence(weighted, lambda key: random.randint(key, (), 0, 5), lambda _: 0.0),
        0,
        finite.metropolis_matrix(targets.WEIGHTS, np.full((5, 5), 0.2)),
    ),
    "discrete_gibbs": (
        jaxmc.mixture(*(jaxmc.discrete_gibbs(tabled, range(3), on=name) for name in "ij")),
        {"i": 0, "j": 0},
        finite.gibbs_matrix(TABLE, scan="random"),
    ),
}


def indicators(position):
    cell = 3 * position["i"] + position["j"] if isinstance(position, dict) else position
    return cell == jnp.arange(9)


@pytest.mark.parametrize("name", FINITE)
def test_finite_chains_against_exact_distances_and_laws(name):
    kernel, start, matrix = FINITE[name]
    # No burn-in at all: the average alone would be the start's indicator, more or less.
    for steps, lag in ((1, 1), (7, 3), (3, 60)):
        result = bounds.unbiased_estimate(
            KEY, kernel, start, indicators, chains=8192, burn_in=0, steps=steps, lag=lag
        )
        value, error = (each[: len(matrix)] for each in result.estimate)
        assert np.all(np.abs(value - finite.stationary(matrix)) < Z * error)
        report = result.coupling
        exact = finite.distance_to_stationarity(matrix, len(report.bound) - 1, start=0)
        assert np.all(report.bound + Z * report.error + 12 / 8192 >= exact)
    needed = finite.mixing_time(matrix, distance=0.02, start=0)
    assert needed <= report.steps_needed(0.02) <= 4 * needed


def exact_distance(start, steps):
    x, n = np.linspace(-8, start + 1, 4001), np.arange(1, steps)[:, None]
    gap = stats.norm.pdf(x, RHO**n * start, np.sqrt(1 - RHO ** (2 * n))) - stats.norm.pdf(x)
    return np.append(1, np.trapezoid(np.abs(gap), x) / 2)


def test_autoregression_against_its_exact_distance():
    report = bounds.lagged_coupling(KEY, autoregression, 10.0, logtransition=logautoregression)
    exact = exact_distance(10.0, len(report.bound))
    assert np.all(report.bound + Z * report.error + 12 / 4096 >= exact)
    needed = np.argmax(exact <= 0.01)
    assert needed <= report.steps_needed(0.01) <= 2 * needed
    assert "4,096 pairs" in str(report)
    with pytest.raises(ValueError, match="chains=300,000"):
        report.steps_needed(1e-5)


def test_shared_keys_alone_give_a_looser_bound():
    exchanged = bounds.lagged_coupling(KEY, GIBBS, NEAR[0], chains=512, logdensity=LINKED)
    shared = bounds.lagged_coupling(KEY, GIBBS, NEAR[0], chains=512)
    assert 2 * exchanged.meeting_times.mean() < shared.meeting_times.mean()


def test_intervals_cover_from_a_far_start(float64):
    kernel = jaxmc.random_walk(NORMAL, 2.4)
    result = bounds.unbiased_estimate(
        jax.random.PRNGKey(0),
        kernel,
        lambda key: 10 + random.normal(key),
        lambda x: {"x": x},
        chains=16_000,
    )
    low, high = result.interval(1 - 1e-5)
    assert low["x"] < 0 < high["x"] < 0.01
    groups = result.replicates["x"].reshape(500, 32)
    covered = np.abs(groups.mean(axis=1)) < stats.t.ppf(0.975, 31) * stats.sem(groups, axis=1)
    assert stats.binomtest(covered.sum(), 500, 0.95).pvalue > 1e-4


@given(st.lists(st.integers(0, 40), min_size=2, max_size=20), st.integers(1, 50))
def test_the_bound_is_its_formula(times, lag):
    report = report_from(np.array(times), lag)
    counts = np.ceil(np.maximum(np.subtract.outer(times, np.arange(max(times) + 1)), 0) / lag)
    np.testing.assert_allclose(report.bound, np.minimum(counts.mean(axis=0), 1), atol=1e-12)
    np.testing.assert_allclose(report.error, stats.sem(counts, axis=0), atol=1e-6)


def couple(kernel, start=0.0, **options):
    return lambda: bounds.lagged_coupling(KEY, kernel, start, **{"chains": 64, **options})


WALK = jaxmc.random_walk(NORMAL)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (couple(lambda key, n: 1 - n, 0), RuntimeError, "64 of 64 pairs.*max_steps=10,000"),
        (couple(lambda key, x: jnp.log(x - 1)), FloatingPointError, "Pair 0.*nan"),
        (
            couple(
                autoregression, logtransition=lambda y, x: -logautoregression(y, x), chains=4096
            ),
            ValueError,
            "do not follow",
        ),
        (couple(GIBBS, NEAR[0], logtransition={"c": LINKED}), ValueError, "names 'c'"),
        (couple(GIBBS, NEAR[0], logtransition=LINKED), TypeError, "dict with keys"),
        (couple(jaxmc.mixture(WALK, WALK, shared=True)), ValueError, "shared=True"),
        (couple(WALK, np.nan), ValueError, "finite"),
        (couple(WALK, lag=0), ValueError, "lag"),
        (couple(WALK, chains=1), ValueError, "chains"),
        (lambda: jax.jit(couple(WALK))(), TypeError, "outside jit"),
        (lambda: bounds.unbiased_estimate(KEY, WALK, 0.0, burn_in=-1), ValueError, "burn_in"),
        (
            lambda: bounds.unbiased_estimate(KEY, autoregression, 0.0, jnp.log, chains=8),
            FloatingPointError,
            "f gave NaN",
        ),
    ],
)
def test_bad_input_is_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()
