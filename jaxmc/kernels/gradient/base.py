"""The settings, state, tunables and reports that gradient kernels share. Each has its own step."""

import math
from functools import partial
from operator import attrgetter
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc import random
from jaxmc.backend.derivatives import value_and_gradient
from jaxmc.backend.pytree import PyTree, static
from jaxmc.core.accept import Decision, DensityKernel, MetropolisState
from jaxmc.core.checks import check_fraction
from jaxmc.core.factors import Factor
from jaxmc.core.function import as_function
from jaxmc.core.kernel import Events, Tree
from jaxmc.core.position import (
    On,
    Position,
    as_continuous,
    check_on,
    dimension,
    from_vector,
    put,
    take,
    to_vector,
    vector_type,
)
from jaxmc.core.traits import Traits
from jaxmc.core.tunables import Mean, Move, Scale
from jaxmc.core.types import Key, LogDensity
from jaxmc.kernels.gradient.dynamics import Dynamics, Point, diverges
from jaxmc.kernels.metric import (
    GRADIENT_METRICS,
    as_factor,
    is_dense,
    metric_tunables,
    step_settings,
)

# A step size that suits the bulk can be unstable where the curvature is higher, and strand a chain
# there. So a chain shortens its own whenever a normal variate passes this, one step in fifteen.
_SHORTENED_BEYOND = 1.5
_SHORTENING_RATE = 8.0
_FULL_STEPS = 0.5 * math.erfc(-_SHORTENED_BEYOND / math.sqrt(2))

# Among millions of trajectories a few diverge on any target with a steep tail.
_HARMFUL_DIVERGENCES = 3e-3

# In tuning, a divergence counts as this many rejections: the mean acceptance hardly feels a region
# that the step is too long for, while a chain that gets there sticks.
_COST_OF_DIVERGENCE = 40

# With gradients a dense metric is quick to learn; beyond this size it costs too much to apply.
LARGEST_DENSE_METRIC = 128

# A step that changes the log density by less than this is far too short for its coordinate.
_NEGLIGIBLE_CHANGE = 1e-3


def _divergences(totals: Events) -> tuple[int, float]:
    """Their number, and their share of all trajectories, shortened ones included."""
    diverged = int(totals["diverged"].sum())
    return diverged, diverged / max(totals["proposed"].sum() / _FULL_STEPS, diverged, 1)


def divergence_concerns(totals: Events) -> list[str]:
    diverged, share = _divergences(totals)
    return [
        f"{diverged:,} trajectories diverged ({share:.1%}): the integrator met a region too "
        "sharply curved for its step, or a wall or NaN, and the chains may be missing it. "
        "Raise target_acceptance, and declare any bounds with jaxmc.constrained."
    ] * bool(share > _HARMFUL_DIVERGENCES)


class GradientState(MetropolisState):
    """`gradient` is cached at `position`, and the rest describes the last step.

    Attributes:
        diverged: whether its energy error passed 1000.
        newly_diverged: whether it did so by a finite amount, after a full step that did not.
        shortened: whether its step size was shortened at random.
        leapfrogs: how many gradients it took.
        energy: the Hamiltonian where it ended, which is the kinetic energy minus `logdensity`.
        move: its change of position and of gradient.
    """

    gradient: Position
    diverged: Array
    newly_diverged: Array
    shortened: Array
    leapfrogs: Array
    energy: Array
    move: Move


AnyGradientState = TypeVar("AnyGradientState", bound=GradientState)


class Draw(NamedTuple):
    """The random inputs of a trajectory."""

    momentum: Array
    step_size: Array
    shortened: Array


def draw_momentum(key: Key, x: Array, step_size: ArrayLike, spare: int = 0) -> Draw:
    """A standard normal momentum, and a step size that is now and then shortened.

    The shortening does not depend on the position, so it leaves the target invariant. The momentum
    may end in `spare` entries for other uses, since XLA is slow to compile a second generator.
    """
    noise = random.normal(key, (len(x) + spare + 1,), x.dtype)
    excess = jnp.maximum(noise[-1] - _SHORTENED_BEYOND, 0)
    step_size = jnp.asarray(step_size, x.dtype) * jnp.exp(-_SHORTENING_RATE * excess)
    return Draw(noise[:-1], step_size, excess > 0)


def current_point(state: GradientState, on: On) -> Point:
    return Point(to_vector(take(state.position, on)), state.logdensity, to_vector(state.gradient))


def _by_entry(gradient: Array, position: Position, on: On) -> Position:
    part = from_vector(gradient, take(position, on))
    return {on: part} if isinstance(on, str) else part


def moved_to(
    state: AnyGradientState,
    on: On,
    old: Point,
    new: Point,
    decision: Decision,
    log_weight: Array,
    shortened: Array,
    kinetic: ArrayLike,
) -> AnyGradientState:
    """The state at `new`, which has this `kinetic` energy, after a trajectory whose last point had
    the given `log_weight`."""
    diverged = diverges(log_weight)
    return state.replace(
        position=put(state.position, on, from_vector(new.x, take(state.position, on))),
        logdensity=new.logdensity,
        gradient=_by_entry(new.gradient, state.position, on),
        decision=Decision(decision.accepted, decision.log_ratio.astype(new.logdensity.dtype)),
        move=Move(new.x - old.x, new.gradient - old.gradient),
        diverged=diverged,
        # Neither a wall nor a chain that was already stranded is a reason for shorter steps.
        newly_diverged=diverged & jnp.isfinite(log_weight) & ~state.diverged & ~state.shortened,
        shortened=shortened,
        energy=(kinetic - new.logdensity).astype(new.logdensity.dtype),
    )


