"""Climb from many starts by BFGS, inside a program, to find the modes and a first metric."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.pytree import select
from jaxmc.core.loops import loop_while
from jaxmc.core.types import Key

_FEWEST_STEPS, _STEPS_A_DIMENSION = 60, 3

# A climb is over when Newton's step has promised less than this many nats, a few times in a row.
_GAIN, _TIMES = 0.01, 3


class Climb(NamedTuple):
    """`covariance` estimates the inverse curvature, and the next step is a `share` of Newton's."""

    point: Array
    height: Array
    gradient: Array
    covariance: Array
    share: Array
    calm: Array

    @property
    def is_over(self) -> Array:
        return self.calm >= _TIMES


def _step(logdensity: Callable[[Array], Array], number: Array, now: Climb) -> Climb:
    """One evaluation, so that climbs keep in step. A rejected one still shows the curvature, and
    shortens the next (Nocedal and Wright 2006, section 6.1). The first is at the start itself."""
    newton = jnp.sum(now.covariance * now.gradient, axis=1)
    # Far from a mode the curvature says little, and a long step could overflow.
    step = newton * now.share / jnp.maximum(1, abs(newton).max() / (1 + abs(now.point).max()))
    height, gradient = jax.value_and_grad(logdensity)(now.point + step)
    is_finite = jnp.isfinite(height + jnp.sum(gradient))
    rises = is_finite & (height > now.height)
    change = now.gradient - gradient
    curvature, pulled = jnp.sum(step * change), jnp.sum(now.covariance * change, axis=1)
    both = step * (1 + jnp.sum(change * pulled) / curvature) / 2 - pulled
    update = (step[:, None] * both + both[:, None] * step) / curvature
    learns = is_finite & (curvature > 0) & (height > now.height - 1 - abs(now.height))
    is_calm = (number > 0) & (jnp.sum(newton * now.gradient) < _GAIN)
    point, height, gradient = select(rises, (now.point + step, height, gradient), now[:3])
    longer = jnp.where(curvature > 0, jnp.minimum(1, 4 * now.share), 2 * now.share)
    return Climb(
        point=point,
        height=height,
        gradient=gradient,
        covariance=now.covariance + jnp.where(learns, update, 0),
        share=jnp.where(rises, longer, now.share / 4),
        calm=jnp.where(is_calm, now.calm + 1, 0),
    )


def climbed(key: Key, logdensity: Callable[[Array], Array], starts: Array) -> Climb:
    """From each row of `starts`. One with no finite density or gradient keeps the height −inf."""
    (count, size), one = starts.shape, jnp.ones(len(starts), starts.dtype)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=starts.dtype), (count, size, size))
    first = Climb(starts, -jnp.inf * one, 0 * starts, identity, one / 8, jnp.zeros(count, int))

    def advance(number: Array, now: Climb) -> Climb:
        return jax.vmap(lambda each: _step(logdensity, number, each))(now)

    most = _FEWEST_STEPS + _STEPS_A_DIMENSION * size
    return loop_while(lambda now: ~now.is_over.all(), advance, first, most, key)
