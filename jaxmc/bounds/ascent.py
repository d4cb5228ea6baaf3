"""Search for the largest weight: gradient ascent from many draws, then line searches."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import compiled
from jaxmc.backend.pytree import PyTree, is_float
from jaxmc.bounds.space import OCTAVES, ROUNDINGS, Space
from jaxmc.core.position import Position, from_vector
from jaxmc.kernels.independence import Independence

_STARTS = 128
_ADAM_STEPS = 400
_ROUNDS = 60
_PATIENCE = 3
_RADII = 2.0 ** np.arange(-OCTAVES, OCTAVES + 1)


class Summit(NamedTuple):
    """The best point found, and what the last ten rounds gained if the search had not settled."""

    point: np.ndarray
    late_gain: float


@compiled
def _adam(
    kernel: Independence, starts: Position, scale: Array, projector: Any, limits: Array
) -> Array:
    """The best displacement from each start, in units of `scale`."""
    optimizer = optax.adam(optax.exponential_decay(0.5, _ADAM_STEPS, 2e-3), b2=0.9)

    def climb(start: Position, room: Array) -> Array:
        def assured(shift: Array) -> Array:
            moves = from_vector(scale * shift, start)
            state = kernel.start(
                jax.tree.map(lambda x, d: x + d if is_float(x) else x, start, moves)
            )
            rounding = ROUNDINGS * jnp.finfo(state.logdensity.dtype).eps
            noise = rounding * (jnp.abs(state.logdensity) + jnp.abs(state.logproposal))
            return state.logdensity - state.logproposal - noise

        def allowed(move: Array) -> Array:
            return move if projector is None else jnp.matmul(projector, move, precision="highest")

        def step(_: Array, carry: PyTree) -> Any:
            shift, moments, best, height = carry
            value, gradient = jax.value_and_grad(assured)(shift)
            valid = jnp.isfinite(value) & jnp.all((room[0] <= shift) & (shift <= room[1]))
            better = valid & (value > height)
            best = jnp.where(better, shift, best)
            gradient = jnp.where(valid & jnp.isfinite(gradient), gradient, 0)
            move, moments = optimizer.update(-allowed(jnp.clip(gradient, -1e15, 1e15)), moments)
            shift = jnp.where(valid, shift + allowed(move).astype(shift.dtype), best)
            return shift, moments, best, jnp.where(better, value, height).astype(height.dtype)

        zero = jnp.zeros_like(scale)
        carry = (zero, optimizer.init(zero), zero, jnp.full((), -jnp.inf, scale.dtype))
        return lax.fori_loop(0, _ADAM_STEPS, step, carry)[2]

    return map_chains(climb, starts, limits)


def _ascended(space: Space, starts: np.ndarray) -> np.ndarray:
    if space.discrete.all():
        return starts
    starts = np.resize(starts, (_STARTS, space.size))
    scale = np.where(space.discrete, 0, space.scale)
    limits = np.stack([space.floor - starts, space.ceiling - starts], axis=1) / space.scale
    try:
        shifts = _adam(space.kernel, space.positions(starts), scale, space.projector, limits)
    except (NotImplementedError, TypeError, ValueError):
        return starts  # the densities have no gradient, and the line searches need none
    return starts + scale * np.asarray(shifts)


def _line_searches(space: Space, point: np.ndarray) -> Summit:
    """Jump to the best point on a star of lines, each tried at every scale, until none is better.

    This reaches a peak far away, an edge of the support, or a pole, in a few dozen rounds.
    """
    trail, heights, idle = [point], [float(space.logs(point).assured)], 0
    while idle < _PATIENCE and len(trail) <= _ROUNDS:
        # Along a narrow ridge, the net move of several rounds points the way.
        recent = point - np.array([space.centre, *trail[-5:-1]])
        # Each round tries other radii, which settles a peak that lies between two of them.
        radii = _RADII * 2 ** space.generator.uniform() if idle else _RADII
        tried = point + radii[:, None, None] * space.star(recent)
        tried = tried.reshape(-1, space.size)
        assured = space.logs(tried).assured
        best = np.argmax(assured)
        idle = 0 if assured[best] > heights[-1] + 1e-5 else idle + 1
        if assured[best] > heights[-1]:
            point = space.snapped(tried[best])
        trail.append(point)
        heights.append(max(assured[best], heights[-1]))
    return Summit(point, 0.0 if idle else heights[-1] - heights[-11])


def find_summit(space: Space, heaviest: np.ndarray, typical: np.ndarray) -> Summit:
    """Climb from the `heaviest` draws, and from `typical` ones, which may lie under other peaks."""
    others = typical[space.logs(typical).valid]
    starts = np.concatenate([heaviest[: _STARTS // 2], others])[:_STARTS]
    candidates = np.concatenate([heaviest, _ascended(space, starts)])
    return _line_searches(space, candidates[np.argmax(space.logs(candidates).assured)])
