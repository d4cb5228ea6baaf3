"""Hamiltonian Monte Carlo (Duane, Kennedy, Pendleton and Roweth 1987), and Langevin steps.

All chains take the same jittered number of leapfrog steps. Its mean is tuned by the ChEES
criterion of Hoffman, Radul and Sountsov (2021): with w the whitened distance from the mean, a
trajectory is worth c = (|w′|² − |w|²)²/4, the change that it makes in the second moment.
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

# Lengthen trajectories while d log c / d log length is above this. At 0 that maximises c for each
# trajectory, and at 1 for each gradient; a trajectory also has a fixed cost, so we aim between.
_ELASTICITY = 0.5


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
    """The last trajectory went from `origin` to `end`, where it had `momentum`."""

    origin: Array
    end: Array
    momentum: Array
    clock: Clock


class Hamiltonian(Langevin):
    """`centre` and `worth` are warmup's running means of the position and of the criterion."""

    leapfrogs: Any
    centre: Any = 0.0
    worth: Any = 1.0
    max_leapfrogs: int = static()
    tune_length: bool = static()

    def start(self, position: Position) -> HamiltonianState:
        base = super().start(position)
        still = base.move.displacement
        return HamiltonianState(
            **vars(base), origin=still, end=still, momentum=still, clock=Clock.start()
        )

    def refresh(self, state: HamiltonianState, position: Position) -> HamiltonianState:
        return self.start(position).replace(clock=state.clock)

    def integrate(self, key: Array, state: Any, here: Point, momentum: Array, size: Array) -> Any:
        # From half the mean to one and a half times it, rounded up or down at random.
        count = jnp.floor(
            self.leapfrogs * (0.5 + state.clock.spread()) + state.clock.spread(other=True)
        )
        count = jnp.clip(count, 1, self.max_leapfrogs).astype(np.int32)
        there, momentum = loop_for(
            count, lambda _, now: self.leapfrog(state.position, *now, size), (here, momentum), key
        )
        learned = {"origin": here.x, "end": there.x, "momentum": momentum, "leapfrogs": count}
        return there, momentum, state.replace(**learned, clock=state.clock.tick())

    def tunables(self, position: Position) -> Tree:
        dials = super().tunables(position)
        if not self.tune_length:
            return dials
        x = to_vector(take(position, self.on))
        length = jnp.asarray(self.leapfrogs, x.dtype)
        return {
            **dials,
            "leapfrogs": Scale(
                value=length, target=0 * length, floor=1.0, ceiling=self.max_leapfrogs / 1.5
            ),
            "centre": Average(value=jnp.zeros_like(x) + jnp.asarray(self.centre, x.dtype)),
            "worth": Average(value=jnp.asarray(self.worth, x.dtype)),
        }

    def _whitened(self, x: Array) -> Array:
        if not self.dense:
            return (x - self.centre) / self.factor_for(x)
        inverse = solve_triangular(self.factor_for(x), jnp.eye(len(x), dtype=x.dtype), lower=True)
        return times(inverse, x - self.centre)

    def signals(self, state: Any) -> Tree:
        signals = super().signals(state)
        if not self.tune_length:
            return signals
        start, end = self._whitened(state.origin), self._whitened(state.end)
        change = jnp.sum(end**2) - jnp.sum(start**2)
        worth = change**2 / 4
        slope = change * jnp.sum(end * state.momentum) * self.scale * state.leapfrogs
        counts = ~state.cautious & ~state.diverged
        # Chains far out in a tail must decide neither the length nor the centre.
        weight = jnp.where(counts, state.acceptance / (1 + worth / (20 * self.worth)), 0)
        pull = jnp.clip((slope - _ELASTICITY * worth) * weight / self.worth, -20, 20)
        nearness = 1 / (1 + jnp.sum(start**2) / (25 * len(start)))
        return {
            **signals,
            "leapfrogs": Mean(0.15 * pull, counts),
            "centre": Mean(nearness * state.origin, nearness),
            "worth": Mean(weight * worth + 1e-20, counts),
        }


def mala(
    logdensity: Callable[[Position], Any],
    step_size: Any = 0.1,
    *,
    covariance: Any = None,
    metric: str = "auto",
    target_acceptance: float = 0.574,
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
        **gradient_settings(logdensity, step_size, covariance, metric, target_acceptance, on)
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
        **gradient_settings(logdensity, step_size, covariance, metric, target_acceptance, on),
        leapfrogs=check_scalar("leapfrogs", mean),
        max_leapfrogs=limit,
        tune_length=leapfrogs is None,
    )
