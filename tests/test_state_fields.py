"""The fields of a state that the manual promises, after `kernel.init` and after a step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import lattice, random

X = {"a": np.zeros(2, np.float32)}
FLAG, COUNT, REAL = ((), "b"), ((), "iu"), ((), "f")
METROPOLIS = {"logdensity": REAL, "accepted": FLAG, "acceptance": REAL, "invalid": FLAG}
GRADIENT = METROPOLIS | {"gradient['a']": ((2,), "f"), "diverged": FLAG, "leapfrogs": COUNT}
GRADIENT |= {"energy": REAL}


def f(position):
    return -0.5 * sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(position))


def draw(key, x):
    return random.normal(key)


def nested():
    space = jaxmc.jumps.nested(f, [0.0, 0.0], draw, lambda u, x: f(u))
    return jaxmc.reversible_jump(space), space.position("size_1")


walk = jaxmc.random_walk(f)
PROMISED = {
    "random_walk": (lambda: (walk, X), METROPOLIS | {"decision.log_ratio": REAL}),
    "metropolis_hastings": (
        lambda: (jaxmc.metropolis_hastings(f, lambda key, x: (x, 0.0)), X),
        METROPOLIS,
    ),
    "independence": (lambda: (jaxmc.independence(f, random.normal, f), 0.0), METROPOLIS),
    "integer_walk": (lambda: (jaxmc.integer_walk(f), 0), METROPOLIS),
    "laplace_independence": (
        lambda: (jaxmc.laplace_independence(f, 0.0), 0.0),
        METROPOLIS | {"fit.mode": ((1,), "f")},
    ),
    "mala": (lambda: (jaxmc.mala(f), X), GRADIENT),
    "hmc": (lambda: (jaxmc.hmc(f), X), GRADIENT),
    "nuts": (lambda: (jaxmc.nuts(f), X), GRADIENT | {"bounded": FLAG}),
    "slice_sampler": (lambda: (jaxmc.slice_sampler(f), X), {"logdensity": REAL, "bounded": FLAG}),
    "rejection_gibbs": (
        lambda: (jaxmc.rejection_gibbs(f, draw, f), 0.0),
        {"logdensity": REAL, "tries": COUNT, "exhausted": FLAG, "violated": FLAG},
    ),
    "cycle": (lambda: (jaxmc.cycle(first=walk), X), {"parts['first'].accepted": FLAG}),
    "mixture": (
        lambda: (jaxmc.mixture(first=walk), X),
        {"parts['first'].accepted": FLAG, "chosen": COUNT},
    ),
    "repeat": (lambda: (jaxmc.repeat(walk, 2), X), {"inner.accepted": FLAG}),
    "coordinatewise": (
        lambda: (jaxmc.coordinatewise(f, jaxmc.random_walk), X),
        {"logdensity": REAL, "events['proposed']": COUNT},
    ),
    "in_parallel": (
        lambda: (jaxmc.in_parallel(lambda x, row, rest: f(x), jaxmc.random_walk), X),
        {"rows.accepted": ((2,), "b")},
    ),
    "constrained": (
        lambda: (jaxmc.constrained(f, jaxmc.mala, jaxmc.constraints.positive), 1.0),
        {"inner.logdensity": REAL, "inner.diverged": FLAG},
    ),
    "tempering": (
        lambda: (jaxmc.tempering(f, jaxmc.random_walk, 3), X),
        {"logdensity": REAL, "rungs['a']": ((3, 2), "f")},
    ),
    "reversible_jump": (nested, {"logdensity": REAL, "model": COUNT, "jumping": FLAG}),
    "lattice.metropolis": (
        lambda: (lattice.metropolis(lattice.Ising((2, 2), 0.4)), np.ones((2, 2), np.int32)),
        {"proposed": COUNT, "accepted": COUNT, "acceptance": REAL},
    ),
}


@pytest.mark.parametrize(("build", "fields"), PROMISED.values(), ids=PROMISED.keys())
def test_a_state_has_its_documented_fields(build, fields):
    kernel, start = build()

    def read(key):
        first = kernel.init(position=start)
        return [
            (state.position, {name: eval(f"state.{name}", {"state": state}) for name in fields})
            for state in (first, kernel(key, first))
        ]

    for position, found in jax.eval_shape(read, jax.random.key(0)):
        assert jax.tree.map(np.shape, position) == jax.tree.map(np.shape, start)
        for name, (shape, kinds) in fields.items():
            assert (found[name].shape, found[name].dtype.kind in kinds) == (shape, True), name
