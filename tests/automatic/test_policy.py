"""From an attempt's statistics to a diagnosis, and from that to a remedy."""

from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.adaptation.tuner import Tuning
from jaxmc.automatic import remedies
from jaxmc.automatic.diagnosis import MOST_ATTEMPTS, MOST_MAPS, Outcome, diagnose
from jaxmc.automatic.model import as_model
from jaxmc.automatic.modes import Modes
from jaxmc.automatic.preparation import Request, first_attempt, following_attempt
from jaxmc.automatic.strategy import Choice
from jaxmc.automatic.strays import are_stray, led_back
from jaxmc.core.tunables import values_of
from jaxmc.interop import from_numpy

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")

HMC, SLICE = Choice(jaxmc.hmc, 100, "dense"), Choice(jaxmc.slice_sampler, 100)
FUNNEL = HMC._replace(method=jaxmc.multiscale_hmc)
MINOR = Modes(np.array([True, False, False, False]), 0.0)


def went(reason, *faults, choice=HMC, **numbers):
    return Outcome(choice, "", reason, faults=frozenset(faults), **numbers)


@pytest.mark.parametrize(
    ("history", "expected"),
    [
        ([went("slow", reach=np.array([x])) for x in (0, 5, 10)], "improper"),
        ([went("slow", reach=np.array([x])) for x in (0, 5, 5)], "slow"),
        ([went("faults", "untried")], "incurable"),
        ([went("slow", was_patient=True)], "slow"),
        ([went("slow", was_patient=True)] * 2, "incurable"),
        ([went("slow", "stalls", was_patient=True)] * 2, "curvature"),
        ([went("slow", "groups", was_patient=True)] * 2, "groups"),
        ([went("faults", "concerns", choice=SLICE)] * 2, "incurable"),
        ([went("diverged")] * MOST_ATTEMPTS, "incurable"),
        ([went("diverged")] * 5 + [went("unvisited"), went("diverged")], "curvature"),
        ([went("diverged", "groups")], "groups"),
        ([went("diverged")], "curvature"),
        ([went("slow", "stalls")], "curvature"),
        ([went("costly", "concerns")], "slow"),
        ([went("slow", choice=SLICE)], "unsettled"),
        ([went("faults", "drifts")], "unsettled"),
        ([went("diverged", cost=10), went("slow", choice=FUNNEL, cost=30)], "worse"),
        ([went("diverged", cost=10), went("slow", choice=FUNNEL, cost=15)], "slow"),
        ([went("diverged", cost=10, funnel=True), went("slow", choice=FUNNEL, cost=30)], "slow"),
        ([went("slow", cost=10), went("slow", cost=30)], "slow"),
    ],
)
def test_each_diagnosis(history, expected):
    assert diagnose(history) == expected


@pytest.mark.parametrize(
    ("last", "seen", "changes"),
    [
        (went("faults", "drifts"), {}, {"warmup": 200}),
        (went("slow", leapfrogs=5, cost=20), {}, {"warmup": 200}),
        (went("slow", leapfrogs=5, cost=80), {}, {"fewest_leapfrogs": 10}),
        (went("costly", leapfrogs=90), {"has_jumps": True}, {"method": jaxmc.slice_sampler}),
        (went("diverged"), {"next_map": SLICE}, {"method": jaxmc.slice_sampler}),
        (went("diverged"), {"has_walls": True}, {"method": jaxmc.slice_sampler}),
        (went("diverged"), {"led_back": [3, 2]}, {"method": jaxmc.hmc, "positions": [3, 2]}),
        (went("diverged", funnel=False), {}, {"caution": 1}),
        (went("diverged", funnel=True), {}, {"method": jaxmc.multiscale_hmc}),
        (went("diverged", choice=FUNNEL), {}, {"caution": 1}),
        (went("diverged", choice=HMC._replace(caution=1), funnel=False), {}, {"caution": 2}),
        (went("diverged", choice=HMC._replace(caution=3), funnel=False), {}, {"caution": 0}),
        (went("slow"), {"aligned": [3, 2]}, {"positions": [3, 2], "warmup": 100}),
        (went("faults", "groups"), {}, {"warmup": 200}),
        (went("faults", "groups"), {"weigh_modes": MINOR}, {"restarts": MINOR.minor}),
        (
            went("faults", "groups", choice=HMC._replace(log_mass=0.0)),
            {"weigh_modes": MINOR},
            {"restarts": None, "positions": [1, 1, 2, 3]},
        ),
    ],
)
def test_each_remedy(last, seen, changes, monkeypatch):
    """`seen` is what the density would show."""
    for name in ("has_jumps", "has_walls", "next_map", "led_back", "weigh_modes", "aligned"):
        monkeypatch.setattr(remedies, name, lambda *args, name=name: seen.get(name))
    model = as_model(lambda x: -(x**2), 0.0, None)
    state, tuning = SimpleNamespace(position=np.arange(4)), Tuning({"leapfrogs": [5.0]}, {})
    result = SimpleNamespace(shape=(4, 100), state=state, tuning=tuning)
    _, choice = remedies.next_attempt(model, model, result, [last], None)
    np.testing.assert_equal({name: getattr(choice, name) for name in changes}, changes)


