"""Isokinetic dynamics, whose speed is constant (Ver Steeg and Galstyan 2021; Robnik et al. 2023).

The velocity u is a unit vector in D dimensions, which the force f = Lᵀ·∇log π(x) can only turn:

    dx/dt = √D·L·u,    du/dt = √D·(I − u·uᵀ)·f / (D − 1).

So however steep the density is, a step has a bounded length. The factor √D gives time the unit that
it has in Hamiltonian dynamics. D is one more than the target's dimension: the spare direction feels
no force, and lets a velocity turn in one dimension too.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.core.factors import Factor
from jaxmc.kernels.gradient.dynamics import Point


class IsokineticPoint(NamedTuple):
    """`momentum` and `spare` together are √D·u. `kinetic` is the change so far in the kinetic
    energy, which is minus the log Jacobian of the turns."""

    point: Point
    momentum: Array
    spare: Array
    force: Array
    kinetic: Array


def _on_sphere(momentum: Array, spare: Array) -> tuple[Array, Array]:
    stretch = jnp.sqrt((len(momentum) + 1) / (jnp.sum(momentum**2) + spare**2))
    return stretch * momentum, stretch * spare


class Isokinetic(NamedTuple):
    """A target, as the function from a vector to its `Point`, and a metric."""

    evaluate: Callable[[Array], Point]
    factor: Factor

    def at(self, point: Point, momentum: Array, spare: Array) -> IsokineticPoint:
        """Standard normal `momentum` and `spare` give a uniform direction."""
        force = self.factor.whiten_gradient(point.gradient)
        return IsokineticPoint(point, *_on_sphere(momentum, spare), force, jnp.zeros_like(spare))

    def turned(self, z: IsokineticPoint, time: Array) -> IsokineticPoint:
        """The exact motion of the velocity under a constant force.

        With e = f/|f|, c = e·u and δ = time·√D·|f|/(D − 1), it goes to
        (u + (sinh δ + c·(cosh δ − 1))·e) / (cosh δ + c·sinh δ), here written in e^−δ.
        """
        size = len(z.momentum)
        speed, strength = (size + 1) ** 0.5, jnp.linalg.norm(z.force)
        direction = z.force / jnp.where(strength > 0, strength, 1)
        cosine = jnp.clip(jnp.sum(direction * z.momentum) / speed, -1, 1)
        delta = time * strength * (speed / size)
        rest = -jnp.expm1(-delta)  # 1 − e^−δ
        pull = speed * rest * (2 - (1 - cosine) * rest)
        momentum, spare = _on_sphere(
            2 * (1 - rest) * z.momentum + pull * direction, 2 * (1 - rest) * z.spare
        )
        kinetic = size * (delta + jnp.log1p(-(1 - cosine) * rest * (1 - rest / 2)))
        return z._replace(momentum=momentum, spare=spare, kinetic=z.kinetic + kinetic)

    def half_step(self, z: IsokineticPoint, step_size: Array) -> Array:
        """The momentum after half a step."""
        return self.turned(z, step_size / 2).momentum

    def leapfrog(self, z: IsokineticPoint, step_size: Array) -> IsokineticPoint:
        z = self.turned(z, step_size / 2)
        point = self.evaluate(z.point.x + step_size * self.factor.apply(z.momentum))
        force = self.factor.whiten_gradient(point.gradient)
        return self.turned(z._replace(point=point, force=force), step_size / 2)
