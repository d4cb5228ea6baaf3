"""The worked problems that have no experiment of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import stats

import jaxmc
from jaxmc import random
from tests import exact
from tests.statistics import assert_counts, assert_mean, assert_variance

KEY = jax.random.key(0)


def draws_of(kernel, start, chains=1024, warmup=200, draws=200):
    return jax.tree.map(np.asarray, jaxmc.sample(KEY, kernel, start, chains, warmup, draws).draws)


def gibbs(**conditionals):
    return jaxmc.cycle(*(jaxmc.conditional(draw, on=name) for name, draw in conditionals.items()))


@pytest.mark.parametrize(
    "kernel",
    [
        jaxmc.random_walk(lambda x: -(x**2) / 2, proposal="uniform", metric="fixed"),
        lambda key, x: x / 2 + 0.75**0.5 * random.normal(key),
        jaxmc.independence(
            lambda x: -(x**2) / 2,
            lambda key: 1 + 2 * random.normal(key),
            lambda y: -((y - 1) ** 2) / 8,
        ),
    ],
    ids=["uniform window", "plain function", "off-centre independence"],
)
def test_standard_normal(kernel):
    x = draws_of(kernel, 3.0)
    assert_mean(x, 0)
    assert_variance(x, 0, 1)


def test_a_walk_on_a_poisson_target():
    kernel = jaxmc.integer_walk(
        lambda n: jnp.where(n >= 0, n * jnp.log(3.0) - gammaln(n + 1.0), -jnp.inf)
    )
    last = draws_of(kernel, 0, chains=20_000, draws=1)[:, 0]
    assert_counts(np.minimum(last, 9), [*stats.poisson.pmf(range(9), 3), stats.poisson.sf(8, 3)])


def test_a_proposal_matrix_gives_the_exact_transition_matrix():
    weights, proposal = np.float32([1, 3, 2]), [[0.1, 0.9, 0], [0.2, 0, 0.8], [0.5, 0.25, 0.25]]
    kernel = jaxmc.matrix_metropolis(lambda i: jnp.log(weights)[i], proposal)
    starts = np.arange(60_000) % 3
    ends = jaxmc.run(KEY, kernel, jax.vmap(kernel.init)(starts), 1).draws[:, 0]
    assert_counts(3 * starts + ends, jaxmc.finite.metropolis_matrix(weights, proposal).ravel())


A = 0.8
BIVARIATE = [
    jaxmc.conditional(lambda key, p: random.normal(key) - A * p["y"], on="x"),
    jaxmc.conditional(lambda key, p: random.normal(key) - A * p["x"], on="y"),
]


def draw_block(key, p):
    return tuple(
        random.multivariate_normal(key, jnp.zeros(2), precision=jnp.array([[1, A], [A, 1]]))
    )


@pytest.mark.parametrize(
    ("kernel", "lag_one"),
    [
        (jaxmc.cycle(*BIVARIATE), A**2),
        (jaxmc.mixture(*BIVARIATE, weights=(0.3, 0.7)), 0.7 + 0.3 * A**2),
        (jaxmc.conditional(draw_block, on=("x", "y")), 0),
    ],
    ids=["systematic", "random", "block"],
)
def test_bivariate_normal(kernel, lag_one):
    draws = draws_of(kernel, {"x": 0.0, "y": 0.0})
    x, y = draws["x"] * (1 - A**2) ** 0.5, draws["y"] * (1 - A**2) ** 0.5
    assert_mean(np.stack([x * x, y * y, x * y], axis=-1), [1, 1, -A])
    assert_mean(x[:, 1:] * x[:, :-1], lag_one)


def test_the_classic_mistake_of_updating_both_coordinates_at_once_is_rejected():
    def draw_exact(key):
        return jnp.array([[0, 0], [0, 1], [1, 0]])[random.randint(key, (), 0, 3)]

    def at_once(key, x):
        return random.randint(key, (2,), 0, 2) * (1 - x[::-1])

    in_turn = jaxmc.coordinatewise(
        lambda x: jnp.log(x.sum() < 2), lambda f: jaxmc.discrete_gibbs(f, [0, 1])
    )
    assert not jaxmc.testing.check_invariance(KEY, at_once, draw_exact, error_rate=1e-4).invariant
    assert jaxmc.testing.check_invariance(KEY, in_turn, draw_exact, error_rate=1e-4).passed


@pytest.mark.slow
@pytest.mark.parametrize("build", [jaxmc.slice_sampler, jaxmc.mala, jaxmc.hmc, jaxmc.nuts])
def test_a_tuned_kernel_gets_small_and_large_variances_right(build):
    variances = np.float32([0.01, 25])
    x = draws_of(build(lambda x: -jnp.sum(x**2 / variances) / 2), np.ones(2), chains=512, draws=400)
    assert_variance(x, 0, variances)


def test_beta_binomial():
    kernel = gibbs(
        x=lambda key, p: random.binomial(key, 10, p["y"]),
        y=lambda key, p: random.beta(key, p["x"] + 1.0, 12.0 - p["x"]),
    )
    last = draws_of(kernel, {"x": 0, "y": 0.5}, chains=20_000, warmup=60, draws=1)["x"][:, 0]
    assert_counts(last, exact.beta_binomial())


def test_zero_inflated_poisson():
    # How many women had 0 to 6 children; made-up counts.
    frequency = np.array([3000, 600, 300, 100, 25, 5, 1])
    zeros, mothers, children = (
        int(frequency[0]),
        int(frequency[1:].sum()),
        int(frequency @ np.arange(7)),
    )

    def draw_hidden(key, p):
        """How many of the childless could have had children."""
        could = p["p"] * jnp.exp(-p["rate"])
        return random.binomial(key, zeros, could / (could + 1 - p["p"]))

    kernel = gibbs(
        hidden=draw_hidden,
        p=lambda key, p: random.beta(key, 1.0 + mothers + p["hidden"], 1.0 + zeros - p["hidden"]),
        rate=lambda key, p: random.gamma(key, 1.0 + children) / (1 + mothers + p["hidden"]),
    )
    draws = draws_of(kernel, {"hidden": 0, "p": 0.5, "rate": 1.0})
    for name, (mean, deviation) in exact.zero_inflated_poisson(frequency).items():
        assert_mean((draws[name] - mean) / deviation, 0)
        assert_variance(draws[name], mean, deviation**2)


def test_a_coin_with_a_beta_prior():
    kernel = jaxmc.random_walk(
        lambda p: (7 + 1) * jnp.log(p) + (3 + 1) * jnp.log1p(-p), bounds=(0, 1)
    )
    assert_mean(draws_of(kernel, 0.5), 9 / 14)


def test_a_loaded_die_by_metropolis_within_gibbs():
    rolls = np.float32([3, 1, 4, 1, 5, 9])

    def logdensity(phi):
        return jnp.sum(rolls * jnp.log(phi / phi.sum()) + jnp.log(phi) - phi)

    kernel = jaxmc.coordinatewise(logdensity, lambda f: jaxmc.random_walk(f, bounds=(0, None)))
    phi = draws_of(kernel, np.ones(6), chains=512, warmup=300)
    assert_mean(phi / phi.sum(axis=-1, keepdims=True), (rolls + 2) / (rolls + 2).sum())


def test_poisson_counts_given_their_total():
    rates = jnp.array([1.0, 2, 3, 4])

    def redraw_a_pair(key, counts):
        pair_key, split_key = random.split(key)
        i, gap = random.randint(pair_key, (2,), jnp.array([0, 1]), 4)
        j = (i + gap) % 4
        first = random.binomial(split_key, counts[i] + counts[j], rates[i] / (rates[i] + rates[j]))
        return counts.at[i].set(first).at[j].add(counts[i] - first)

    counts = draws_of(redraw_a_pair, [20, 0, 0, 0], draws=400)
    assert (counts.sum(axis=-1) == 20).all()
    assert_mean(counts, 2 * rates)
    assert_variance(counts, 2 * rates, 2 * rates * (1 - rates / 10))


def test_exponentials_given_that_their_sum_is_large():
    def redraw(index):
        return lambda key, x: x.at[index].set(
            jnp.maximum(15 - x.sum() + x[index], 0) + random.exponential(key)
        )

    x = draws_of(jaxmc.cycle(*map(redraw, range(5))), np.full(5, 4.0))
    assert_mean(x.sum(axis=-1), exact.mean_of_large_sum())


def test_a_truncated_normal_by_its_closed_form_slice():
    mean, deviation = exact.truncated_normal()
    kernel = jaxmc.closed_form_slice(
        (
            lambda x: -((x + 3) ** 2) / 2,
            lambda level, x: (0, jnp.minimum(jnp.sqrt(-2 * level) - 3, 1)),
        )
    )
    x = draws_of(kernel, 0.5)
    assert_mean((x - mean) / deviation, 0)
    assert_variance(x, mean, deviation**2)


def test_a_product_with_one_slice_for_each_factor():
    def symmetric(square):
        return lambda level, x: (-jnp.sqrt(square(level)), jnp.sqrt(square(level)))

    kernel = jaxmc.closed_form_slice(
        (lambda x: -(x**2) / 2, symmetric(lambda level: -2 * level)),
        (lambda x: -jnp.log1p(x**2), symmetric(lambda level: jnp.expm1(-level))),
    )
    assert_variance(draws_of(kernel, 0.0), 0, exact.product_second_moment())


def test_a_slice_on_the_integers():
    kernel = jaxmc.slice_sampler(lambda n: -0.1 * n**2, integers=True, bounds=(0, None))
    assert_mean(draws_of(kernel, 0), exact.discrete_half_normal_mean())
