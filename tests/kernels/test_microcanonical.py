import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.adaptation import tuner
from jaxmc.adaptation.optimizer import as_optimizer
from jaxmc.constraints import positive
from jaxmc.core.factors import Diagonal
from jaxmc.kernels.gradient.dynamics import Point
from jaxmc.kernels.gradient.isokinetic import Isokinetic
from tests.kernels.targets import altered, draw_linked, gamma, linked, normal, twinned
from tests.statistics import assert_mean, assert_variance
from tests.suite import suite

KEY = jax.random.key(0)


def without_kinetic_energy(kernel):
    class Forgetful(Isokinetic):
        def turned(self, z, time):
            return super().turned(z, time)._replace(kinetic=z.kinetic)

    return altered(kernel, isokinetic=lambda self, x: Forgetful(*self.dynamics(x)))


def with_a_pair_left_open(kernel):
    def integrate(self, key, state, dynamics, start, step_size, multiple):
        return type(kernel).integrate(self, key, state, dynamics, start, step_size)

    return altered(kernel.replace(leapfrogs=1.0), integrate=integrate)


TestMicrocanonical = suite(
    {
        "microcanonical": twinned(
            lambda data: jaxmc.microcanonical(linked(data), 0.9),
            draw_linked,
            without_kinetic_energy,
        ),
        "microcanonical in pairs": twinned(
            lambda data: jaxmc.microcanonical(linked(data), 0.7).replace(pairs_above=0),
            draw_linked,
            with_a_pair_left_open,
        ),
    }
)


def test_a_turn_solves_its_equation_of_motion(float64):
    dynamics = Isokinetic(None, Diagonal(1.0))
    force = np.array([3.0, -1.0])
    z = dynamics.at(Point(np.zeros(2), 0.0, force), np.array([-1.0, 0.5]), jnp.asarray(0.7))
    u, kinetic, pull = np.append(z.momentum, z.spare) / 3**0.5, 0.0, np.append(force, 0)
    for _ in range(10_000):
        u, kinetic = u + 1e-4 * 3**0.5 * (pull - u * (u @ pull)) / 2, kinetic + 1e-4 * u @ pull
    end = dynamics.turned(z, 1.0)
    assert np.append(end.momentum, end.spare) / 3**0.5 == pytest.approx(u, abs=1e-3)
    assert end.kinetic == pytest.approx(3**0.5 * kinetic, abs=2e-3)


def test_warmup_starts_unadjusted_and_hands_back_an_exact_kernel():
    kernel = jaxmc.microcanonical(normal(1.0))
    result = jaxmc.sample(KEY, kernel, 30.0, 512, 100, 200)
    assert kernel.unadjusted == result.kernel.unadjusted == 0
    # A trajectory that is cut short says nothing about the length that it should have.
    silent = np.isnan(result.tuning.signals["leapfrogs"])
    assert silent[:20].all()
    assert not silent[60:].any()
    assert_variance(result.draws, 0, 1)
    memory, _ = tuner.start(kernel, kernel.init(0.0), as_optimizer(None))
    assert (memory.values["unadjusted"], memory.frozen_values["unadjusted"]) == (1, 0)


def test_pairs_of_steps_err_less_than_leapfrog_in_many_dimensions():
    kernel = jaxmc.microcanonical(lambda x: -0.5 * x @ x, 0.6, leapfrogs=4)
    states = jax.vmap(kernel.init)(jax.random.normal(KEY, (64, 400)))
    paired, plain = (
        np.mean(jax.jit(jax.vmap(each))(jax.random.split(KEY, 64), states).decision.log_ratio ** 2)
        for each in (kernel, kernel.replace(pairs_above=400))
    )
    assert paired < plain / 4  # in theory, less than a tenth


@pytest.mark.slow
def test_chains_come_down_a_steep_slope_with_no_restart():
    kernel = jaxmc.microcanonical(lambda x: -jnp.sum(x**4), rescue=False)
    result = jaxmc.sample(KEY, kernel, jaxmc.dispersed(np.zeros(5), 100.0), 64, 300, 200)
    assert_mean(result.draws**4, 1 / 4)


@pytest.mark.parametrize(("start", "is_kept"), [(-2.0, False), (6.0, True)])
def test_an_unadjusted_step_may_come_down_a_steep_slope_but_not_bounce_off_it(start, is_kept):
    kernel = jaxmc.microcanonical(lambda x: x - jnp.exp(2 * x), 4.0).replace(unadjusted=1.0)
    state = kernel.init(start)
    state = state.replace(clock=jax.tree.map(lambda x: x + 100, state.clock))  # with several steps
    states = jax.vmap(kernel, (0, None))(jax.random.split(KEY, 64), state)
    is_wild = (states.decision.log_ratio < -1000) & (states.rise > -100)
    assert is_wild.any()
    assert np.all(states.accepted[is_wild] == is_kept)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_it_is_tuned_in_a_constrained_ladder():
    def ladder(free):
        return jaxmc.tempering(free, jaxmc.microcanonical, betas=[1, 0.5])

    kernel = jaxmc.constrained(gamma(1.0), ladder, {"x": positive})
    result = jaxmc.sample(KEY, kernel, {"x": np.ones(2)}, 64, 100, 300)
    assert not np.any(result.kernel.settings["rungs"]["unadjusted"])
    assert_mean(result.draws["x"], 2)
