"""Hamiltonian dynamics: the state, the integrator and the tuning that gradient kernels share.

The momentum lives in the coordinates that the metric makes round, where it is standard normal.
"""

from operator import attrgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import static
from jaxmc.core.accept import Decision, DensityKernel, MetropolisState
from jaxmc.core.checks import check_fraction
from jaxmc.core.function import as_function
from jaxmc.core.kernel import Events, Tree
from jaxmc.core.position import (
    On,
    Position,
    as_continuous,
    check_on,
    from_vector,
    put,
    take,
    to_vector,
    vector_type,
)
from jaxmc.core.traits import Traits
from jaxmc.core.tunables import Mean, Move, Scale
from jaxmc.kernels.metric import Preconditioned, step_settings

# An energy error this large means that the integrator has left the true trajectory for good.
_DIVERGENCE = 1000.0

# A step size that suits the bulk can be unstable where the curvature is higher, and strand a chain
# there. So in one step of fifteen each chain shrinks its own, by a random factor with a long tail.
_CAUTIOUS_BEYOND = 1.5
_SHRINK_RATE = 8.0

# Among millions of trajectories a few diverge on any target with a steep tail.
_HARMFUL_DIVERGENCES = 3e-3

# In tuning, a divergence counts as this many rejections: the mean acceptance hardly feels a region
# that the step is too long for, while a chain that gets there sticks.
_COST_OF_STUMBLING = 40

# With gradients a dense metric is quick to learn; beyond this size it is too dear to apply.
_LARGEST_DENSE = 128


class Point(NamedTuple):
    """A position as one vector, with its log density and gradient."""

    x: Array
    logdensity: Array
    gradient: Array


class GradientState(MetropolisState):
    """`gradient` is cached at `position`. The rest describes the last step: whether it `diverged`,
    and if so `stumbled` out of a sound run of steps; whether it was `cautious`; how many
    `leapfrogs` it took; and the `move` that it made."""

    gradient: Position
    diverged: Array
    stumbled: Array
    cautious: Array
    leapfrogs: Array
    move: Move


def diverges(gain: Array) -> Array:
    return ~((gain > -_DIVERGENCE) & (gain < jnp.inf))


def kinetic(momentum: Array) -> Array:
    return 0.5 * jnp.sum(momentum**2)


