"""Gradient kernels, constraints, tempering and reversible jump."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jax.tree_util import Partial

import jaxmc
from jaxmc import constraints, jumps, random
from jaxmc.core.basis import Basis
from jaxmc.core.factors import LowRank
from jaxmc.kernels.coupling import CouplingTransport
from jaxmc.kernels.gradient.dynamics import Dynamics
from jaxmc.kernels.group_transport import GroupTransport
from jaxmc.kernels.transport import Transport
from tests.kernels.targets import (
    altered,
    counts,
    draw_b,
    draw_count,
    draw_gamma,
    draw_linked,
    gamma,
    linked,
    twinned,
    without_correction,
)
from tests.suite import Case, suite

COVARIANCE = np.float32([[1, 0.5, 0], [0.5, 2, 0], [0, 0, 0.5]])
LOW_RANK = LowRank(*map(np.float32, ([1, 0.8, 1.2], [[0.6], [0.8], [0]], [1.5])))


def with_euler_steps(kernel):
    """The twin whose integrator is not reversible."""

    class Euler(Dynamics):
        def leapfrog(self, z, step_size, is_end=True):
            there = self.evaluate(z.point.x + step_size * z.momentum)
            return self.at(there, z.momentum + step_size * z.point.gradient)

    return altered(kernel, dynamics=lambda self, x: Euler(*type(kernel).dynamics(self, x)))


def without_jacobian(kernel):
    def constrain(self, free):
        return jnp.exp(free), 0.0

    broken = altered(constraints.positive, constrain=constrain)
    return kernel.replace(space=kernel.space.replace(constraints=(broken,)))


def with_flipped_swaps(kernel):
    return altered(kernel, _gaps=lambda self, state: -type(kernel)._gaps(self, state))


def wide(p):
    return norm.logpdf(p["a"], 0, 3) + norm.logpdf(p["b"], 0, 3).sum()


def draw_wide(key):
    z = 3 * random.normal(key, (3,))
    return {"a": z[0], "b": z[1:]}


def tempered_b(density, key, p):
    """Under linked^β, b is N(data·a, 1/β)."""
    return density.target.args[0] * p["a"] + random.normal(key, (2,)) / jnp.sqrt(density.beta)


def within_gibbs(density):
    return jaxmc.cycle(
        jaxmc.random_walk(density, on="a"), jaxmc.conditional(Partial(tempered_b, density), on="b")
    )


def walk_a(density):
    return jaxmc.random_walk(density, on="a")


def ladder_in_a_cycle(data, plant=lambda kernel: kernel):
    ladder = jaxmc.tempering(linked(data), jaxmc.random_walk, betas=[1, 0.4])
    return jaxmc.cycle(jaxmc.conditional(Partial(draw_b, data), on="b"), plant(ladder))


def with_a_stale_cold_rung(kernel):
    def refresh(self, state, position):
        return type(kernel).refresh(self, state, position).replace(terms=state.terms)

    return altered(kernel, refresh=refresh)


def coefficients(data, x):
    return norm.logpdf(x, 0, data).sum()


def draw_birth(key, x):
    return 0.5 + 1.5 * random.normal(key)


def log_birth(u, x):
    return norm.logpdf(u, 0.5, 1.5)


def nested(data):
    space = jumps.nested(
        Partial(coefficients, data),
        np.zeros(2),
        draw_birth,
        log_birth,
        smallest=0,
        probabilities=(2, 3, 5),
    )
    return jaxmc.reversible_jump(space)


def draw_nested(key):
    size = jnp.sum(random.uniform(random.fold_in(key, 0)) > jnp.array([0.2, 0.5]), dtype=np.int32)
    z = random.normal(key, (2,))
    return {"model": size, **{f"size_{k}": z[:k] * (size == k) for k in range(3)}}


def with_even_chances(kernel):
    """The twin that forgets that the models at the ends try their one jump more often."""

    def propose(self, move, key, position):
        proposal, correction = type(kernel)._propose(self, move, key, position)
        chances = self.space.chances()
        return proposal, correction - jnp.log(chances[move ^ 1] / chances[move])

    return altered(kernel, _propose=propose)


def one(data, x):
    return norm.logpdf(x, 0, data)


def two(p):
    return norm.logpdf(p["left"], 1) + norm.logpdf(p["right"], -1, 2)


def split(x, u):
    return {"left": x + 2 * u, "right": x - u**3 - u}


def merge(p):
    # u³ + 3u = left − right, solved by the hyperbolic form of Cardano's formula.
    u = 2 * jnp.sinh(jnp.arcsinh((p["left"] - p["right"]) / 2) / 3)
    return p["left"] - 2 * u, u


def splitting(data):
    models = {
        "one": jumps.model(Partial(one, data), 0.0),
        "two": jumps.model(two, {"left": 0.0, "right": 0.0}, jaxmc.slice_sampler),
    }
    move = jumps.jump(
        "one", "two", split, merge, draw=draw_birth, logproposal=log_birth, probabilities=(0.7, 0.4)
    )
    return jumps.space(models, [move])


def draw_splitting(key):
    index, z = random.bernoulli(random.fold_in(key, 0)).astype(np.int32), random.normal(key, (2,))
    return {
        "model": index,
        "one": z[0] * (1 - index),
        "two": {"left": (1 + z[0]) * index, "right": (2 * z[1] - 1) * index},
    }


def some_map(**changes):
    """The scale is `a`. It need not suit the target."""
    dense = np.float32([[0, 0, 0.8], [1, 0.3, 0], [-0.2, 1, 0]])
    fields = {
        "to_scales": [[0, 0, 0.8]],
        "typical": [0.1],
        "exponents": [[-0.6], [0.2]],
        "nesting": [[1]],
        "effects": [[0, 1, 1]],
        "centre": [0.1, 0.2, -0.1],
        "gradients": [[0.2, -0.3, 0], [0.1, 0.1, 0]],
        "diagonals": [[0], [1]],
        "blocks": [[[0.6, 0.1], [0.1, 0.3]], [[0.4, -0.2], [-0.2, 0.7]]],
    } | changes
    basis = fields.pop("basis", Basis(dense, np.linalg.inv(dense)))
    return Transport(basis=basis, **{name: np.float32(x) for name, x in fields.items()})


SPARSE_MAP = some_map(
    to_scales=[[0.8, 0, 0]],
    basis=Basis(
        *np.float32([[[0.8]], [[1 / 0.8]]]),
        *np.float32([[[0], [0.6], [0.8]]] * 2),
        stretches=np.float32([1.5]),
        hubs=np.int32([0]),
        border=np.float32([[0, 0.3, -0.2]]),
        rows=np.int32([[2, 0]]),
        columns=np.int32([[1, 0]]),
        entries=np.float32([[0.4, 0]]),
        places=np.int32([0, 2, 1]),
        units=np.float32([1, 1, 1.2]),
    ),
    gradients=[[0, 0.2, -0.3], [0, 0.1, 0.1]],
    diagonals=[[0, 0.6, 0.9], [1, 0.4, 0.1]],
    blocks=np.zeros((2, 0, 0)),
)


def with_no_volume(kernel):
    def forward(self, w, logdensity):
        return type(kernel.transport).forward(self, w, logdensity)[0], 0.0

    return kernel.replace(transport=altered(kernel.transport, forward=forward))


GROUP_MAP = GroupTransport(
    centre=np.float32([0, 0.3, -0.2]),
    units=np.float32([1, 0.8, 1.2]),
    members=np.int32([[1], [2]]),
    places=np.int32([2, 0, 1]),
)

COUPLING = CouplingTransport(
    centre=GROUP_MAP.centre,
    units=GROUP_MAP.units,
    children=np.int32([1, 2]),
    places=GROUP_MAP.places,
    parents=np.int32([[0, 0]]),
    coefficients=np.float32(
        [[[[-0.7] * 2, [x] * 2] for x in pair] for pair in ((-1.2, 0), (1, 0.5), (0.2, -0.3))]
    )
    * np.float32([1, 0.8]),
)


def funnel(data, p):
    """a ~ N(0, 1), and two b around data·a, whose scale and correlation it sets."""
    z = (p["b"] - data * p["a"]) * jnp.exp(-p["a"] / 2)
    return -0.5 * (p["a"] ** 2 + z[0] ** 2 + (z[1] - p["a"] * z[0] / 2) ** 2) - p["a"]


def draw_funnel(key):
    a, first, second = random.normal(key, (3,))
    return {"a": a, "b": a + jnp.exp(a / 2) * jnp.stack([first, second + a * first / 2])}


def short_hmc(density):
    return jaxmc.hmc(density, 0.4, leapfrogs=2)


def transported_ladder(transport, data):
    inner = Partial(jaxmc.transported, inner=Partial(jaxmc.random_walk), transport=transport)
    return jaxmc.tempering(linked(data), inner, betas=[1, 0.4])


CASES = {
    "transported": twinned(
        lambda data: jaxmc.transported(linked(data), short_hmc, some_map()),
        draw_linked,
        with_no_volume,
    ),
    "sparse transport": twinned(
        lambda data: jaxmc.transported(linked(data), short_hmc, SPARSE_MAP),
        draw_linked,
        with_no_volume,
    ),
    "transport by group": twinned(
        lambda data: jaxmc.transported(Partial(funnel, data), short_hmc, GROUP_MAP),
        draw_funnel,
        with_no_volume,
    ),
    "coupling": twinned(
        lambda data: jaxmc.transported(Partial(funnel, data), short_hmc, COUPLING),
        draw_funnel,
        with_no_volume,
    ),
    "tempering under a coupling": twinned(
        partial(transported_ladder, COUPLING), draw_linked, with_flipped_swaps
    ),
    "tempering under a sparse transport": twinned(
        partial(transported_ladder, SPARSE_MAP), draw_linked, with_flipped_swaps
    ),
    "tempering under a transport by group": twinned(
        partial(transported_ladder, GROUP_MAP), draw_linked, with_flipped_swaps
    ),
    "mala": twinned(
        lambda data: jaxmc.mala(linked(data), 0.7, on="b"), draw_linked, with_euler_steps
    ),
    "hmc": twinned(
        lambda data: jaxmc.hmc(linked(data), 0.6, covariance=COVARIANCE),
        draw_linked,
        with_euler_steps,
    ),
    "low-rank hmc": twinned(
        lambda data: jaxmc.hmc(linked(data), 0.6, metric="low_rank").replace(factor=LOW_RANK),
        draw_linked,
        with_euler_steps,
    ),
    "nuts": twinned(
        lambda data: jaxmc.nuts(linked(data), {"a": 0.5, "b": 0.8}, max_depth=4),
        draw_linked,
        with_euler_steps,
    ),
    "constrained": twinned(
        lambda data: jaxmc.constrained(gamma(data), jaxmc.random_walk, {"x": constraints.positive}),
        draw_gamma,
        without_jacobian,
    ),
    "tempering with exact conditionals": twinned(
        lambda data: jaxmc.tempering(linked(data), within_gibbs, betas=[1, 0.5, 0.3]),
        draw_linked,
        with_flipped_swaps,
    ),
    "tempering to a reference, with random swaps": twinned(
        lambda data: jaxmc.tempering(
            linked(data),
            jaxmc.random_walk,
            betas=[0, 0.3, 1],
            reference=wide,
            draw_reference=draw_wide,
            swaps="random",
        ),
        draw_linked,
        with_flipped_swaps,
    ),
    "tempering of discrete moves": twinned(
        lambda data: jaxmc.tempering(counts(data), jaxmc.integer_walk, rungs=2),
        draw_count,
        with_flipped_swaps,
    ),
    "tempering in a cycle that moves the cold rung": Case(
        ladder_in_a_cycle, draw_linked, lambda: ladder_in_a_cycle(1.0, with_a_stale_cold_rung)
    ),
    "reversible_jump by birth and death": twinned(nested, draw_nested, with_even_chances),
    "reversible_jump with a Jacobian": twinned(
        lambda data: jaxmc.reversible_jump(splitting(data)), draw_splitting, without_correction
    ),
}

TestAdvanced = suite(CASES)
