"""Gibbs steps, combinators, slices and group moves."""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxmc
from jaxmc import groups, random
from tests.kernels.targets import (
    altered,
    counts,
    draw_a,
    draw_b,
    draw_count,
    draw_gamma,
    draw_linked,
    gamma,
    linked,
    normal,
    twinned,
    with_reused_key,
    with_stale_cache,
    without_correction,
)
from tests.suite import Case, suite


def gibbs_b(data):
    return jaxmc.conditional(Partial(draw_b, data), on="b")


def walk_a(data):
    return jaxmc.random_walk(linked(data), on="a")


def simultaneous(key, p):
    key_a, key_b = random.split(key)
    return {"a": draw_a(1.0, key_a, p), "b": draw_b(1.0, key_b, p)}


def log_b(data, value, index, rest):
    return -0.5 * (value - data * rest["a"]) ** 2


def draw_exponential(key, p):
    return 2 * random.exponential(key)


def log_envelope(p):
    return jnp.log(2.0) - 1 - p["x"] / 2


def draw_scalar_gamma(key):
    return {"x": random.exponential(key, (2,)).sum()}


def normal_interval(data, level, x):
    return -data * jnp.sqrt(-2 * level), data * jnp.sqrt(-2 * level)


def likelihood(data, x):
    return -0.5 * jnp.sum((x - data) ** 2)


def draw_posterior(key):
    """N(3, 1) × N(x; 1, 1) in each of two coordinates."""
    return 2 + random.normal(key, (2,)) / 2**0.5


def draw_log_scale(data, key, p):
    """s·x is Gamma(2, data) in each of two coordinates, so s is Gamma(4, data·Σx)."""
    return jnp.log(random.exponential(key, (4,)).sum() / (data * p["x"].sum()))


def without_jacobian(kernel):
    return kernel.replace(group=altered(kernel.group, log_volume=lambda self, t, x: 0.0))


def with_a_low_cache(kernel):
    """The twin that draws its height under a density lower than the chain's own."""

    def step(self, key, state):
        return type(kernel).step(self, key, state.replace(logdensity=state.logdensity - 1))

    return altered(kernel, step=step)


def wide_independence(logdensity):
    return jaxmc.independence(
        logdensity, lambda key: 1 + 2 * random.normal(key), lambda y: -((y - 1) ** 2) / 8
    )


def choosing_by_position(kernel):
    def step(self, key, state):
        biased = self.replace(weights=jnp.where(state.position["a"] > 0, jnp.array([3, 1]), 1.0))
        return type(kernel).step(biased, key, state)

    return altered(kernel, step=step)


def random_pair(key):
    return random.normal(key, (2,))


def power(t, x):
    return x ** jnp.exp(t)


CASES = {
    "conditional": Case(
        gibbs_b, draw_linked, lambda: jaxmc.conditional(simultaneous, on=("a", "b"))
    ),
    "cycle": Case(
        lambda data: jaxmc.cycle(gibbs_b(data), walk_a(data)),
        draw_linked,
        lambda: jaxmc.cycle(gibbs_b(1.0), with_stale_cache(walk_a(1.0))),
    ),
    "mixture of a repeat and a shared mixture": Case(
        lambda data: jaxmc.mixture(
            jaxmc.repeat(walk_a(data), 3),
            jaxmc.mixture(gibbs_b(data), walk_a(data), shared=True),
            weights=(0.3, 0.7),
        ),
        draw_linked,
        lambda: choosing_by_position(jaxmc.mixture(gibbs_b(1.0), walk_a(1.0))),
    ),
    "discrete_gibbs": Case(
        lambda data: jaxmc.discrete_gibbs(counts(data), range(-1, 6), on="n"),
        draw_count,
        lambda: jaxmc.discrete_gibbs(counts(1.2), range(5), on="n"),
    ),
    "rejection_gibbs": Case(
        lambda data: jaxmc.rejection_gibbs(
            gamma(data), draw_exponential, log_envelope, max_tries=2, on="x"
        ),
        draw_scalar_gamma,
        lambda: jaxmc.rejection_gibbs(
            gamma(1.0), draw_exponential, lambda p: log_envelope(p) - 1, on="x"
        ),
    ),
    "grid_gibbs on a grid too short": twinned(
        lambda data: jaxmc.grid_gibbs(gamma(data), [0.3, 1, 1.5, 3], on="x"),
        draw_scalar_gamma,
        without_correction,
    ),
    "laplace_independence": twinned(
        lambda data: jaxmc.laplace_independence(linked(data), [5.0, -3.0], on="b"),
        draw_linked,
        without_correction,
    ),
    "coordinatewise in random order": Case(
        lambda data: jaxmc.coordinatewise(
            linked(data), jaxmc.random_walk, order="random", scale={"a": 0.5, "b": 2.0}
        ),
        draw_linked,
        lambda: jaxmc.coordinatewise(
            linked(1.0), lambda density: with_reused_key(jaxmc.random_walk(density))
        ),
    ),
    "in_parallel": twinned(
        lambda data: jaxmc.in_parallel(Partial(log_b, data), jaxmc.random_walk, on="b"),
        draw_linked,
        with_reused_key,
    ),
    "slice_sampler at its stepping-out bound": twinned(
        lambda data: jaxmc.slice_sampler(gamma(data), 0.4, bounds=(0, None), max_steps=4),
        draw_gamma,
        with_a_low_cache,
    ),
    "slice_sampler along random directions": twinned(
        lambda data: jaxmc.slice_sampler(gamma(data), direction="random", bounds=(0, None)),
        draw_gamma,
        with_a_low_cache,
    ),
    "slice_sampler on integers": twinned(
        lambda data: jaxmc.slice_sampler(counts(data), 1.7, integers=True, bounds=(0, 4)),
        draw_count,
        with_a_low_cache,
    ),
    "closed_form_slice": twinned(
        lambda data: jaxmc.closed_form_slice((normal(data), Partial(normal_interval, data))),
        random.normal,
        with_a_low_cache,
    ),
    "elliptical_slice": twinned(
        lambda data: jaxmc.elliptical_slice(Partial(likelihood, data), 3.0, covariance=np.eye(2)),
        draw_posterior,
        with_a_low_cache,
    ),
    "group_move by scaling, with an independence sampler": twinned(
        lambda data: jaxmc.group_move(
            gamma(data), groups.scaling({"x": [1, 2]}), wide_independence
        ),
        draw_gamma,
        without_jacobian,
    ),
    "group_move by rotation": twinned(
        lambda data: jaxmc.group_move(linked(data), groups.rotation((0, 2))),
        draw_linked,
        with_a_low_cache,
    ),
    "group_move by random translations": twinned(
        lambda data: jaxmc.group_move(
            linked(data), groups.translation(random_pair), jaxmc.random_walk, on="b"
        ),
        draw_linked,
        with_reused_key,
    ),
    "group_move by a custom group": twinned(
        lambda data: jaxmc.group_move(gamma(data), groups.custom(power), jaxmc.random_walk, on="x"),
        draw_gamma,
        without_jacobian,
    ),
    "group_gibbs": Case(
        lambda data: jaxmc.group_gibbs(groups.scaling(), Partial(draw_log_scale, data)),
        draw_gamma,
        lambda: jaxmc.group_gibbs(groups.scaling(), Partial(draw_log_scale, 1.1)),
    ),
}

TestComposition = suite(CASES)
