"""Hamiltonian dynamics and the leapfrog integrator (Neal 2011, *MCMC using Hamiltonian dynamics*).

With the inverse mass matrix L·Lᵀ, the momentum is kept as p = Lᵀ·(the usual momentum), which is
standard normal. The Hamiltonian is then H(x, p) = −log π(x) + ½·|p|², and the motion is

    dx/dt = L·p,    dp/dt = Lᵀ·∇log π(x).
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxmc.core.accept import Decision, accept
from jaxmc.core.factors import Diagonal, Factor
from jaxmc.core.types import Key

# An energy error this large means that the integrator has left the true trajectory for good.
DIVERGENCE = 1000.0


class Point(NamedTuple):
    """A position as one vector, with its log density and gradient."""

    x: Array
    logdensity: Array
    gradient: Array


class Phase(Protocol):
    @property
    def point(self) -> Point: ...

    @property
    def momentum(self) -> Array: ...


PhaseT = TypeVar("PhaseT", bound=Phase)


class Integrator(Protocol[PhaseT]):
    """What a trajectory needs of its dynamics, be they Hamiltonian or isokinetic."""

    def half_step(self, z: PhaseT, step_size: Array) -> Array: ...

    def leapfrog(self, z: PhaseT, step_size: Array, is_end: Array | bool) -> PhaseT: ...


class PhasePoint(NamedTuple):
    """A point with a momentum. `force` caches Lᵀ·gradient where that costs a matrix product."""

    point: Point
    momentum: Array
    force: Array | None


def kinetic_energy(momentum: Array) -> Array:
    return 0.5 * jnp.sum(momentum**2)


def log_weight(start: PhasePoint, end: PhasePoint) -> Array:
    """H(start) − H(end), which is minus the energy error."""
    kinetic = kinetic_energy(start.momentum) - kinetic_energy(end.momentum)
    return end.point.logdensity - start.point.logdensity + kinetic


def accept_end(key: Key, start: PhasePoint, end: PhasePoint) -> Decision:
    """Accept the end of a trajectory with probability min(1, exp(H(start) − H(end)))."""
    kinetic = kinetic_energy(start.momentum) - kinetic_energy(end.momentum)
    return accept(key, start.point.logdensity, end.point.logdensity, kinetic)


def kinetic_after(decision: Decision, start: PhasePoint, end: PhasePoint) -> Array:
    """The kinetic energy at whichever of the two the chain is left."""
    return jnp.where(
        decision.accepted, kinetic_energy(end.momentum), kinetic_energy(start.momentum)
    )


def diverges(log_weight: Array) -> Array:
    return ~((log_weight > -DIVERGENCE) & (log_weight < jnp.inf))


class Dynamics(NamedTuple):
    """A target and a metric. `evaluate(x, is_end=True)` is the `Point` at a vector; unless that
    ends a trajectory, its log density may be left out."""

    evaluate: Callable[..., Point]
    factor: Factor

    def at(self, point: Point, momentum: Array) -> PhasePoint:
        cheap = isinstance(self.factor, Diagonal)
        force = None if cheap else self.factor.whiten_gradient(point.gradient)
        return PhasePoint(point, momentum, force)

    def force(self, z: PhasePoint) -> Array:
        return self.factor.whiten_gradient(z.point.gradient) if z.force is None else z.force

    def half_step(self, z: PhasePoint, step_size: Array) -> Array:
        """The momentum after half a step."""
        return z.momentum + step_size / 2 * self.force(z)

    def leapfrog(self, z: PhasePoint, step_size: Array, is_end: Array | bool = True) -> PhasePoint:
        momentum = self.half_step(z, step_size)
        x = z.point.x + step_size * self.factor.apply(momentum)
        z = self.at(self.evaluate(x, is_end), momentum)
        return z._replace(momentum=self.half_step(z, step_size))
