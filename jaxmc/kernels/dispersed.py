"""Starting points that differ, so that disagreement between chains can show."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmc import random
from jaxmc.backend.pytree import is_float
from jaxmc.core.checks import check_positive, returned_scalar
from jaxmc.core.function import Function, optional_function
from jaxmc.core.loops import loop_while
from jaxmc.core.position import Position, as_position, from_vector, map_setting, per_coordinate
from jaxmc.kernels.constrained import Space, as_space

_MOST_TRIES = 100

# Where a log density is this large, its gradient is likely to overflow.
_ALL_BUT_INFINITE = 1e15


def _draw(
    centre: Position, spread: Any, space: Space, logdensity: Function | None, key: Array
) -> Position:
    free = space.unconstrain(centre)
    widths = per_coordinate("spread", spread, free)
    size = sum(leaf.size for leaf in jax.tree.leaves(free))

    def candidate(key: Array) -> Position:
        offsets = from_vector(widths * (2 * random.uniform(key, (size,), widths.dtype) - 1), free)
        return space.constrain(
            jax.tree.map(lambda x, dx: x + dx if is_float(x) else x, free, offsets)
        )[0]

    def attempt(number: Array, _: Any) -> Any:
        position = candidate(random.fold_in(key, number))
        value = returned_scalar("logdensity", logdensity(position))  # type: ignore[misc]
        return position, jnp.abs(value) < _ALL_BUT_INFINITE

    if logdensity is None:
        return candidate(key)
    return loop_while(
        lambda last: ~last[1], attempt, (centre, jnp.asarray(False)), _MOST_TRIES, key
    )[0]


def dispersed(
    position: Position,
    spread: Any = 2.0,
    *,
    constraints: Any = None,
    logdensity: Callable[[Position], Any] | None = None,
) -> Callable[[Array], Position]:
    """A function `key -> position` for the `init` of `sample`: uniform within ±`spread`.

    Args:
        position: the centre. Integer entries are not dispersed, so write `0.0` for a real one.
        spread: one number, or shaped like the position.
        constraints: as for `jaxmc.constrained`; the spread then applies in free coordinates.
        logdensity: if given, a start where it is all but infinite is redrawn, up to 100 times.

    >>> import jax, jaxmc
    >>> init = jaxmc.dispersed({"sigma": 1.0}, constraints={"sigma": jaxmc.constraints.positive})
    >>> bool(init(jax.random.key(0))["sigma"] > 0)
    True
    """
    space = as_space({} if constraints is None else constraints)
    centre = space.prepare(as_position(position))
    if not any(map(is_float, jax.tree.leaves(centre))):
        raise TypeError("dispersed spreads floats, and this position has none. Write 0.0 for 0.")
    spread = map_setting(check_positive, "spread", spread)
    return Partial(_draw, centre, spread, space, optional_function("logdensity", logdensity))