@pytest.mark.parametrize(("maps", "expected"), [(1, "another"), (MOST_MAPS, "the earlier")])
def test_a_map_that_did_worse_gives_way(maps, expected, monkeypatch):
    for name, found in {"next_map": "another", "led_back": None, "aligned": None}.items():
        monkeypatch.setattr(remedies, name, lambda *args, found=found: found)
    mapped = [went("slow", choice=HMC._replace(transport=[i]), cost=30) for i in range(maps)]
    history, model = [went("diverged", cost=10), *mapped], as_model(lambda x: -(x**2), 0.0, None)
    choices = {"another": "another", "the earlier": HMC._replace(warmup=200, caution=1)}
    assert remedies.next_attempt(model, model, None, history, None)[1] == choices[expected]


@pytest.mark.parametrize(
    ("place", "comes_back"), [("plateau", True), ("wide mode", False), ("peak", False)]
)
def test_a_stray_chain_is_led_back_unless_it_may_be_in_a_mode(place, comes_back, quick_to_compile):
    """The wide mode and the peak each have half of the mass."""
    width = {"plateau": 30, "wide mode": 30, "peak": 0.05}[place]

    def logdensity(x):
        there = -0.5 * jnp.sum(((x - 300) / width) ** 2) - 10 * np.log(width)
        here = -0.5 * x @ x
        return -jnp.sqrt(1 + x @ x) * 3 if place == "plateau" else jnp.logaddexp(here, there)

    def after(warmup, starts):
        kernel = jaxmc.hmc(logdensity, 0.01)
        return jaxmc.sample(jax.random.key(0), kernel, jaxmc.per_chain(starts), 16, warmup, 1)

    starts = np.random.default_rng(0).normal(size=(16, 10))
    starts[5] = 300 + width * starts[5]
    found = led_back(result := after(0, starts), partial(after, 200))
    assert (found is not None) == comes_back
    if comes_back:
        assert abs(found).max() < 10
        np.testing.assert_array_equal(found[6:], result.state.position[6:])


def test_the_lowest_of_a_few_chains_in_many_dimensions_is_no_stray(quick_to_compile):
    starts = np.sqrt([[1.0], [1.001], [1.002], [1.06]]) * np.ones(2000)  # 60 nats, or 2 deviations
    kernel = jaxmc.hmc(lambda x: -0.5 * x @ x, 1e-6)
    result = jaxmc.sample(jax.random.key(0), kernel, jaxmc.per_chain(starts), 4, 0, 1)
    assert not are_stray(result).any()


def test_another_method_keeps_the_mass_matrix(quick_to_compile):
    model, key = as_model(lambda x: -(x @ x), np.zeros(2), None), jax.random.key(0)
    first = first_attempt(Request(key, 1000, 4, None, None), model, False)
    factor = np.float32([[3, 0], [1, 2]])
    kernel = first.settings.kernel.tuned(tuned_with(first.settings.kernel, model, factor=factor))
    result = SimpleNamespace(kernel=kernel, state=first.states)
    following = following_attempt(key, 1, first, result, model, FUNNEL).settings.kernel
    values = tuned_with(following, model)
    assert "frequencies" in values
    np.testing.assert_allclose(values["factor"], factor)


def tuned_with(kernel, model, **changes):
    return values_of(kernel.tunables(jnp.asarray(model.example))) | changes


def test_a_density_that_may_hold_a_solver_is_not_evaluated_far_from_a_steep_start():
    seen = []

    def steep(x):
        seen.append(abs(x).max())
        return -1e6 * np.sum(np.cosh(x)), -1e6 * np.sinh(x)

    result = jaxmc.fit(jax.random.key(0), from_numpy(steep, gradient=True), np.full(2, 2.0))
    assert result.summary().trustworthy
    assert max(seen) < 30
