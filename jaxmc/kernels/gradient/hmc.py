"""Hamiltonian Monte Carlo (Duane, Kennedy, Pendleton and Roweth 1987), and Langevin steps.

All chains take the same jittered number of leapfrog steps, whose mean is learned across chains.
ChEES (Hoffman, Radul and Sountsov 2021) and SNAPER (Sountsov and Hoffman 2021) climb a criterion
that peaks near a quarter of the slowest oscillation. Its gradient is unbounded and oscillates, so a
few distant chains can drive the length to its limit. We aim at the same place by counting: along
the target's widest axis, a trajectory of phase φ crosses the mean with probability φ/π. That signal
is bounded and rises steadily with the length.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc.backend.fusing import together
from jaxmc.backend.pytree import select, static
from jaxmc.core.accept import accept
from jaxmc.core.checks import check_count, check_scalar, check_values
from jaxmc.core.clock import Clock
from jaxmc.core.kernel import Kernel, Tree
from jaxmc.core.loops import loop_for
from jaxmc.core.position import On, Position, take, to_vector
from jaxmc.core.tunables import Average, Mean, Scale
from jaxmc.kernels.gradient.dynamics import (
    GradientKernel,
    GradientState,
    Point,
    gradient_settings,
    kinetic,
)
from jaxmc.kernels.metric import times

# The share of trajectories that should cross. Just past ½, successive draws are anticorrelated,
# which helps means and costs variances little.
_CROSSING = 0.6

# One that has reversed this often is long enough anyway: the mean may lie between two modes.
_MOST_REVERSALS = 3


class Langevin(GradientKernel):
    def integrate(self, key: Array, state: Any, here: Point, momentum: Array, size: Array) -> Any:
        """The end of the trajectory, its momentum, and the state with whatever was learned."""
        there, last = self.leapfrog(state.position, here, momentum, size)
        return there, last, state.replace(leapfrogs=jnp.ones_like(state.leapfrogs))

    def step(self, key: Array, state: Any) -> Any:
        here, momentum, size, cautious = self.launch(key, state)
        there, last, state = self.integrate(key, state, here, momentum, size)
        decision = accept(key, here.logdensity, there.logdensity, kinetic(momentum) - kinetic(last))
        new = select(decision.accepted, there, here)
        return self.land(state, here, new, decision, decision.log_ratio, cautious)


class Excursion(NamedTuple):
    """A trajectory along the widest axis, from its start: where it is, and where it has been."""

    offset: Array
    lowest: Array
    highest: Array
    reversals: Array

    def after(self, before: Array, during: Array, after: Array, size: Array) -> "Excursion":
        """One leapfrog step on, given the momentum along the axis at three times."""
        offset = self.offset + size * during
        lowest, highest = jnp.minimum(self.lowest, offset), jnp.maximum(self.highest, offset)
        return Excursion(offset, lowest, highest, self.reversals + (before * after < 0))


class HamiltonianState(GradientState):
    """The last trajectory set out from `origin`, and made an `excursion`."""

    origin: Array
    excursion: Excursion
    clock: Clock


class Hamiltonian(Langevin):
    """`centre` and `axis` are warmup's estimates of the mean and the widest whitened axis."""

    leapfrogs: Any
    centre: Any = None
    axis: Any = None
    max_leapfrogs: int = static()
    tune_length: bool = static()

    def start(self, position: Position) -> HamiltonianState:
        base = super().start(position)
        still = base.move.displacement
        nowhere = Excursion(*[jnp.zeros((), still.dtype)] * 4)
        return HamiltonianState(**vars(base), origin=still, excursion=nowhere, clock=Clock.start())

    def refresh(self, state: HamiltonianState, position: Position) -> HamiltonianState:
        return super().refresh(state, position).replace(clock=state.clock)

    def integrate(self, key: Array, state: Any, here: Point, momentum: Array, size: Array) -> Any:
        # From half the mean to one and a half times it, rounded up or down at random.
        count = jnp.floor(
            self.leapfrogs * (0.5 + state.clock.spread()) + state.clock.spread(other=True)
        )
        count = jnp.clip(count, 1, self.max_leapfrogs).astype(np.int32)

        def leap(_: Array, now: Any) -> Any:
            point, before, excursion = now
            there, after = self.leapfrog(state.position, point, before, size)
            if self.axis is not None:
                during = self.kicked(state.position, point, before, size)
                along = (jnp.sum(self.axis * each) for each in (before, during, after))
                excursion = together(excursion.after(*along, size))
            return there, after, excursion

        nowhere = jax.tree.map(jnp.zeros_like, state.excursion)
        there, last, excursion = loop_for(count, leap, (here, momentum, nowhere), key)
        learned = {"origin": here.x, "excursion": excursion, "leapfrogs": count}
        return there, last, state.replace(**learned, clock=state.clock.tick())

    def tunables(self, position: Position) -> Tree:
        dials = super().tunables(position)
        if not self.tune_length:
            return dials
        x = to_vector(take(position, self.on))
        length, short = (jnp.asarray(value, x.dtype) for value in (self.leapfrogs, 1 - _CROSSING))
        axis = np.cos(np.arange(len(x))) if self.axis is None else self.axis
        return {
            **dials,
            "leapfrogs": Scale(
                value=length, target=short, floor=1.0, ceiling=self.max_leapfrogs / 1.5
            ),
            "centre": Average(
                value=x if self.centre is None else jnp.asarray(self.centre, x.dtype)
            ),
            "axis": Average(value=jnp.asarray(axis, x.dtype)),
        }

    def _whitened(self, x: Array) -> Array:
        offset, factor = x - (0 if self.centre is None else self.centre), self.factor_for(x)
        if not self.dense:
            return offset / factor
        return times(solve_triangular(factor, jnp.eye(len(x), dtype=x.dtype), lower=True), offset)

    def signals(self, state: Any) -> Tree:
        signals = super().signals(state)
        if not self.tune_length:
            return signals
        offset, excursion = self._whitened(state.origin), state.excursion
        axis = jnp.ones_like(offset) if self.axis is None else self.axis
        start = jnp.sum(offset * axis)
        crossed = (start + excursion.lowest < 0) & (start + excursion.highest > 0)
        enough = crossed | (excursion.reversals >= _MOST_REVERSALS) | state.diverged
        # Chains far out in a tail must move neither the centre nor the axis.
        nearness = 1 / (1 + jnp.mean(offset**2) / 25)
        along = start / jnp.linalg.norm(axis)
        return {
            **signals,
            "leapfrogs": Mean(~state.cautious & ~enough, ~state.cautious),
            "centre": Mean(nearness * state.origin, nearness),
            # One round of power iteration on the covariance.
            "axis": Mean(nearness * along * offset, nearness * along**2),
        }


