import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from tests.kernels.targets import draw_b, draw_linked, linked
from tests.statistics import assert_counts, assert_mean

KEY = jax.random.key(0)


def count(name):
    return lambda key, p: {**p, name: p[name] + 1}


def counted(kernel, chains, steps):
    zeros = {name: jnp.zeros(chains, int) for name in "abc"}
    return jaxmc.run(KEY, kernel, jax.vmap(kernel.init)(zeros), steps)


def test_a_cycle_runs_its_parts_in_order():
    kernel = jaxmc.cycle(
        lambda key, x: x + 1, jaxmc.repeat(lambda key, x: 2 * x, 3), last=lambda key, x: x - 5
    )
    assert kernel(KEY, kernel.init(1)).position == 11


def test_parts_and_repetitions_get_different_keys():
    def draw(key, x):
        return jnp.roll(x, 1).at[0].set(jaxmc.random.uniform(key))

    kernel = jaxmc.cycle(draw, jaxmc.repeat(jaxmc.cycle(draw, jaxmc.mixture(draw, draw)), 2), draw)
    assert len(set(kernel(KEY, kernel.init(jnp.zeros(6))).position.tolist())) == 6


def test_each_chain_chooses_by_the_weights():
    kernel = jaxmc.mixture(*map(count, "abc"), weights=(1, 0, 3))
    assert_counts(counted(kernel, 20_000, 1).state.chosen, [1, 0, 3])


def test_a_shared_choice_is_the_same_in_all_chains_and_nested_ones_are_independent():
    inner = jaxmc.mixture(count("b"), count("c"), shared=True)
    result = counted(jaxmc.mixture(count("a"), inner, weights=(1, 2), shared=True), 16, 6000)
    totals = np.array([result.state.position[name] for name in "abc"])
    assert (totals == totals[:, :1]).all()
    assert_counts(np.repeat(range(3), totals[:, 0]), [1, 1, 1])


def test_the_driver_and_a_users_vmap_agree_on_shared_choices():
    kernel = jaxmc.mixture(
        count("a"), jaxmc.mixture(count("b"), count("c"), shared=True), shared=True
    )
    states = counted(kernel, 16, 0).state
    for _ in range(20):
        states = jax.jit(jax.vmap(kernel))(jax.random.split(KEY, 16), states)
    assert jax.tree.all(
        jax.tree.map(np.array_equal, states.position, counted(kernel, 16, 20).state.position)
    )


def test_acceptance_is_reported_by_name_over_the_steps_that_each_part_took():
    walk = jaxmc.random_walk(linked(1.0), 2 / 3**0.5, on="a")
    gibbs = jaxmc.conditional(jax.tree_util.Partial(draw_b, 1.0), on="b")
    kernel = jaxmc.cycle(
        gibbs, jaxmc.repeat(walk, 3), sometimes=jaxmc.mixture(walk, walk, weights=(1, 4))
    )
    states = jax.vmap(lambda key: kernel.init(draw_linked(key)))(jax.random.split(KEY, 512))
    result = jaxmc.run(KEY, kernel, states, 100)
    assert set(result.acceptance) == {"b", "a", "sometimes/a", "sometimes/a_2"}
    assert (result.acceptance["b"] == 1).all()
    assert (result.events["parts"]["a"]["proposed"] == 300).all()
    for name in ("a", "sometimes/a", "sometimes/a_2"):
        assert_mean(result.acceptance[name][:, None], 0.5)  # (2/π)·arctan(2σ/scale), σ² = 1/3


def test_a_users_own_kernel_with_a_cache_is_refreshed_in_a_cycle():
    class Wrapped:
        inner = jaxmc.random_walk(linked(1.0), on="a")

        def init(self, position):
            return self.inner.init(position)

        def __call__(self, key, state):
            return self.inner(key, state)

    kernel = jaxmc.cycle(jaxmc.conditional(jax.tree_util.Partial(draw_b, 1.0), on="b"), Wrapped())
    assert jaxmc.testing.check_invariance(KEY, kernel, draw_linked, error_rate=1e-4).passed


def test_a_local_move_evaluates_no_density():
    calls = []

    def logdensity(x):
        calls.append(None)
        return -x

    kernel = jaxmc.local_metropolis(logdensity, lambda key, x: (x - 1, 1.0, 0.0))
    state = kernel(KEY, kernel.init(5.0))
    assert (len(calls), state.position, state.logdensity) == (1, 4, -4)


@pytest.mark.parametrize("order", ["systematic", "random"])
def test_a_sweep_visits_each_coordinate_once(order):
    def add_the_others(logdensity):
        return lambda key, x: 1 + logdensity(x)

    kernel = jaxmc.coordinatewise(lambda x: x.sum(), add_the_others, order=order)
    visited = (
        np.log2(jaxmc.run(KEY, kernel, jax.vmap(kernel.init)(jnp.zeros((6000, 3))), 1).draws[:, 0])
        .round()
        .astype(int)
    )
    assert (np.sort(visited) == [0, 1, 2]).all()
    orders = np.unique(visited, axis=0, return_inverse=True)[1].ravel()
    if order == "random":
        assert_counts(orders, np.ones(6))
    else:
        assert (visited == [0, 1, 2]).all()


def test_parallel_rows_are_tuned_and_accepted_one_by_one():
    deviations = np.float32([0.01, 1, 100])
    kernel = jaxmc.in_parallel(
        lambda x, j, rest: -0.5 * (x / jnp.asarray(deviations)[j]) ** 2, jaxmc.random_walk
    )
    result = jaxmc.sample(KEY, kernel, np.zeros(3), chains=256, warmup=300, draws=200)
    assert_mean((result.draws / deviations) ** 2, 1)
    moved = np.diff(result.draws, axis=1) != 0
    assert_mean(moved[..., 0] & moved[..., 2], moved[..., 0].mean() * moved[..., 2].mean())
    np.testing.assert_allclose(moved.mean(axis=(0, 1)), 0.44, atol=0.03)


def test_slice_widths_are_tuned_for_each_coordinate_from_far_off():
    deviations = np.float32([1e-4, 1e4])
    kernel = jaxmc.slice_sampler(lambda x: -0.5 * jnp.sum((x / deviations) ** 2))
    result = jaxmc.sample(KEY, kernel, np.zeros(2), chains=64, warmup=300, draws=200)
    assert_mean((result.draws / deviations) ** 2, 1)
    effort = (result.events["expansions"] + result.events["shrinks"]).sum() / result.events[
        "updates"
    ].sum()
    assert effort < 2.5  # at the best width it is about 1.9


class WithoutSignals(jaxmc.MetropolisKernel):
    scale: float = 1.0

    def step(self, key, state):
        noise = jaxmc.random.normal(key, state.position.shape)
        return self.decide(key, state, state.position + self.scale * noise)

    def tunables(self, position):
        return {"scale": jaxmc.tunables.Scale(value=self.scale, target=0.4)}


@pytest.mark.parametrize(
    "nest",
    [
        lambda density: jaxmc.repeat(WithoutSignals(logdensity=density), 2),
        lambda density: jaxmc.coordinatewise(density, lambda f: WithoutSignals(logdensity=f)),
    ],
)
def test_a_kernel_needs_signals_only_for_a_warmup(nest, quick_to_compile):
    key, kernel = jax.random.key(0), nest(lambda x: -0.5 * (x**2).sum())
    assert jaxmc.sample(key, kernel, np.zeros(2), chains=8, warmup=0, draws=20).draws.std() > 0.3
    with pytest.raises(TypeError, match="must define signals"):
        jaxmc.sample(key, kernel, np.zeros(2), chains=8)