class GradientKernel(Preconditioned, DensityKernel):
    """`scale` is the leapfrog step size."""

    target_acceptance: Any
    rescue: bool = static()

    def prepare(self, position: Position) -> Position:
        position = as_continuous(position, self.on)
        self.factor_for(take(position, self.on))
        return position

    def point(self, position: Position, x: Array) -> Point:
        part = from_vector(x, take(position, self.on))
        value, gradient = jax.value_and_grad(lambda part: self.evaluate_at(position, part))(part)
        return Point(x, value, to_vector(gradient))

    def _named(self, gradient: Array, position: Position) -> Position:
        part = from_vector(gradient, take(position, self.on))
        return {self.on: part} if isinstance(self.on, str) else part

    def start(self, position: Position) -> Any:
        here = self.point(position, to_vector(take(position, self.on)))
        no, still = jnp.zeros((), bool), jnp.zeros_like(here.x)
        return GradientState(
            position=position,
            logdensity=here.logdensity,
            decision=Decision.none(here.logdensity.dtype),
            gradient=self._named(here.gradient, position),
            diverged=no,
            stumbled=no,
            cautious=no,
            leapfrogs=jnp.zeros((), np.int32),
            move=Move(still, still),
        )

    def refresh(self, state: Any, position: Position) -> Any:
        return self.start(position).replace(diverged=state.diverged, cautious=state.cautious)

    def launch(self, key: Array, state: GradientState) -> tuple[Point, Array, Array, Array]:
        """The chain's point, a fresh momentum, this step's size, and whether that is cautious."""
        x = to_vector(take(state.position, self.on))
        noise = random.normal(key, (len(x) + 1,), x.dtype)
        excess = jnp.maximum(noise[-1] - _CAUTIOUS_BEYOND, 0)
        size = jnp.asarray(self.scale, x.dtype) * jnp.exp(-_SHRINK_RATE * excess)
        return Point(x, state.logdensity, to_vector(state.gradient)), noise[:-1], size, excess > 0

    def kicked(self, position: Position, here: Point, momentum: Array, size: Array) -> Array:
        """The momentum after half a step of the force at `here`."""
        factor = self.factor_for(take(position, self.on))
        return momentum + size / 2 * self.whiten_gradient(factor, here.gradient)

    def leapfrog(
        self, position: Position, here: Point, momentum: Array, size: Array
    ) -> tuple[Point, Array]:
        momentum = self.kicked(position, here, momentum, size)
        velocity = self.colour(self.factor_for(take(position, self.on)), momentum)
        there = self.point(position, here.x + size * velocity)
        return there, self.kicked(position, there, momentum, size)

    def land(
        self, state: Any, old: Point, new: Point, decision: Decision, gain: Array, cautious: Array
    ) -> Any:
        """The state at `new`; `gain` is the fall in energy at the trajectory's last point."""
        diverged = diverges(gain)
        return state.replace(
            position=put(
                state.position, self.on, from_vector(new.x, take(state.position, self.on))
            ),
            logdensity=new.logdensity,
            gradient=self._named(new.gradient, state.position),
            decision=Decision(decision.accepted, decision.log_ratio.astype(new.logdensity.dtype)),
            move=Move(new.x - old.x, new.gradient - old.gradient),
            diverged=diverged,
            # Neither a wall nor a chain that was already stranded is a reason for shorter steps.
            stumbled=diverged & jnp.isfinite(gain) & ~state.diverged & ~state.cautious,
            cautious=cautious,
        )

    def events(self, state: GradientState) -> Events:
        return {
            "proposed": ~state.cautious,  # or a stranded chain would hide behind its tiny steps
            "accepted": state.accepted & ~state.cautious,
            "diverged": state.diverged,
            "leapfrogs": state.leapfrogs,
        }

    def tunables(self, position: Position) -> Tree:
        part = take(position, self.on)
        dtype = vector_type(part)
        scale = Scale(
            value=jnp.asarray(self.scale, dtype), target=jnp.asarray(self.target_acceptance, dtype)
        )
        return {"scale": scale, **self.metric_dial(part, _LARGEST_DENSE)}

    def signals(self, state: GradientState) -> Tree:
        score = state.acceptance - _COST_OF_STUMBLING * state.stumbled
        signals: Tree = {"scale": Mean(jnp.where(state.cautious, 0, score), ~state.cautious)}
        if self.metric != "fixed":
            signals["factor"] = state.move
        return signals

    def traits(self) -> Traits:
        restarts = attrgetter("logdensity", "gradient") if self.rescue else None
        return Traits(restarts=restarts, remarks=self.remarks)

    def concerns(self, totals: Events) -> list[str]:
        diverged = int(totals["diverged"].sum())
        share = diverged / max(int(totals["proposed"].sum()), 1)
        if share <= _HARMFUL_DIVERGENCES:
            return []
        return [
            f"{diverged:,} trajectories diverged ({share:.1%}): the integrator met a region too "
            "sharply curved for its step, or a wall or NaN, and the chains may be missing it. "
            "Raise target_acceptance, reparameterise (a funnel needs the non-centred form), and "
            "declare any bounds with jaxmc.constrained."
        ]

    def remarks(self, totals: Events) -> list[str]:
        if not (diverged := int(totals["diverged"].sum())) or self.concerns(totals):
            return []
        return [
            f"{diverged:,} of {int(totals['proposed'].sum()):,} trajectories diverged in a sharply "
            "curved region and were rejected. So few can bias only the far tails."
        ]


def gradient_settings(
    logdensity: Any,
    step_size: Any,
    covariance: Any,
    metric: str,
    target_acceptance: Any,
    rescue: bool,
    on: On,
) -> dict[str, Any]:
    """The fields of a `GradientKernel`, from the arguments that all of them take."""
    return {
        **step_settings("step_size", step_size, covariance, metric),
        "logdensity": as_function("logdensity", logdensity),
        "target_acceptance": check_fraction("target_acceptance", target_acceptance),
        "rescue": bool(rescue),
        "on": check_on(on),
    }