def mala(
    logdensity: Callable[[Position], Any],
    step_size: Any = 0.1,
    *,
    covariance: Any = None,
    metric: str = "auto",
    target_acceptance: float = 0.574,
    rescue: bool = True,
    on: On = None,
) -> Kernel:
    """The Metropolis-adjusted Langevin algorithm (Roberts and Tweedie 1996): one leapfrog step.

    It proposes y = x + ε²/2·Σ∇log π(x) + ε·Σ^½·z, for the step size ε and the covariance Σ. The
    arguments are those of `hmc`.

    >>> import jax, jaxmc
    >>> kernel = jaxmc.mala(lambda x: -0.5 * x**2)
    >>> int(kernel(jax.random.key(0), kernel.init(1.0)).leapfrogs)
    1
    """
    return Langevin(
        **gradient_settings(
            logdensity, step_size, covariance, metric, target_acceptance, rescue, on
        )
    )


def hmc(
    logdensity: Callable[[Position], Any],
    step_size: Any = 0.1,
    *,
    leapfrogs: float | None = None,
    max_leapfrogs: int = 512,
    covariance: Any = None,
    metric: str = "auto",
    target_acceptance: float = 0.8,
    rescue: bool = True,
    on: On = None,
) -> Kernel:
    """Hamiltonian Monte Carlo for many chains, which all do equal work in every step.

    In one step of fifteen a chain shrinks its step size at random, which frees it if it is
    stranded where the curvature is high.

    Args:
        logdensity: differentiable in the moving entries. For bounds, use `jaxmc.constrained`.
        step_size: of the integrator: one number, or shaped like the entries that move.
        leapfrogs: the mean number of integrator steps, which is jittered by ±50%. By default
            warmup learns it, starting from 4.
        max_leapfrogs: the most integrator steps in a trajectory.
        covariance: the metric (the inverse mass matrix), over the moving numbers in
            `jax.tree.leaves` order.
        metric: what warmup learns of it, from moves and gradients together: `"diagonal"`,
            `"dense"`, nothing (`"fixed"`), or `"auto"`, which is dense up to 128 dimensions.
        target_acceptance: what warmup aims for. Raise it if trajectories diverge.
        rescue: whether warmup may restart, from other chains, those that it finds stranded at a
            negligible density. The summary says how many.
        on: the entries of a dict position to move; by default all.

    >>> import jax, jaxmc
    >>> kernel = jaxmc.hmc(lambda x: -0.5 * x**2)
    >>> bool(kernel(jax.random.key(0), kernel.init(1.0)).diverged)
    False
    """
    limit = check_count("max_leapfrogs", max_leapfrogs, 2, 2**20)
    mean = min(4, limit / 1.5) if leapfrogs is None else leapfrogs
    mean = check_values(
        "leapfrogs", mean, f"from 1 to max_leapfrogs={limit}", lambda n: (n >= 1) & (n <= limit)
    )
    return Hamiltonian(
        **gradient_settings(
            logdensity, step_size, covariance, metric, target_acceptance, rescue, on
        ),
        leapfrogs=check_scalar("leapfrogs", mean),
        max_leapfrogs=limit,
        tune_length=leapfrogs is None,
    )
