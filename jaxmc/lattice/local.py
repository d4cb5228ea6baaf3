"""Updates of single sites: all of them colour by colour, or one chosen at random."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import static
from jaxmc.core.accept import accept
from jaxmc.core.checks import check_choice, check_fraction, check_positive, check_scalar
from jaxmc.core.kernel import Events, Kernel, State, Tree
from jaxmc.core.position import On, Position, put, take
from jaxmc.core.tunables import Mean, Scale
from jaxmc.core.types import Key, Numbers
from jaxmc.lattice.geometry import Block, Geometry, Site
from jaxmc.lattice.kernel import LatticeKernel, as_model, as_spin_model, one_entry
from jaxmc.lattice.model import Model
from jaxmc.lattice.packed import PackedHeatBath, can_pack
from jaxmc.lattice.spins import SpinModel
from jaxmc.random.threefry import computed_once

_UPDATES = ("sweep", "site")
_SITE, _PROPOSAL, _ACCEPT = range(3)  # the uses of a step's key

# Metropolis always takes a move that costs nothing, which can trap a chain in a cycle. If each
# site may also rest, every single change can happen alone, and the chain reaches everything.
_RESTING = 1 / 16


class LocalKernel(LatticeKernel):
    update: str = static()

    def region(self, key: Key) -> Geometry | Site:
        """The sites that a step visits."""
        geometry = self.model.geometry
        if self.update == "sweep":
            return geometry
        return geometry.site(
            random.randint(random.fold_in(key, _SITE), (), 0, geometry.size, np.int32)
        )


class HeatBath(LocalKernel):
    def step(self, key: Key, state: State) -> State:
        spins, region = take(state.position, self.on), self.region(key)
        noise = self.model.noise(key, region.take(spins).shape)

        def visit(block: Block, spins: Array) -> Array:
            return block.put(spins, self.model.redrawn(block.take(noise), block, spins))

        return State(position=put(state.position, self.on, region.sweep(visit, spins, key)))


class MetropolisSweepState(State):
    """How many sites were `proposed` a new value in the last step, and what became of those."""

    proposed: Array
    accepted: Array
    invalid: Array

    @property
    def acceptance(self) -> Array:
        return self.accepted / jnp.maximum(self.proposed, 1)


class Metropolis(LocalKernel):
    def propose(self, key: Key, old: Array) -> tuple[Array, Array]:
        """A symmetric proposal for each site, and whether it is one or the site rests."""
        tried = ~random.bernoulli(key, _RESTING, old.shape)
        by: Numbers = 1
        if self.model.states > 2:
            by = random.randint(random.fold_in(key, 0), old.shape, 1, self.model.states, np.int32)
        return self.model.turned(old, by), tried

    def start(self, position: Position) -> MetropolisSweepState:
        none = jnp.zeros((), np.uint32)
        return MetropolisSweepState(position=position, proposed=none, accepted=none, invalid=none)

    def step(self, key: Key, state: MetropolisSweepState) -> MetropolisSweepState:
        values, region = take(state.position, self.on), self.region(key)
        # A site keeps its value until its turn, so all proposals can be made beforehand.
        proposals, proposing = self.propose(random.fold_in(key, _PROPOSAL), region.take(values))
        accept_key = random.fold_in(key, _ACCEPT)

        def visit(block: Block, carry: tuple[Array, Events]) -> tuple[Array, Events]:
            values, counts = carry
            new, tried = block.take(proposals), block.take(proposing)
            change = self.model.change(block, values, new)
            gain = -jnp.asarray(self.model.beta, change.dtype) * change
            decision = accept(block.own_key(accept_key), 0.0, gain)
            # Stored, or each count would work out the whole decision again.
            outcomes = (tried & decision.accepted, tried & decision.invalid)
            stored = computed_once([outcome.astype(np.uint32) for outcome in outcomes])
            accepted, invalid = (outcome != 0 for outcome in stored)
            flags = {"proposed": tried, "accepted": accepted, "invalid": invalid}
            counts = {name: counts[name] + block.flagged(flags[name]) for name in counts}
            return block.put(values, jnp.where(accepted, new, block.take(values))), counts

        values, counts = region.sweep(visit, (values, self.events(self.start(None))), key)
        return MetropolisSweepState(position=put(state.position, self.on, values), **counts)

    def events(self, state: MetropolisSweepState) -> Events:
        return {"proposed": state.proposed, "accepted": state.accepted, "invalid": state.invalid}


class FieldMetropolis(Metropolis):
    scale: Numbers
    target_acceptance: Numbers

    def propose(self, key: Key, old: Array) -> tuple[Array, Array]:
        dtype = jnp.promote_types(old.dtype, np.float32)
        step = jnp.asarray(self.scale, dtype) * random.normal(key, old.shape, dtype)
        return (old + step).astype(old.dtype), jnp.ones(old.shape, bool)

    def tunables(self, position: Position) -> Tree:
        dtype = jnp.promote_types(take(position, self.on).dtype, np.float32)
        value, target = (jnp.asarray(x, dtype) for x in (self.scale, self.target_acceptance))
        return {"scale": Scale(value=value, target=target)}

    def signals(self, state: MetropolisSweepState) -> Tree:
        return {"scale": Mean(state.acceptance)}


def heat_bath(model: Any, *, update: str = "sweep", on: On = None) -> Kernel:
    """Redraw spins from their distribution given their neighbours (Glauber 1963).

    For the Ising model, P(s_i = 1) = 1/(1 + exp(−2β·(Σ_j J_ij·s_j + h_i))). Chains of an
    unfrustrated Ising model that use the same keys stay in order; see `Ising.extremes`.

    Args:
        model: an `Ising` or `Potts` model, or a rung of `jaxmc.tempering` on one.
        update: a step is a `"sweep"` of every site, colour by colour, or one random `"site"`.
        on: the entry of a dict position that holds the spins.

    Returns:
        A kernel whose state is the position alone.

    >>> import jax, jax.numpy as jnp
    >>> from jaxmc.lattice import Ising, heat_bath
    >>> kernel = heat_bath(Ising((2, 2), beta=5.0, field=-10.0))
    >>> kernel(jax.random.key(0), kernel.init(jnp.ones((2, 2), int))).position.tolist()
    [[-1, -1], [-1, -1]]
    """
    # A ladder swaps plain positions at every step, and repacking them costs more than it saves.
    on_ladder = not isinstance(model, Model)
    model, update = as_spin_model("heat_bath", model), check_choice("update", update, _UPDATES)
    if update == "sweep" and can_pack(model) and not on_ladder:
        return PackedHeatBath(model=model, on=one_entry(on))
    return HeatBath(model=model, update=update, on=one_entry(on))


def metropolis(
    model: Any,
    *,
    update: str = "sweep",
    scale: Numbers = None,
    target_acceptance: float | None = None,
    on: On = None,
) -> Kernel:
    """Propose a new value at a site, and accept it with probability min(1, exp(−β·ΔE)).

    A spin proposes one of its other states, but rests one time in 16: without that, a sweep is not
    ergodic on some small lattices, or at β = 0. A φ⁴ field proposes φ + scale·z, z standard normal.

    Args:
        model: an `Ising`, `Potts` or `Phi4` model, or a rung of `jaxmc.tempering` on one.
        update: a step is a `"sweep"` of every site, colour by colour, or one random `"site"`.
        scale: for `Phi4`, the size of a step, 1 by default. Warmup tunes it.
        target_acceptance: for `Phi4`, what warmup aims for; by default 0.44.
        on: the entry of a dict position that holds the lattice.

    Returns:
        A kernel whose state counts the sites `proposed` and `accepted` in the last step.

    >>> import jax, jax.numpy as jnp
    >>> from jaxmc.lattice import Phi4, metropolis
    >>> kernel = metropolis(Phi4((4, 4), mass_squared=0.5, quartic=1.0))
    >>> int(kernel(jax.random.key(0), kernel.init(jnp.zeros((4, 4)))).proposed)
    16
    """
    model, update = as_model("metropolis", model), check_choice("update", update, _UPDATES)
    if isinstance(model, SpinModel):
        if scale is not None or target_acceptance is not None:
            raise ValueError("scale= and target_acceptance= are for Phi4. A spin has no step size.")
        return Metropolis(model=model, update=update, on=one_entry(on))
    target = 0.44 if target_acceptance is None else target_acceptance
    return FieldMetropolis(
        model=model,
        update=update,
        scale=check_scalar("scale", check_positive("scale", 1.0 if scale is None else scale)),
        target_acceptance=check_fraction("target_acceptance", target),
        on=one_entry(on),
    )
