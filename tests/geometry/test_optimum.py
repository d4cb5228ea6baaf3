"""A map is found from a cold start where a normal law is a guide, and only there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.automatic.coordinates import first_map
from jaxmc.automatic.model import as_model
from jaxmc.backend.calls import one_call
from jaxmc.geometry import optimum
from jaxmc.sampling.deadline import Deadline
from tests.geometry.hierarchies import nested, normal, one_way
from tests.geometry.test_learning import distance_from_normal
from tests.sampling.chains import KEY

pytestmark = pytest.mark.usefixtures("quick_to_compile", "float64")

MODEL = one_way(groups=40)


def found(logdensity, seconds=None):
    with one_call():
        model = as_model(logdensity, MODEL.start, MODEL.constraints)
        return first_map(KEY, model, 64, Deadline(seconds))


@pytest.mark.parametrize("is_centred", [True, False])
def test_it_is_centred_on_the_marginal_of_the_scale_and_not_on_the_joint_mode(is_centred):
    choice = found(model := MODEL._replace(is_centred=is_centred))
    logs = np.linspace(-4, 2, 1000)
    weights = jax.nn.softmax(model.log_marginals(np.exp(logs)) + logs)
    mean, deviation = weights @ logs, np.sqrt(np.cov(logs, aweights=weights, ddof=0))
    # The search stops at a gain of 2 nats, which is at two deviations.
    assert abs(choice.transport.typical[0] - mean) < 2 * deviation
    assert distance_from_normal(model, choice.transport, [[-5], [0], [2]]) < 0.01
    starts = choice.positions["scale_a"]
    assert len(np.unique(starts)) == 64
    assert np.all(abs(np.log(starts) - mean) < 7 * deviation)


REFUSED = {
    "no scale": lambda p: normal(p["a"]) + normal(p["mu"] + p["scale_a"]) + normal(p["mu"]),
    "two modes": lambda p: MODEL(p | {"mu": abs(p["mu"])}),
    "not a number": lambda p: MODEL(p) + jnp.where(p["mu"] == 0, 0, jnp.nan),
}


@pytest.mark.parametrize("name", REFUSED)
def test_there_is_none_for_a_density_with(name):
    assert found(REFUSED[name]) is None


def test_there_is_none_once_the_time_is_up():
    assert found(MODEL, seconds=1e-9) is None


def test_there_is_none_if_a_scale_is_missed(monkeypatch):
    """Its joint mode with the effects would be taken for their typical set."""
    model, find = nested()._replace(noise=0.3), optimum.find_scales
    model = model._replace(design={"a": model.design["a"], "b": np.tile(np.eye(24), 2)})

    def start():
        with one_call():
            return first_map(
                KEY, as_model(model, model.start, model.constraints), 4, Deadline(None)
            )

    assert len(start().transport.typical) == 2
    monkeypatch.setattr(optimum, "find_scales", lambda *x, **y: [min(find(*x, **y), key=column)])
    assert start() is None


def column(scale):
    return scale.column
