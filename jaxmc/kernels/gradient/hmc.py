"""Hamiltonian Monte Carlo (Duane, Kennedy, Pendleton and Roweth 1987)."""

from jax import Array
from jax.typing import ArrayLike

from jaxmc.backend.pytree import PyTree, select, static
from jaxmc.core.clock import Clock
from jaxmc.core.kernel import Kernel, Tree
from jaxmc.core.loops import loop_for
from jaxmc.core.position import On, Position, take, to_vector
from jaxmc.core.types import KernelState, Key, LogDensity, StateT
from jaxmc.kernels.gradient.base import (
    GradientKernel,
    GradientState,
    current_point,
    draw_momentum,
    gradient_settings,
    moved_to,
)
from jaxmc.kernels.gradient.dynamics import Integrator, PhaseT, accept_end, kinetic_after
from jaxmc.kernels.gradient.length import (
    Excursion,
    jittered,
    length_settings,
    length_signals,
    length_tunables,
)


class HamiltonianState(GradientState):
    """The last trajectory set out from `origin`, and made an `excursion`."""

    origin: Array
    excursion: Excursion
    clock: Clock


def recorded(state: StateT, origin: Array, excursion: Excursion, count: Array) -> StateT:
    """The state with the record of a trajectory of `count` steps."""
    clock = state.clock.tick()
    return state.replace(leapfrogs=count, origin=origin, excursion=excursion, clock=clock)


class Hamiltonian(GradientKernel[HamiltonianState]):
    """`centre` and `axis` are warmup's estimates of the mean and the widest whitened axis."""

    leapfrogs: ArrayLike
    centre: Array | None = None
    axis: Array | None = None
    early_leapfrogs: ArrayLike | None = None  # a limit on the mean in the first 45% of a warmup
    fewest_leapfrogs: ArrayLike | None = None  # and one on how short warmup may make it
    max_leapfrogs: int = static()
    tune_length: bool = static()

    def step(self, key: Key, state: HamiltonianState) -> HamiltonianState:
        dynamics, here = self.dynamics(state.position), current_point(state, self.on)
        momentum, step_size, shortened = draw_momentum(key, here.x, self.scale)
        start = dynamics.at(here, momentum)
        end, state = self.integrate(key, state, dynamics, start, step_size)
        decision = accept_end(key, start, end)
        new = select(decision.accepted, end.point, here)
        kinetic = kinetic_after(decision, start, end)
        return moved_to(state, self.on, here, new, decision, decision.log_ratio, shortened, kinetic)

    def integrate(
        self,
        key: Key,
        state: StateT,
        dynamics: Integrator[PhaseT],
        start: PhaseT,
        step_size: Array,
        multiple: Array | int = 1,
    ) -> tuple[PhaseT, StateT]:
        """The end of a trajectory of some `multiple` of steps, and the state with its record."""
        count, at_rest = self.length(state, multiple), Excursion.none(start.point.x.dtype)
        end, excursion = self.followed(key, dynamics, (start, at_rest), step_size, count)
        return end, recorded(state, start.point.x, excursion, count)

    def length(self, state: KernelState, multiple: Array | int = 1) -> Array:
        """The leapfrog steps of the next trajectory."""
        mean, most = self.leapfrogs / multiple, self.max_leapfrogs // multiple
        return multiple * jittered(mean, most, state.clock)

    def followed(
        self,
        key: Key,
        dynamics: Integrator[PhaseT],
        start: tuple[PhaseT, Excursion],
        step_size: Array,
        count: Array,
    ) -> tuple[PhaseT, Excursion]:
        """A trajectory `count` steps further on."""

        def advance(index: Array, carry: tuple[PhaseT, Excursion]) -> tuple[PhaseT, Excursion]:
            before, excursion = carry
            after = dynamics.leapfrog(before, step_size, index + 1 == count)
            if self.axis is not None:
                momenta = before.momentum, dynamics.half_step(before, step_size), after.momentum
                excursion = excursion.after(self.axis, momenta, step_size)
            return after, excursion

        return loop_for(count, advance, start, key)

    def start(self, position: Position) -> HamiltonianState:
        state = super().start(position)
        origin = state.move.displacement
        return HamiltonianState(
            **vars(state),
            origin=origin,
            excursion=Excursion.none(origin.dtype),
            clock=Clock.start(),
        )

    def refresh(self, state: HamiltonianState, position: Position) -> GradientState:
        return super().refresh(state, position).replace(clock=state.clock)

    def tunables(self, position: Position) -> Tree:
        tunables = super().tunables(position)
        if not self.tune_length:
            return tunables
        x = to_vector(take(position, self.on))
        limits = self.fewest_leapfrogs, self.max_leapfrogs, self.early_leapfrogs
        return tunables | length_tunables(x, self.leapfrogs, *limits, self.centre, self.axis)

    def signals(self, state: HamiltonianState) -> Tree:
        signals = super().signals(state)
        if not self.tune_length:
            return signals
        trajectory = state.origin, state.excursion, state.diverged, ~state.shortened
        return signals | length_signals(*trajectory, self.factor_of(state), self.centre, self.axis)


def hmc(
    logdensity: LogDensity,
    step_size: PyTree = 0.1,
    *,
    leapfrogs: float | None = None,
    max_leapfrogs: int = 512,
    covariance: ArrayLike | None = None,
    metric: str = "auto",
    target_acceptance: float = 0.8,
    rescue: bool = True,
    on: On = None,
) -> Kernel:
    """Hamiltonian Monte Carlo (Duane et al. 1987; Neal 2011), with equal work for all chains.

    A step draws a standard normal momentum p, follows the Hamiltonian H = −log π(x) + ½·|p|² by
    leapfrog steps with the inverse mass matrix L·Lᵀ, and accepts the end with probability
    min(1, exp(−ΔH)). In one step of fifteen a chain shortens its step size at random, which frees
    it if it is stranded where the curvature is high.

    Args:
        logdensity: differentiable in the moving entries. For bounds, use `jaxmc.constrained`.
        step_size: of the integrator: one number, or shaped like the entries that move.
        leapfrogs: the mean number of leapfrog steps, which is jittered by ±50%. By default
            warmup learns it, starting from 4.
        max_leapfrogs: the most leapfrog steps in a trajectory.
        covariance: the metric, or inverse mass matrix, over the moving numbers in
            `jax.tree.leaves` order.
        metric: what warmup learns of it, from moves and gradients together: `"diagonal"`,
            `"dense"`, `"low_rank"` (diagonal, with 16 directions scaled on their own), nothing
            (`"fixed"`), or `"auto"`, which is dense up to 128 dimensions and diagonal beyond.
        target_acceptance: what warmup aims for. Raise it if trajectories diverge.
        rescue: whether warmup may restart, from other chains, those that it finds stranded at a
            negligible density. The summary says how many.
        on: the entries of a dict position to move; by default all.

    Returns:
        A kernel whose `scale` is the step size and whose `factor` is L. Its state has the fields
        `position`, `logdensity`, `gradient`, `accepted`, `acceptance`, `diverged`, `leapfrogs` and
        `energy`.

    >>> import jax, jaxmc
    >>> kernel = jaxmc.hmc(lambda x: -0.5 * x**2)
    >>> bool(kernel(jax.random.key(0), kernel.init(1.0)).diverged)
    False
    """
    return Hamiltonian(
        **length_settings(leapfrogs, max_leapfrogs),
        **gradient_settings(
            logdensity, step_size, covariance, metric, target_acceptance, rescue, on
        ),
    )
