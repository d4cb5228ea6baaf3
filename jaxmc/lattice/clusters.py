"""Cluster updates (Swendsen and Wang 1987)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import random
from jaxmc.core.kernel import Kernel, State
from jaxmc.core.loops import branch, loop_while
from jaxmc.core.position import On, put, take
from jaxmc.core.types import Key
from jaxmc.lattice.geometry import Geometry, entries
from jaxmc.lattice.kernel import LatticeKernel, as_spin_model, one_entry
from jaxmc.lattice.spins import draw_state, real


def cluster_roots(key: Key, geometry: Geometry, frozen: Array) -> Array:
    """For each site, the lowest flat index among the sites that `frozen` bonds connect it to.

    In a round, each tree's root hooks onto the lowest root beside it, and then the trees are
    flattened by pointer jumping. A tree merges at least every second round and a jump halves
    every depth, so neither loop can reach its bound. `key` is not drawn from; see `loop_while`.
    """
    halvings = geometry.size.bit_length()

    def jump(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        further = entries(carry[0], carry[0])
        return further, jnp.any(further != carry[0])

    def merge(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        roots = carry[0]
        first, second = geometry.ends(roots)
        high = jnp.maximum(first, second)
        low = jnp.where(frozen, jnp.minimum(first, second), high)
        place = roots.reshape(-1).at[high.reshape(-1)]
        hooked = place.min(low.reshape(-1), mode="promise_in_bounds", wrap_negative_indices=False)
        start = hooked.reshape(roots.shape), jnp.asarray(True)
        roots = loop_while(lambda carry: carry[1], jump, start, halvings, key)[0]
        first, second = geometry.ends(roots)
        return roots, jnp.any(frozen & (first != second))

    alone = lax.iota(np.int32, geometry.size).reshape(geometry.site_shape)
    return loop_while(lambda carry: carry[1], merge, (alone, frozen.any()), 2 * halvings, key)[0]


class SwendsenWang(LatticeKernel):
    def freezing(self, strength: Array) -> Array:
        """The probability that a satisfied bond, with βJ = `strength`, is frozen."""
        return -jnp.expm1(-self.model.gap * jnp.abs(strength))

    def step(self, key: Key, state: State) -> State:
        model, geometry = self.model, self.model.geometry
        spins = take(state.position, self.on)
        bond_key, turn_key = random.split(key)
        strength = model.beta * geometry.on_bonds(model.coupling)
        satisfied = jnp.equal(*geometry.ends(spins)) == (strength > 0)
        frozen = satisfied & random.bernoulli(bond_key, self.freezing(strength), satisfied.shape)
        roots = cluster_roots(key, geometry, frozen)

        # Turning a whole cluster keeps its bonds satisfied, so only the field weighs the turns.
        def in_field() -> Array:
            def log_weight(by: Array) -> Array:
                gains = model.beta * model.field * model.alignment(model.turned(spins, by))
                return jax.ops.segment_sum(gains.reshape(-1), roots.reshape(-1), geometry.size)

            return draw_state(random.uniform(turn_key, geometry.size), log_weight, model.states)

        def free() -> Array:
            return random.randint(turn_key, geometry.size, 0, model.states, np.int32)

        has_field = jnp.any(real(model.field) != 0).astype(np.int32)
        turns = branch(has_field, [lambda _: free(), lambda _: in_field()], spins, key)
        turned = model.turned(spins, entries(turns, roots))
        return State(position=put(state.position, self.on, turned))


def swendsen_wang(model: Any, *, on: On = None) -> Kernel:
    """Freeze each satisfied bond at random, and give each cluster of sites a new orientation.

    A bond freezes with probability 1 − exp(−2β·|J|) in an `Ising` model, and 1 − exp(−β·|J|) in a
    `Potts` model. Near a critical point this decorrelates in a few steps, where local updates
    need about side² sweeps. It is exact for any couplings and field, but in a frustrated model
    one cluster spans the lattice and little changes.

    Args:
        model: an `Ising` or `Potts` model, or a rung of `jaxmc.tempering` on one.
        on: the entry of a dict position that holds the spins.

    Returns:
        A kernel whose state is the position alone.

    Reference:
        Swendsen and Wang (1987).

    >>> import jax, jax.numpy as jnp
    >>> from jaxmc.lattice import Ising, swendsen_wang
    >>> kernel = swendsen_wang(Ising((2, 2), beta=20.0, field=-1.0))
    >>> kernel(jax.random.key(0), kernel.init(jnp.ones((2, 2), int))).position.tolist()
    [[-1, -1], [-1, -1]]
    """
    return SwendsenWang(model=as_spin_model("swendsen_wang", model), on=one_entry(on))
