import jax
import pytest

import jaxmc
from tests import posteriors


@pytest.mark.skipif(not posteriors.FOLDER.exists(), reason="../shared/posteriordb is absent")
@pytest.mark.parametrize(
    "name",
    [
        "eight_schools",
        "mixture",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("kidiq", "ark", "garch", "diamonds")
        ),
    ],
)
def test_default_hmc_matches_the_reference_from_dispersed_starts(name):
    model = posteriors.load(name)
    kernel = jaxmc.auto_kernel(model.logdensity, model.centre, model.constraints)
    init = jaxmc.dispersed(model.centre, constraints=model.constraints)
    result = jaxmc.sample(
        jax.random.key(0),
        kernel,
        init,
        chains=64,
        record=lambda state: model.report(state.position),
    )
    summary = result.summary()
    worst_mean, worst_deviation = posteriors.errors(summary, model.reference)
    assert worst_mean < 4
    assert worst_deviation < 0.05
    assert summary.trustworthy, summary