def _resolved(move: Move, gradient: Array, factor: Factor) -> Move:
    """`move`, with a guess for each change of the gradient that was lost to rounding.

    Where a step is too short to change a gradient g, the target is at least 1/|g| wide.
    """
    change = jnp.asarray(move.gradient_change)
    lost = (change == 0) & (abs(factor.deviations * gradient) < _NEGLIGIBLE_CHANGE)
    guess = -gradient * (gradient * move.displacement)
    return Move(move.displacement, jnp.where(lost, guess, change))


class GradientKernel(Generic[AnyGradientState], DensityKernel):
    """`scale` is the step size, and `factor` a square root of the inverse mass matrix."""

    scale: ArrayLike
    factor: PyTree
    target_acceptance: ArrayLike
    dense: bool = static(default=False)
    metric: str = static(default="auto")
    rescue: bool = static()

    for_funnels: ClassVar[str] = "its non-centred form, or jaxmc.multiscale_hmc"

    def dynamics(self, position: Position) -> Dynamics:
        """The dynamics of the entries that move, with the others as they are in `position`."""
        like = take(position, self.on)
        logdensity = partial(self.evaluate_at, position)

        def evaluate(x: Array, is_end: Array | bool = True) -> Point:
            value, gradient = value_and_gradient(logdensity, from_vector(x, like), is_end)
            return Point(x, value, to_vector(gradient))

        return Dynamics(evaluate, as_factor(self.factor, self.dense, like))

    def factor_of(self, state: AnyGradientState) -> Factor:
        """For a state whose position a combinator may have dropped."""
        return as_factor(self.factor, self.dense, take(state.gradient, self.on))

    def prepare(self, position: Position) -> Position:
        position = as_continuous(position, self.on)
        as_factor(self.factor, self.dense, take(position, self.on))
        return position

    def start(self, position: Position) -> GradientState:
        here = self.dynamics(position).evaluate(to_vector(take(position, self.on)))
        no, zeros = jnp.zeros((), bool), jnp.zeros_like(here.x)
        return GradientState(
            position=position,
            logdensity=here.logdensity,
            decision=Decision.none(here.logdensity.dtype),
            gradient=_by_entry(here.gradient, position, self.on),
            diverged=no,
            newly_diverged=no,
            shortened=no,
            leapfrogs=jnp.zeros((), np.int32),
            energy=jnp.zeros_like(here.logdensity),
            move=Move(zeros, zeros),
        )

    def refresh(self, state: AnyGradientState, position: Position) -> GradientState:
        return self.start(position).replace(diverged=state.diverged, shortened=state.shortened)

    def events(self, state: AnyGradientState) -> Events:
        return {
            "proposed": ~state.shortened,  # or a stranded chain would hide behind its tiny steps
            "accepted": state.accepted & ~state.shortened,
            "diverged": state.diverged,
            "leapfrogs": state.leapfrogs,
        }

    def tunables(self, position: Position) -> Tree:
        part = take(position, self.on)
        dtype, factor = vector_type(part), as_factor(self.factor, self.dense, part)
        scale = Scale(
            value=jnp.asarray(self.scale, dtype), target=jnp.asarray(self.target_acceptance, dtype)
        )
        metric = metric_tunables(factor, self.metric, dimension(part), LARGEST_DENSE_METRIC)
        return {"scale": scale, **metric}

    def signals(self, state: AnyGradientState) -> Tree:
        score = state.acceptance - _COST_OF_DIVERGENCE * state.newly_diverged
        signals: Tree = {"scale": Mean(jnp.where(state.shortened, 0, score), ~state.shortened)}
        if self.metric != "fixed":
            gradient = to_vector(state.gradient)
            signals["factor"] = _resolved(state.move, gradient, self.factor_of(state))
        return signals

    def tuned(self, values: Tree) -> Self:
        return self.replace(**values, dense=is_dense(values, self.dense))

    def traits(self) -> Traits:
        restarts = attrgetter("logdensity", "gradient", "move") if self.rescue else None
        return Traits(shift_invariant=True, restarts=restarts, remarks=self.remarks)

    def concerns(self, totals: Events) -> list[str]:
        return [
            f"{text} A funnel needs {self.for_funnels}." for text in divergence_concerns(totals)
        ]

    def remarks(self, totals: Events) -> list[str]:
        share = _divergences(totals)[1]
        if not 0 < share <= _HARMFUL_DIVERGENCES:
            return []
        return [
            f"One trajectory in {round(1 / share):,} diverged in a sharply curved region and was "
            "rejected. So few can bias only the far tails."
        ]


def gradient_settings(
    logdensity: LogDensity,
    step_size: PyTree,
    covariance: ArrayLike | None,
    metric: str,
    target_acceptance: float,
    rescue: bool,
    on: On,
) -> dict[str, Any]:
    """The fields of a `GradientKernel`, from the arguments that all of them take."""
    return {
        **step_settings("step_size", step_size, covariance, metric, GRADIENT_METRICS),
        "logdensity": as_function("logdensity", logdensity),
        "target_acceptance": check_fraction("target_acceptance", target_acceptance),
        "rescue": bool(rescue),
        "on": check_on(on),
    }
