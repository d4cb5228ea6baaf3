"""Search for the largest weight: gradient ascent from many draws, then line searches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import compiled
from jaxmc.backend.pytree import is_float
from jaxmc.bounds.space import OCTAVES, ROUNDINGS, Space
from jaxmc.core.climbing import climb
from jaxmc.core.position import Position, from_vector
from jaxmc.kernels.independence import Independence

_STARTS = 128
_ROUNDS = 60
_PATIENCE = 3
_RADII = 2.0 ** np.arange(-OCTAVES, OCTAVES + 1)


class Summit(NamedTuple):
    """The best point found, and what the last ten rounds gained if the search had not settled."""

    point: np.ndarray
    late_gain: float


@compiled
def _slopes(kernel: Independence, starts: Position, moves: Array) -> tuple[Array, Array]:
    """The log weight less its rounding, and its gradient, at each start plus its move."""

    def assured(move: Array, start: Position) -> Array:
        parts = from_vector(move, start)
        state = kernel.start(jax.tree.map(lambda x, d: x + d if is_float(x) else x, start, parts))
        rounding = ROUNDINGS * jnp.finfo(state.logdensity.dtype).eps
        noise = rounding * (jnp.abs(state.logdensity) + jnp.abs(state.logproposal))
        return state.logdensity - state.logproposal - noise

    return map_chains(jax.value_and_grad(assured), moves, starts)


def _ascended(space: Space, starts: np.ndarray) -> np.ndarray:
    if space.discrete.all():
        return starts
    starts, scale = (
        np.resize(starts, (_STARTS, space.size)),
        np.where(space.discrete, 0, space.scale),
    )
    positions = space.positions(starts)

    def evaluate(shifts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moves = np.zeros_like(starts)  # for all rows, so that one program serves
        moves[rows] = scale * shifts
        values, slopes = (
            np.asarray(x, float)[rows] for x in _slopes(space.kernel, positions, moves)
        )
        points = (starts + moves)[rows]
        inside = np.all((space.floor <= points) & (points <= space.ceiling), axis=1)
        slopes = np.nan_to_num(slopes * scale, posinf=0, neginf=0)
        return np.where(
            inside, values, -np.inf
        ), slopes if space.projector is None else slopes @ space.projector

    try:
        return starts + scale * climb(evaluate, np.zeros_like(starts), np.ones(space.size)).points
    except (NotImplementedError, TypeError, ValueError):
        return starts  # the densities have no gradient, and the line searches need none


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
