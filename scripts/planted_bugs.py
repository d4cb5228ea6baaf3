"""Samplers with a switch that plants a common mistake, each with the check that should catch it.

`BUGS[name].check(key, planted, **options)` returns the check's report. Where it can be, the
switch is data, so that the sampler compiles once for both of its settings.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxmc
from jaxmc import random, testing

COUNTS = np.float32([3, 7, 4])
STEPS = np.float32([1, 2, 3, 2])


def normal(x):
    return -0.5 * x**2


def exponential(x):
    return jnp.where(x >= 0, -x, -jnp.inf)


def linked(p):
    return normal(p["a"]) + normal(p["b"] - p["a"])


def draw_linked(key):
    z = random.normal(key, (2,))
    return {"a": z[0], "b": z[0] + z[1]}


def draw_a(key, p):
    return p["b"] / 2 + random.normal(key) / 2**0.5


def draw_b(key, p):
    return p["a"] + random.normal(key)


def altered(kernel, **methods):
    return type("Planted", (type(kernel),), methods)(**vars(kernel))


def wide_proposal(share, key, x):
    y = 1 + 2 * random.normal(key)
    return y, share * (normal((x - 1) / 2) - normal((y - 1) / 2))


def scaling_proposal(planted, key, x):
    step = random.normal(key)
    return x * jnp.exp(step), jnp.where(planted, 0, step)


def clipped_proposal(planted, key, x):
    y = x + random.normal(key)
    return jnp.where(planted, jnp.maximum(y, 0), y), 0.0


def langevin(planted, key, x):
    y = x - 0.25 * x + 0.5**0.5 * random.normal(key)
    log_ratio = normal(y) - normal(x) + (y - 0.75 * x) ** 2 - (x - 0.75 * y) ** 2
    return jnp.where(planted | (-random.exponential(random.fold_in(key, 0)) < log_ratio), y, x)


def one_uniform(planted, key, x):
    u, other = random.uniform(key, (2,))
    y = x + 4 * (u - 0.5)
    return jnp.where(jnp.log(jnp.where(planted, u, other)) < normal(y) - normal(x), y, x)


def one_key(planted, key, p):
    p = {**p, "a": draw_a(random.fold_in(key, 0), p)}
    return {**p, "b": draw_b(random.fold_in(key, jnp.where(planted, 0, 1)), p)}


def draw_corner(key):
    """Uniform on (0, 0), (0, 1) and (1, 0)."""
    return (random.randint(key, (), 0, 3) == jnp.array([1, 2])).astype(int)


def corner_gibbs(planted, key, cell):
    coins = random.bernoulli(key, shape=(2,))
    first = coins[0] * (1 - cell[1])
    return jnp.array([first, coins[1] * (1 - jnp.where(planted, cell[0], first))])


class AdaptingState(NamedTuple):
    position: Any
    scale: Any


class Adapting(NamedTuple):
    """A random walk whose variance follows a moving average of its own squared positions."""

    planted: Any

    def init(self, position):
        return AdaptingState(position, jnp.ones_like(position))

    def __call__(self, key, state):
        walk = jaxmc.random_walk(normal, state.scale)
        moved = walk(key, walk.init(state.position))
        learned = jnp.sqrt(0.7 * state.scale**2 + 0.3 * (2.4 * moved.position) ** 2)
        return AdaptingState(moved.position, jnp.where(self.planted, learned, state.scale))


def stale_cache(planted):
    walk = jaxmc.random_walk(linked, on="a")
    if planted:
        walk = altered(walk, refresh=lambda self, state, new: state.replace(position=new))
    return jaxmc.cycle(jaxmc.conditional(draw_b, on="b"), walk)


def flipped_swap(planted):
    ladder = jaxmc.tempering(normal, jaxmc.random_walk, betas=[1.0, 0.4])
    flipped = altered(ladder, _gaps=lambda self, state: -type(ladder)._gaps(self, state))
    return flipped if planted else ladder


def posterior_walk(prior_share, last_share, data):
    """mean ~ N(0, 1), and three observations ~ N(mean, 1)."""

    def logdensity(mean):
        terms = normal(data - mean)
        return prior_share * normal(mean) + terms[:-1].sum() + last_share * terms[-1]

    return jaxmc.random_walk(logdensity)


def draw_observations(key, mean):
    return mean + random.normal(key, (3,))


def three_blocks(p):
    """A Poisson rate with a unit exponential prior, a level about it, and a category."""
    rate, index = p["rate"], p["index"]
    poisson = jnp.where(rate > 0, jnp.sum(COUNTS * jnp.log(rate) - rate) - rate, -jnp.inf)
    category = jnp.where((index >= 0) & (index < len(STEPS)), jnp.log(STEPS)[index], -jnp.inf)
    return poisson + normal((p["level"] - rate) / 0.8) + category


def draw_rate(planted, key, p):
    unit = random.gamma(key, COUNTS.sum() + 1)
    return jnp.where(planted, unit * (len(COUNTS) + 1), unit / (len(COUNTS) + 1))


def draw_level(planted, key, p):
    return p["rate"] + jnp.where(planted, 0.8**2, 0.8) * random.normal(key)


def draw_index(planted, key, p):
    reachable = np.arange(len(STEPS)) < len(STEPS) - planted
    return random.categorical(key, jnp.where(reachable, np.log(STEPS), -jnp.inf))


def without_level(p):
    return three_blocks({**p, "level": p["rate"]})


class Bug(NamedTuple):
    caught_by: str
    check: Callable


def invariance(make, draw_exact=random.normal, **fixed):
    def check(key, planted, **options):
        kernel = make(np.bool_(planted))
        return testing.check_invariance(key, kernel, draw_exact, **fixed, **options)

    return Bug("check_invariance", check)


def proposing(logdensity, propose, draw_exact, setting=lambda planted: planted):
    def make(planted):
        return jaxmc.metropolis_hastings(logdensity, Partial(propose, setting(planted)))

    return invariance(make, draw_exact)


def joint(prior_share, last_share):
    def check(key, planted, **options):
        make = Partial(posterior_walk, *((prior_share, last_share) if planted else (1.0, 1.0)))
        return testing.check_joint(key, make, random.normal, draw_observations, **options)

    return Bug("check_joint", check)


def conditional(draw, on, logdensity):
    def check(key, planted, **options):
        kernel = jaxmc.conditional(Partial(draw, np.bool_(planted)), on=on)
        start = {"rate": 1.0, "level": 0.0, "index": 0}
        return testing.check_conditionals(key, kernel, logdensity, start, contexts=2, **options)

    return Bug("check_conditionals", check)


BUGS = {
    "Hastings term left out": proposing(normal, wide_proposal, random.normal, lambda b: 1.0 - b),
    "Hastings term flipped": proposing(normal, wide_proposal, random.normal, lambda b: 1 - 2.0 * b),
    "Jacobian left out": proposing(exponential, scaling_proposal, random.exponential),
    "proposal clipped to the support": proposing(exponential, clipped_proposal, random.exponential),
    "Langevin step with no accept test": invariance(partial(Partial, langevin)),
    "one uniform to propose and accept": invariance(partial(Partial, one_uniform)),
    "one key for two conditionals": invariance(partial(Partial, one_key), draw_linked),
    "simultaneous Gibbs": invariance(partial(Partial, corner_gibbs), draw_corner),
    "stale cached log density": invariance(stale_cache, draw_linked),
    "adapting while sampling": invariance(Adapting),
    "swap sign flipped in tempering": invariance(flipped_swap, settle=100),
    "prior left out": joint(0.0, 1.0),
    "last observation counted twice": joint(1.0, 2.0),
    "last observation dropped": joint(1.0, 0.0),
    "gamma rate used as a scale": conditional(draw_rate, "rate", without_level),
    "variance used as a deviation": conditional(draw_level, "level", three_blocks),
    "last category never drawn": conditional(draw_index, "index", three_blocks),
}
