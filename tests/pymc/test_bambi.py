"""Bambi reads our export as it reads its own fit."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from tests.statistics import LIMIT

bambi, arviz, pandas = map(pytest.importorskip, ("bambi", "arviz", "pandas"))
pytestmark = pytest.mark.filterwarnings("ignore")

KEY, COUNT = jax.random.key(0), 90


def table():
    rng = np.random.default_rng(0)
    x, group = rng.normal(13, 1, COUNT), np.arange(COUNT) % 6
    signal = 0.6 * (x - 13) + rng.normal(0, 0.5, 6)[group]
    noisy, waits = signal + rng.logistic(size=COUNT), rng.weibull(2, COUNT) * np.exp(signal)
    columns = {
        "x": x,
        "kind": rng.choice(list("abc"), COUNT),
        "group": group.astype(str),
        "height": 150 + 5 * signal + rng.normal(size=COUNT),
        "won": noisy > 0,
        "count": rng.poisson(rng.gamma(3, np.exp(signal))),
        "share": 1 / (1 + np.exp(-noisy / 3)),
        "grade": pandas.Categorical(np.digitize(noisy, [-1, 0, 1]), ordered=True),
        "wait": np.minimum(waits, 1.5),
        "status": np.where(waits > 1.5, "right", "none"),
    }
    return pandas.DataFrame(columns)


MODELS = {
    "gaussian": "height ~ x + kind + (1|group)",
    "t": bambi.Formula("height ~ x", "sigma ~ x"),
    "bernoulli": "won ~ x + (x|group)",
    "negativebinomial": "count ~ x + (1|group)",
    "beta": "share ~ x",
    "categorical": "kind ~ x + group",
    "cumulative": "grade ~ center(x) + kind",
    "weibull": "censored(wait, status) ~ x",
}


def model_of(family):
    return bambi.Model(MODELS[family], table(), family=family)


def of_censored_waits(posterior):
    shape, data = posterior["alpha"].values[..., None], table()
    law = stats.weibull_min(shape, scale=posterior["mu"].values / special.gamma(1 + 1 / shape))
    return np.where(data["status"] == "right", law.logsf(data["wait"]), law.logpdf(data["wait"]))


@pytest.mark.parametrize("family", MODELS)
def test_bambi_finds_our_log_likelihood_in_our_draws(family):
    """So its predictions are right at any draw, and these need not have converged."""
    target = jaxmc.interop.from_bambi(model := model_of(family))

    def record(position):
        return target.record(jaxmc.State(position=position))

    init = jaxmc.dispersed(target.example, 0.2, constraints=target.constraints)
    still = jaxmc.sample(KEY, lambda key, x: x, init, 4, 0, 2, record=record)
    ours = still.with_model(target).to_arviz()
    ((name, expected),) = ours.log_likelihood.data_vars.items()
    assert not [x for x in ours.posterior.data_vars if x.endswith(("_offset", "_centred"))]
    if family == "weibull":  # Bambi computes no log likelihood of censored values
        found = of_censored_waits(model.predict(ours, inplace=False).posterior)
    else:
        found = model.compute_log_likelihood(ours, inplace=False).log_likelihood[name]
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


def test_a_fit_predicts_and_is_scored():
    model = model_of("gaussian")
    result = jaxmc.fit(KEY, jaxmc.interop.from_bambi(model))
    data, heights = result.to_arviz(), table()["height"]
    assert result.summary().trustworthy
    assert set(data.posterior.data_vars) == {
        "Intercept",
        "x",
        "kind",
        "1|group",
        "1|group_sigma",
        "sigma",
    }
    mean = model.predict(data, inplace=False).posterior["mu"].mean("__obs__")
    assert abs(mean.mean() - heights.mean()) < LIMIT * mean.std()
    assert np.isfinite(arviz.loo(data, pointwise=True).pareto_k).all()


def test_a_bare_model_names_the_call_to_use():
    (model := model_of("beta")).build()
    for bare, name in ((model, "from_bambi"), (model.backend.model, "from_pymc")):
        with pytest.raises(TypeError, match=name):
            jaxmc.fit(KEY, bare)
    with pytest.raises(TypeError, match=r"takes a bambi\.Model"):
        jaxmc.interop.from_bambi(model.backend.model)
