"""Hamiltonian Monte Carlo (Duane, Kennedy, Pendleton and Roweth 1987), and Langevin steps.

All chains take the same jittered number of leapfrog steps, whose mean is learned across chains.
ChEES (Hoffman, Radul and Sountsov 2021) and SNAPER (Sountsov and Hoffman 2021) climb a criterion
that peaks near a quarter of the slowest oscillation. Its gradient is unbounded and oscillates, so a
few distant chains can drive the length to its limit. We aim at the same place by counting: along
the target's widest axis, the momentum changes sign within a phase φ with probability φ/π. That
signal is bounded and rises steadily with the length.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc.core.accept import accept
from jaxmc.core.checks import check_count, check_scalar, check_values
from jaxmc.core.clock import Clock
from jaxmc.core.dials import Average, Mean, Scale
from jaxmc.core.kernel import Kernel, Tree
from jaxmc.core.loops import loop_for
from jaxmc.core.position import On, Position, take, to_vector
from jaxmc.core.pytree import select, static
from jaxmc.kernels.gradient.dynamics import (
    DIVERGENCE,
    GradientKernel,
    GradientState,
    Point,
    gradient_settings,
    kinetic,
)
from jaxmc.kernels.metric import times

# The share of trajectories that should turn. Just past ½, successive draws are anticorrelated,
# which helps means and costs variances little.
_TURNING = 0.6


class Langevin(GradientKernel):
    def integrate(self, key: Array, state: Any, here: Point, momentum: Array, size: Array) -> Any:
        """The end of the trajectory, its momentum, and the state with whatever was learned."""
        return *self.leapfrog(state.position, here, momentum, size), state.replace(
            leapfrogs=state.leapfrogs * 0 + 1
        )

    def step(self, key: Array, state: Any) -> Any:
        here, momentum, size, cautious = self.launch(key, state)
        there, last, state = self.integrate(key, state, here, momentum, size)
        decision = accept(key, here.logdensity, there.logdensity, kinetic(momentum) - kinetic(last))
        diverged = ~(decision.log_ratio > -DIVERGENCE)
        new = select(decision.accepted, there, here)
        return self.land(state, here, new, decision, diverged=diverged, cautious=cautious)


class HamiltonianState(GradientState):
    """The last trajectory set out from `origin`, and `turned` along the widest axis or did not."""

    origin: Array
    turned: Array
    clock: Clock


class Hamiltonian(Langevin):
    """`centre` and `axis` are warmup's estimates of the mean and, whitened, the widest direction."""

    leapfrogs: Any
    centre: Any = None
    axis: Any = None
    max_leapfrogs: int = static()
    tune_length: bool = static()

    def start(self, position: Position) -> HamiltonianState:
        base = super().start(position)
        return HamiltonianState(
            **vars(base), origin=base.move.displacement, turned=base.diverged, clock=Clock.start()
        )

    def refresh(self, state: HamiltonianState, position: Position) -> HamiltonianState:
        return self.start(position).replace(clock=state.clock)

    def integrate(self, key: Array, state: Any, here: Point, momentum: Array, size: Array) -> Any:
        # From half the mean to one and a half times it, rounded up or down at random.
        count = jnp.floor(
            self.leapfrogs * (0.5 + state.clock.spread()) + state.clock.spread(other=True)
        )
        count = jnp.clip(count, 1, self.max_leapfrogs).astype(np.int32)

        def heading(momentum: Array) -> Any:
            return self.axis is not None and jnp.sum(self.axis * momentum) > 0

        def leap(_: Array, now: Any) -> Any:
            point, later = self.leapfrog(state.position, now[0], now[1], size)
            return point, later, now[2] | (heading(later) != heading(momentum))

        there, last, turned = loop_for(count, leap, (here, momentum, jnp.asarray(False)), key)
        return (
            there,
            last,
            state.replace(origin=here.x, turned=turned, leapfrogs=count, clock=state.clock.tick()),
        )

    def tunables(self, position: Position) -> Tree:
        dials = super().tunables(position)
        if not self.tune_length:
            return dials
        x = to_vector(take(position, self.on))
        length, straight = (jnp.asarray(value, x.dtype) for value in (self.leapfrogs, 1 - _TURNING))
        axis = np.cos(np.arange(len(x))) if self.axis is None else self.axis
        return {
            **dials,
            "leapfrogs": Scale(
                value=length, target=straight, floor=1.0, ceiling=self.max_leapfrogs / 1.5
            ),
            "centre": Average(
                value=x if self.centre is None else jnp.asarray(self.centre, x.dtype)
            ),
            "axis": Average(value=jnp.asarray(axis, x.dtype)),
        }

    def signals(self, state: Any) -> Tree:
        signals = super().signals(state)
        if not self.tune_length:
            return signals
        offset = state.origin
        projection = jnp.zeros((), offset.dtype)
        if self.axis is not None:
            offset, factor = offset - self.centre, self.factor_for(offset)
            if self.dense:
                offset = times(
                    solve_triangular(factor, jnp.eye(len(offset), dtype=offset.dtype), lower=True),
                    offset,
                )
            else:
                offset /= factor
            projection = jnp.sum(offset * self.axis) / jnp.linalg.norm(self.axis)
        distance = jnp.sum(offset**2) / len(offset)
        # Chains far out in a tail must move neither the centre nor the axis.
        nearness = 1 / (1 + distance / 25)
        return {
            **signals,
            "leapfrogs": Mean(~state.cautious & ~state.turned & ~state.diverged, ~state.cautious),
            "centre": Mean(nearness * state.origin, nearness),
            # One round of power iteration on the covariance.
            "axis": Mean(nearness * projection * offset, nearness * projection**2),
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
