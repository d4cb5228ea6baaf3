"""A user's kernel class, from public names alone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.core import traits
from jaxmc.loops import loop_for
from jaxmc.tunables import Mean, Scale
from tests.statistics import assert_mean

KEY = jax.random.key(0)
pytestmark = pytest.mark.usefixtures("quick_to_compile")


def standard(x):
    return -0.5 * sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x))


class CauchyWalk(jaxmc.MetropolisKernel):
    scale: Any

    def step(self, key, state):
        jump = self.scale * jnp.tan(jnp.pi * (jaxmc.random.uniform(key) - 0.5))
        return self.decide(key, state, state.position + jump)

    def tunables(self, position):
        return {"scale": Scale(value=jnp.asarray(self.scale), target=jnp.asarray(0.4))}

    def signals(self, state):
        return {"scale": Mean(state.acceptance)}


class Walk(jaxmc.MetropolisKernel):
    scale: float = 100

    def step(self, key, state):
        x = state.position
        return self.decide(key, state, x + self.scale * jaxmc.random.normal(key, x.shape))

    def tunables(self, position):
        return {"scale": Scale(value=self.scale, target=0.4)}

    def signals(self, state):
        return {"scale": Mean(state.acceptance)}


def walk(logdensity):
    return Walk(logdensity=logdensity)


def test_a_users_kernel_is_invariant_and_every_overridden_method_is_heard():
    kernel = CauchyWalk(logdensity=standard, scale=1.0)
    assert jaxmc.testing.check_invariance(KEY, kernel, jaxmc.random.normal).passed

    class Overriding(CauchyWalk):
        def prepare(self, position):
            return super().prepare(position).astype(float)

        def validate(self, positions):
            if np.any(positions > 5):
                raise ValueError("too far")

        def step(self, key, state):
            once = super().step
            return loop_for(2, lambda i, s: once(jaxmc.random.fold_in(key, i), s), state, key)

        def events(self, state):
            return {**super().events(state), "twice": 2}

        def concerns(self, totals):
            return [*super().concerns(totals), f"Counted {totals['twice'].sum()}."]

    kernel = jaxmc.repeat(Overriding(logdensity=kernel.logdensity, scale=100.0), 1)
    with pytest.raises(ValueError, match="too far"):
        kernel.init(6)
    with pytest.warns(jaxmc.SamplingWarning, match="Counted 1600"):
        result = jaxmc.sample(KEY, kernel, 0, chains=8, warmup=200, draws=100)
    assert result.kernel.kernel.scale < 10


NESTED = {
    "alone": lambda: walk(standard),
    "cycle": lambda: jaxmc.cycle(walk(standard), lambda key, x: -x),
    "mixture": lambda: jaxmc.mixture(walk(standard), lambda key, x: -x),
    "tempering": lambda: jaxmc.tempering(standard, walk, betas=[1, 0.5]),
    "coordinatewise": lambda: jaxmc.coordinatewise(standard, walk),
    "in_parallel": lambda: jaxmc.in_parallel(lambda x, row, rest: standard(x), walk),
    "constrained": lambda: jaxmc.constrained(standard, walk, jaxmc.constraints.interval(-9, 9)),
}


@pytest.mark.parametrize("build", NESTED.values(), ids=NESTED.keys())
def test_a_users_kernel_is_tuned_inside_every_combinator(build):
    kernel = build()
    states = jax.vmap(kernel.init)(jaxmc.random.normal(KEY, (64, 2)))
    kernel, states = jaxmc.warmup(KEY, kernel, states, 400)
    result = jaxmc.run(KEY, kernel, states, 100)
    counts = [c for _, _, c in traits.walk(kernel, result.events) if "proposed" in c]
    # Untuned, it accepts under 2%. Thousands of proposals give a standard error under 0.02.
    assert [abs(c["accepted"].sum() / c["proposed"].sum() - 0.4) < 0.1 for c in counts] == [True]


def test_python_numbers_make_a_scale():
    scale = Scale(value=2, target=0.4)
    assert scale.value.dtype == scale.target.dtype == np.float32


def test_any_field_may_hold_a_plain_function():
    class Mapped(jaxmc.Kernel):
        move: Any

        def step(self, key, state):
            return state.replace(position=self.move(state.position))

    kernel = Mapped(move=lambda x: x + 1)
    assert kernel(KEY, kernel.init(1.0)).position == 2


class Silent(jaxmc.Kernel):
    scale: float = 1.0

    def step(self, key, state):
        return state

    def tunables(self, position):
        return {"scale": Scale(value=self.scale, target=0.4)}


class Misspelt(Walk):
    def signals(self, state):
        return {"scales": Mean(state.acceptance)}


class Bare(Walk):
    def signals(self, state):
        return {"scale": state.acceptance}


class Unwrapped(jaxmc.Kernel):
    def step(self, key, state):
        return state.position


def checked(kernel):
    return jaxmc.testing.check_invariance(KEY, kernel, jaxmc.random.normal)


MISTAKES = {
    "must define signals": lambda: jaxmc.sample(KEY, Silent(), 0.0, chains=4),
    "keys of tunables": lambda: checked(Misspelt(logdensity=standard)),
    "must be a jaxmc.tunables.Mean": lambda: checked(Bare(logdensity=standard)),
    "must return a jaxmc.State": lambda: Unwrapped()(KEY, Unwrapped().init(0.0)),
    "Start x at a float": lambda: walk(standard)(KEY, walk(standard).init(0)),
    "jaxmc.static": lambda: Walk(logdensity=standard, scale="wide"),
    "logdensity must be a function": lambda: walk(3.0),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named(words):
    with pytest.raises((TypeError, ValueError), match=words):
        MISTAKES[words]()


@pytest.mark.parametrize("start", [1j, np.array([1j]), {"z": np.complex64(1j)}, "jax"], ids=str)
def test_a_complex_start_is_refused(start):
    start = jnp.ones(2, complex) if isinstance(start, str) else start
    with pytest.raises(TypeError, match="Split it"):
        jaxmc.sample(KEY, jaxmc.random_walk(standard), start)


def test_a_users_own_products_are_precise_unless_the_user_asks_for_less():
    class Rotation(jaxmc.Kernel):
        def start(self, position):
            return jaxmc.State(position=position @ position)

        def step(self, key, state):
            return self.start(state.position @ state.position)

    def precisions():
        kernel = Rotation()
        program = jax.jit(lambda x: kernel(KEY, kernel.refresh(None, x)))
        text = program.lower(jnp.eye(8)).as_text()
        return ["HIGHEST" in line for line in text.splitlines() if "dot_general" in line]

    assert precisions() == [True] * 3
    with jax.default_matmul_precision("bfloat16"):
        assert precisions() == [False] * 3


RESTARTED = {
    "mixture": lambda f: jaxmc.mixture(jaxmc.random_walk(f), jaxmc.cycle(jaxmc.hmc(f))),
    "mixture in a cycle": lambda f: jaxmc.cycle(jaxmc.repeat(jaxmc.mixture(jaxmc.hmc(f)), 2)),
    "coordinatewise": lambda f: jaxmc.coordinatewise(f, jaxmc.mala),
    "group_move": lambda f: jaxmc.group_move(f, jaxmc.groups.scaling(), jaxmc.mala),
    "in_parallel": lambda f: jaxmc.in_parallel(lambda x, row, rest: f(x), jaxmc.mala),
}


@pytest.mark.parametrize("name", RESTARTED)
def test_a_combinator_shows_the_present_density_for_restarts(name):
    kernel, x = RESTARTED[name](standard), np.arange(1.0, 7.0, dtype=np.float32).reshape(3, 2)
    if name == "mixture in a cycle":
        states = jax.vmap(kernel.init)(x)
    else:  # caches from elsewhere
        states = jax.vmap(kernel.init)(x + 1).replace(position=x)
    values, gradients, *_ = traits.for_restarts(kernel, states)
    np.testing.assert_allclose(values, -0.5 * (x**2).sum(axis=1))
    np.testing.assert_allclose(gradients, -x)


def test_a_ladder_is_judged_by_its_hottest_rung():
    kernel = jaxmc.tempering(standard, jaxmc.hmc, betas=[1, 0.25])
    rungs = np.array([[30.0, 2.0], [0.0, 100.0]], np.float32)
    states = jax.vmap(kernel.init)(rungs[:, 0]).replace(rungs=rungs)
    found = traits.for_restarts(kernel, states)[:2]
    np.testing.assert_allclose(found, [[-0.5, -1250], [-0.5, -25]])
    assert traits.for_restarts(jaxmc.tempering(standard, jaxmc.random_walk), states) is None


def test_a_wrapper_that_cannot_restart_says_so():
    def rows(inner):
        return jaxmc.in_parallel(lambda x, row, rest: standard(x), inner, on="x")

    totals = {"diverged": np.zeros(2), "proposed": np.ones(2), "accepted": np.ones(2)}
    assert "cannot restart" in traits.remarks(rows(jaxmc.mala), totals)[0]
    assert not traits.remarks(rows(jaxmc.random_walk), totals)


def steep(x):
    return -(x**4)


def a_few_far_out(key):
    start, choice = jaxmc.random.uniform(key, (2,))
    return jnp.where(choice < 0.05, 1e4, start)


STRANDING = {
    "mixture": lambda: jaxmc.mixture(jaxmc.mala(steep), lambda key, x: -x),
    "tempering": lambda: jaxmc.tempering(steep, jaxmc.mala, betas=[1, 0.3]),
}


@pytest.mark.filterwarnings("ignore:.*trajectories diverged")
@pytest.mark.parametrize("build", STRANDING.values(), ids=STRANDING.keys())
def test_stranded_chains_are_restarted_through_a_combinator(build):
    result = jaxmc.sample(KEY, build(), a_few_far_out, chains=128, warmup=200, draws=400)
    assert "restarted" in str(result.summary())
    assert_mean(result.draws**4, 1 / 4)
