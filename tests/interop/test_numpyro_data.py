"""A NumPyro model sees its data as in a direct call, and as it is now."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import sample

import jaxmc
from jaxmc.interop import from_numpyro
from tests.sampling.chains import compilations
from tests.statistics import assert_mean

pytestmark = pytest.mark.usefixtures("quick_to_compile")

KEY = jax.random.key(0)
NOISE = 0.5
TIMES = 1.7e12 + 1000 * np.arange(50)
STANDARD = (TIMES - TIMES.mean()) / TIMES.std()
PRIOR_MEAN = 0.0


def regression(x, y):
    slope = sample("slope", dist.Normal(PRIOR_MEAN, 1))
    sample("y", dist.Normal(slope * x, NOISE), obs=y)


def assert_slope(target, x, y):
    kernel = target.kernel(jaxmc.random_walk, quiet=True)
    draws = jaxmc.sample(KEY, kernel, target.init, 64, 100, 200).draws
    assert_mean(draws["slope"], (PRIOR_MEAN + x @ y / NOISE**2) / (1 + x @ x / NOISE**2))


def standardising(t, y):
    regression((t - t.mean()) / t.std(), y)


def from_a_frame(frame):
    rows = frame[frame["keep"] == "yes"]
    standardising(rows["t"].to_numpy(), rows["y"].values)


def in_place(x, y):
    x *= 2
    regression(x, y)


def in_order(columns):
    regression(*columns.values())


def by_keyword(**columns):
    regression(*columns.values())


FRAME = pd.DataFrame({"t": [*TIMES, 0], "y": [*2 * STANDARD, 9], "keep": ["yes"] * 50 + ["no"]})
TARGETS = {
    "Unix times": lambda: from_numpyro(standardising, TIMES, 2 * STANDARD),
    "integer Unix times": lambda: from_numpyro(standardising, np.int64(TIMES), 2 * STANDARD),
    "data frame": lambda: from_numpyro(from_a_frame, FRAME),
    "series": lambda: from_numpyro(regression, STANDARD, pd.Series(2 * STANDARD)),
    "changed in place": lambda: from_numpyro(in_place, STANDARD / 2, 2 * STANDARD),
    "key order": lambda: from_numpyro(in_order, {"width": STANDARD, "age": 2 * STANDARD}),
    "keyword order": lambda: from_numpyro(by_keyword, width=STANDARD, age=2 * STANDARD),
}


@pytest.mark.parametrize("name", TARGETS)
def test_the_data_reach_the_model_as_they_were_given(name):
    assert_slope(TARGETS[name](), STANDARD, 2 * STANDARD)


def test_data_that_float32_cannot_resolve_are_refused_by_name():
    def model(times, y):
        regression((jnp.asarray(times) - times.mean()) / times.std(), y)

    target = from_numpyro(model, TIMES, 2 * STANDARD)  # fit could take it, in float64
    with pytest.raises(ValueError, match=r"array .*times .* resolution is lost"):
        assert_slope(target, STANDARD, 2 * STANDARD)


def test_a_rebound_global_and_data_changed_later_are_seen(monkeypatch):
    x, y = STANDARD / 10, STANDARD.copy()
    target = from_numpyro(regression, x, y)
    assert_slope(target, x, y)
    monkeypatch.setitem(globals(), "PRIOR_MEAN", 5.0)
    y += 3 * x
    assert_slope(from_numpyro(regression, x, y), x, y)
    assert_slope(target, x, y)


def test_new_data_of_the_same_shape_compile_nothing():
    assert_slope(from_numpyro(standardising, TIMES, 2 * STANDARD), STANDARD, 2 * STANDARD)
    with compilations() as compiled:
        assert_slope(from_numpyro(standardising, TIMES + 7e3, -STANDARD), STANDARD, -STANDARD)
    assert not compiled


def test_numpy_data_may_be_indexed_by_a_latent_site():
    def model(means):
        sample("y", dist.Normal(means[sample("k", dist.Categorical(logits=jnp.zeros(3)))]), obs=0.0)

    target = from_numpyro(model, np.array([0.0, 1, 2]))
    found = jax.vmap(lambda k: target.logdensity({"k": k}))(jnp.arange(3))
    np.testing.assert_allclose(found - found[0], [0, -0.5, -2], atol=1e-6)


def test_categories_and_dates_in_a_data_frame():
    def model(frame):
        effects = sample("effects", dist.Normal().expand([frame.group.nunique()]))
        days = (frame.when - frame.when.min()).dt.days.values
        sample("y", dist.Normal(effects[frame.group.cat.codes.values] + days), obs=frame.y)

    columns = {"group": pd.Categorical(list("bab")), "when": pd.date_range("2020", periods=3)}
    target = from_numpyro(model, pd.DataFrame(columns | {"y": [3.0, 2, 6]}))
    found = jax.jit(jax.grad(lambda x: target.logdensity({"effects": x})))(jnp.zeros(2))
    assert found.tolist() == [1, 7]


@pytest.mark.slow
def test_a_target_can_be_made_inside_jit_and_vmap():
    def posterior_mean(key, y):
        target = from_numpyro(regression, STANDARD, y)
        kernel = target.kernel(jaxmc.random_walk, quiet=True)
        states = jax.vmap(lambda key: kernel.init(target.init(key)))(jax.random.split(key, 32))
        return jaxmc.run(key, *jaxmc.warmup(key, kernel, states, 200), 100).draws["slope"]

    slopes = np.array([1.0, -3])
    found = jax.jit(jax.vmap(posterior_mean))(jax.random.split(KEY), np.outer(slopes, STANDARD))
    assert_mean(np.moveaxis(found, 0, -1), slopes * 200 / 201)
