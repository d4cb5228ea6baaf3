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
    energy, which is minus the log Jacobian of the turns.

    The force has the length `strength`, and makes an angle with u that has this `cosine`. A turn
    updates that by formula, since in many dimensions a sum is the slowest part of a step.

    The next step turns for the share `early` of its time before it moves, and for the rest after.
    The step after that mirrors it, so unless the share is ½ only pairs of steps are reversible.
    """

    point: Point
    momentum: Array
    spare: Array
    kinetic: Array
    force: Array
    strength: Array
    cosine: Array
    early: Array


class Isokinetic(NamedTuple):
    """A target and a metric, as in `Dynamics`."""

    evaluate: Callable[..., Point]
    factor: Factor

    def _moved(
        self, point: Point, momentum: Array, spare: Array, kinetic: Array, early: Array
    ) -> IsokineticPoint:
        force = self.factor.whiten_gradient(point.gradient)
        strength = jnp.linalg.norm(force)
        lengths = jnp.where(strength > 0, strength, 1) * (len(force) + 1) ** 0.5
        cosine = jnp.clip(jnp.sum(force * momentum) / lengths, -1, 1)
        return IsokineticPoint(point, momentum, spare, kinetic, force, strength, cosine, early)

    def at(
        self, point: Point, momentum: Array, spare: Array, early: Array | float = 0.5
    ) -> IsokineticPoint:
        """Standard normal `momentum` and `spare` give a uniform direction."""
        stretch = jnp.sqrt((len(momentum) + 1) / (jnp.sum(momentum**2) + spare**2))
        kinetic, early = jnp.zeros_like(spare), jnp.asarray(early, spare.dtype)
        return self._moved(point, stretch * momentum, stretch * spare, kinetic, early)

    def turned(self, z: IsokineticPoint, time: Array) -> IsokineticPoint:
        """The exact motion of the velocity under a constant force.

        With e = f/|f|, c = e·u and δ = time·√D·|f|/(D − 1), it goes to
        (u + (sinh δ + c·(cosh δ − 1))·e) / (cosh δ + c·sinh δ), here written in e^−δ.
        """
        size = len(z.momentum)
        speed = (size + 1) ** 0.5
        delta = time * z.strength * (speed / size)
        rest = -jnp.expm1(-delta)  # 1 − e^−δ
        less = (1 - z.cosine) * rest * (1 - rest / 2)  # than 1, for the divisor times e^−δ
        kept, pull = (1 - rest) / (1 - less), rest * (1 - (1 - z.cosine) * rest / 2) / (1 - less)
        of_force = speed * pull / jnp.where(z.strength > 0, z.strength, 1)
        cosine = jnp.clip(kept * z.cosine + pull, -1, 1)
        kinetic = z.kinetic + size * (delta + jnp.log1p(-less))
        momentum = kept * z.momentum + of_force * z.force
        return z._replace(momentum=momentum, spare=kept * z.spare, kinetic=kinetic, cosine=cosine)

    def half_step(self, z: IsokineticPoint, step_size: Array) -> Array:
        """The momentum with which the next step moves."""
        return self.turned(z, z.early * step_size).momentum

    def leapfrog(
        self, z: IsokineticPoint, step_size: Array, is_end: Array | bool = True
    ) -> IsokineticPoint:
        z, late = self.turned(z, z.early * step_size), 1 - z.early
        point = self.evaluate(z.point.x + step_size * self.factor.apply(z.momentum), is_end)
        return self.turned(
            self._moved(point, z.momentum, z.spare, z.kinetic, late), late * step_size
        )
