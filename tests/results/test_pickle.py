import multiprocessing
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxmc


def logdensity(x):
    return -0.5 * jnp.sum(x**2)


def position(state):
    return state.position


class Keyed:
    """Its memory holds a typed key, and what it reports does not pickle."""

    def init(self, state):
        return 0, jax.random.key(7)

    def update(self, memory, state, count):
        return memory[0] + 1, memory[1]

    def finish(self, memory, count):
        return lambda: memory


def sampled(seed):
    record = (position, jaxmc.Moments(), jaxmc.Histogram(range=(-4, 4)), Keyed())
    kernel = jaxmc.random_walk(logdensity)
    result = jaxmc.sample(jax.random.key(seed), kernel, jnp.zeros(2), 8, 60, 50, record=record)
    assert result.recorded[3]()[0].tolist() == [50] * 8
    return result, result.summary()


@pytest.fixture(scope="module")
def original():
    return sampled(0)


def assert_same(copy, original):
    (result, summary), (expected, expected_summary) = copy, original
    assert_array_equal(result.draws, expected.draws)
    assert_array_equal(result.recorded[1].mean, expected.recorded[1].mean)
    assert_array_equal(result.recorded[2].counts, expected.recorded[2].counts)
    assert np.all(result.recorded[3]()[1] == jax.random.key(7))
    assert str(summary) == str(result.summary()) == str(expected_summary)
    assert str(result.summary(exact=True)) == str(expected.summary(exact=True))
    assert summary["x[1]"].mean == expected_summary["x[1]"].mean
    more = [jaxmc.run(jax.random.key(1), x.kernel, x.state, 5).draws for x in (result, expected)]
    assert_array_equal(*more)


def test_a_result_and_its_summary_pickle(original):
    assert_same(pickle.loads(pickle.dumps(original)), original)


@pytest.mark.slow
def test_a_result_comes_back_from_another_process(original):
    x64 = ("jax_enable_x64", jax.config.jax_enable_x64)
    with multiprocessing.get_context("spawn").Pool(1, configure, x64) as pool:
        assert_same(pool.apply(sampled, (0,)), original)


def configure(name, value):
    jax.config.update(name, value)


def test_notes_and_warnings_reach_the_summary():
    result = jaxmc.run(
        jax.random.key(0), lambda key, x: jaxmc.random.normal(key), jnp.zeros(4), 500
    )
    noted = result.replace(_notes=("Chose a kernel.",))
    assert noted.summary().trustworthy
    assert "Chose a kernel." in str(noted.summary())
    assert noted.replace(_warnings=("Out of time.",)).summary().warnings == ["Out of time."]
