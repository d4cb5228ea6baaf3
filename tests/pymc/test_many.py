"""A PyMC model under `fit_many`."""

import jax
import numpy as np
import pymc as pm

import jaxmc
from tests.statistics import LIMIT


def test_new_data_for_one_model_go_side_by_side():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4, 20))
    y = rng.normal(np.arange(4)[:, None] * x)
    with pm.Model() as model:
        mean = pm.Normal("slope") * pm.Data("x", x[0])
        pm.HalfNormal("spare")
        pm.Normal("observed", mean, observed=pm.Data("y", y[0]))
    target = jaxmc.interop.from_pymc(model)
    results = jaxmc.fit_many(jax.random.key(0), target.with_data, {"x": x, "y": y}, target_ess=400)
    row = results.summary()["slope"]
    assert results.trustworthy.all()
    assert "one by one" not in str(results.summary())
    assert np.all(abs(row.mean - np.sum(x * y, 1) / (1 + np.sum(x * x, 1))) < LIMIT * row.mcse)
    np.testing.assert_array_equal(results[3].to_arviz().observed_data["observed"], y[3])
