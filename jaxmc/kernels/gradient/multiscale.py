"""Hamiltonian Monte Carlo whose steps follow the local scale, so that it enters a funnel's neck.

A step draws a log scale u from q(u | x), which is centred on minus the log of the highest frequency
at x. It multiplies coordinate i of the metric by exp(βᵢ·u), follows a trajectory to y, and accepts
with probability min(1, exp(−ΔH)·q(u | y) / q(u | x)). That leaves π(x)·q(u | x) invariant for any
β: it is Gibbs self-tuning (Bou-Rabee, Carpenter and Marsden 2024).

With every βᵢ = 1, only the step size changes, and in the neck the parameter that sets the scale
would crawl with the rest. So warmup regresses each log |∂ᵢ log π| on the log frequency, and leaves
the coordinates that do not stiffen with it at βᵢ = 0. The same number of leapfrog steps then
serves at any depth, and no chain waits for another.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc.backend.pytree import select
from jaxmc.core.accept import Decision, accept
from jaxmc.core.factors import Factor
from jaxmc.core.kernel import Kernel, Tree
from jaxmc.core.loops import loop_for
from jaxmc.core.position import On, take, to_vector
from jaxmc.core.tunables import Average, Mean, Move
from jaxmc.core.types import Key, LogDensity, PerCoordinate, Position
from jaxmc.kernels.gradient.base import current_point, draw_momentum, gradient_settings, moved_to
from jaxmc.kernels.gradient.dynamics import (
    Dynamics,
    PhasePoint,
    Point,
    kinetic_after,
    kinetic_energy,
    log_weight,
)
from jaxmc.kernels.gradient.hmc import Hamiltonian, HamiltonianState, recorded
from jaxmc.kernels.gradient.length import Excursion, length_settings

# exp(u) has a Weibull law of this shape. A narrower law rejects moves to another depth.
_SHAPE = 1.5

# How much longer than the metric's own a step may be, where the target is wide.
_WIDEST = 20.0

# How far away the gradient is taken to measure the curvature, in local standard deviations.
_PROBE = 0.3

# The weight of a fixed direction beside the gradient's in that measurement.
_OFF_GRADIENT = 0.3

# A larger gap from the usual log frequency may come from a new metric, and not from a funnel.
_DEEPEST = 2.0

# Leapfrog is unstable beyond this step size, at a frequency of 1.
_STABLE = 2.0

# β rises from 0 to 1 between these slopes. Several funnels share the slope, and 1 is always safe.
_SLOPES = 0.1, 0.35

# While the log frequency varies less than this, every slope is taken to be about 1.
_LEAST_VARIANCE = 0.03

_TWO_PROBES = 2


def _rescaled(dynamics: Dynamics, multipliers: Array) -> Dynamics:
    return dynamics._replace(factor=dynamics.factor.rescaled(multipliers))


def _length(vector: Array) -> Array:
    """The norm, even if its square overflows, as it can before a metric is learned."""
    largest = jnp.max(jnp.abs(vector))
    return largest * jnp.linalg.norm(vector / jnp.where(largest > 0, largest, 1))


def log_frequency(dynamics: Dynamics, point: Point, exponents: Array) -> Array:
    """About the log of the highest frequency of the dynamics at `point`.

    The gradient lies mostly along the stiffest directions, so one round of power iteration on the
    Hessian is enough; a finite difference needs no second derivative. The coordinates that follow
    the scale are widened first, so that they stay the stiffest in a funnel's mouth too.
    """
    factor = dynamics.factor.rescaled(_WIDEST**exponents)
    force = factor.whiten_gradient(point.gradient)
    strength = _length(force) / len(force) ** 0.5
    # At a mode the gradient misses the stiff directions, and a chain could never leave it.
    signs = np.sign(np.cos(np.arange(len(force)) ** 2)).astype(force.dtype)
    direction = jnp.where(strength > 0, force / strength, 0) + _OFF_GRADIENT * signs
    distance = _PROBE / jnp.maximum(strength, 1)
    step = direction * (distance / jnp.linalg.norm(direction))
    change = dynamics.evaluate(point.x + factor.apply(step)).gradient - point.gradient
    frequency = jnp.sqrt(_length(factor.whiten_gradient(change)) / distance)
    # A steep slope with no curvature is no reason for long steps.
    least = jnp.clip(jnp.nan_to_num(strength) / 2, 1, _WIDEST)
    frequency = jnp.where(jnp.isfinite(frequency), jnp.maximum(frequency, least), _WIDEST)
    return jnp.log(frequency / _WIDEST)


def log_scale_density(log_scale: Array, log_frequency: Array) -> Array:
    """log q(u | x)."""
    power = _SHAPE * (log_scale + log_frequency)
    return power - jnp.exp(power)


class LocalScale(NamedTuple):
    """The log frequency before and after a step, and H(start) − H(end) of its trajectory."""

    before: Array
    after: Array
    log_weight: Array


class _Trajectory(NamedTuple):
    """As far as it has gone, with the log frequency at its start and where it was last probed."""

    end: PhasePoint
    excursion: Excursion
    before: Array
    latest: Array


class MultiscaleState(HamiltonianState):
    local: LocalScale


class MultiscaleHamiltonian(Hamiltonian):
    """Warmup's regression is in `frequencies`, the mean and variance of the log frequency, and in
    `gradients`, the mean of each log |gradient| and its covariance with the log frequency."""

    frequencies: Array | None = None
    gradients: Array | None = None

    for_funnels: ClassVar[str] = "a longer warmup, or its non-centred form"

    def step(self, key: Key, state: MultiscaleState) -> MultiscaleState:  # type: ignore[override]
        dynamics, here = self.dynamics(state.position), current_point(state, self.on)
        noise, step_size, shortened = draw_momentum(key, here.x, self.scale, spare=2)
        momentum, exponential = noise[:-2], (noise[-2] ** 2 + noise[-1] ** 2) / 2
        exponents, count = self.exponents(dynamics.factor, here.x), self.length(state)
        drawn, zero = jnp.log(exponential) / _SHAPE, jnp.zeros_like(exponential)

        def probe_and_follow(index: Array, carry: _Trajectory) -> _Trajectory:
            latest = log_frequency(dynamics, carry.end.point, exponents)
            before = jnp.where(index == 0, latest, carry.before)
            local = _rescaled(dynamics, jnp.exp(exponents * (drawn - before)))
            z, steps = local.at(carry.end.point, carry.end.momentum), count * (index == 0)
            z, excursion = self.followed(key, local, (z, carry.excursion), step_size, steps)
            return _Trajectory(z._replace(force=None), excursion, before, latest)

        # The second round only probes the end. As a loop, the two share their compiled code.
        start = PhasePoint(here, momentum, None)
        at_start = _Trajectory(start, Excursion.none(zero.dtype), zero, zero)
        end, excursion, before, after = loop_for(_TWO_PROBES, probe_and_follow, at_start, key)
        state, log_scale = recorded(state, here.x, excursion, count), drawn - before

        correction = kinetic_energy(momentum) - kinetic_energy(end.momentum)
        correction += self.scale_correction(log_scale, before, after)
        decision = accept(key, here.logdensity, end.point.logdensity, correction)
        new, weight = select(decision.accepted, end.point, here), log_weight(start, end)
        # A long step is expected to fail now and then. Only one under the median shows a fault.
        judged = jnp.where(exponential < jnp.log(2), weight, 0)
        kinetic = kinetic_after(decision, start, end)
        return moved_to(state, self.on, here, new, decision, judged, shortened, kinetic).replace(
            leapfrogs=state.leapfrogs + _TWO_PROBES,
            local=LocalScale(
                before, jnp.where(decision.accepted, after, before), weight.astype(before.dtype)
            ),
        )

    def scale_correction(self, log_scale: Array, before: Array, after: Array) -> Array:
        return log_scale_density(log_scale, after) - log_scale_density(log_scale, before)

    def _regression(self, x: Array) -> tuple[Array, Array]:
        if self.frequencies is None or self.gradients is None:
            return jnp.zeros(2, x.dtype), jnp.zeros((2, len(x)), x.dtype)
        return jnp.asarray(self.frequencies, x.dtype), jnp.asarray(self.gradients, x.dtype)

    def exponents(self, factor: Factor, x: Array) -> Array:
        """β, for a position like `x`. A coordinate that the metric ties to others must keep in step
        with them, or its moves would leave their ridge."""
        (_, variance), (_, covariances) = self._regression(x)
        slopes = (covariances + _LEAST_VARIANCE) / (variance + _LEAST_VARIANCE)
        tied = (1 - 1 / factor.variance_inflations()) ** 2
        return jnp.clip((slopes - _SLOPES[0]) / (_SLOPES[1] - _SLOPES[0]), tied, 1)

    def start(self, position: Position) -> MultiscaleState:
        state = super().start(position)
        zero = jnp.zeros((), state.origin.dtype)
        return MultiscaleState(**vars(state), local=LocalScale(zero, zero, zero))

    def tunables(self, position: Position) -> Tree:
        tunables = super().tunables(position)
        frequencies, gradients = self._regression(to_vector(take(position, self.on)))
        return tunables | {
            "scale": tunables["scale"].replace(ceiling=_STABLE),
            "frequencies": Average(value=frequencies),
            "gradients": Average(value=gradients),
        }

    def signals(self, state: MultiscaleState) -> Tree:  # type: ignore[override]
        gradient, (before, after, weight) = to_vector(state.gradient), state.local
        (usual, _), (usual_gradients, _) = self._regression(gradient)
        # The metric learns from moves as they would have been at the usual depth.
        gap = jnp.clip((before + after) / 2 - usual, -_DEEPEST, _DEEPEST)
        widening = jnp.exp(self.exponents(self.factor_of(state), gradient) * gap)
        displacement, change = jnp.asarray(state.move[0]), jnp.asarray(state.move[1])
        move = Move(displacement * widening, change / widening)
        # Only the energy error says whether the step size is right.
        decision = Decision(state.accepted, jnp.where(weight < jnp.inf, weight, jnp.nan))
        logs, depth = jnp.log(jnp.abs(gradient)), after - usual
        return super().signals(state.replace(move=move, decision=decision)) | {
            "frequencies": Mean(jnp.stack([after, depth**2])),
            "gradients": Mean(jnp.stack([logs, depth * (logs - usual_gradients)])),
        }


def multiscale_hmc(
    logdensity: LogDensity,
    step_size: PerCoordinate = 0.5,
    *,
    leapfrogs: float | None = None,
    max_leapfrogs: int = 512,
    covariance: ArrayLike | None = None,
    metric: str = "auto",
    target_acceptance: float = 0.75,
    rescue: bool = True,
    on: On = None,
) -> Kernel:
    """Hamiltonian Monte Carlo for funnels, and other targets whose scale varies with position.

    Each trajectory has its own step size, drawn around the reciprocal of the highest frequency at
    its start, and the accept step corrects for that choice (Gibbs self-tuning: Bou-Rabee, Carpenter
    and Marsden 2024). Warmup learns which coordinates narrow together, and the others keep their
    full step. Every chain takes the same number of gradients, two more than under `hmc`.

    Args:
        step_size: where the highest frequency is 1. The others are those of `hmc`.

    Returns:
        A kernel like that of `hmc`. `state.leapfrogs` counts all gradients, and `state.diverged`
        only the divergences of trajectories whose step was under its local median.

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> def funnel(x):
    ...     return -x[0] ** 2 / 18 - 0.5 * x[1] ** 2 * jnp.exp(-x[0]) - 0.5 * x[0]
    >>> kernel = jaxmc.multiscale_hmc(funnel)
    >>> bool(kernel(jax.random.key(0), kernel.init(jnp.array([-12.0, 0.002]))).diverged)
    False
    """
    return MultiscaleHamiltonian(
        **length_settings(leapfrogs, max_leapfrogs),
        **gradient_settings(
            logdensity, step_size, covariance, metric, target_acceptance, rescue, on
        ),
    )
