"""Starting points that differ, so that disagreement between chains can show."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxmc import random
from jaxmc.backend.pytree import Node, PyTree, is_float, select
from jaxmc.constraints import Interval
from jaxmc.core.checks import check_positive, returned_scalar
from jaxmc.core.function import Function, optional_function
from jaxmc.core.loops import loop_for, loop_while
from jaxmc.core.position import (
    Position,
    as_position,
    dimension,
    from_vector,
    map_setting,
    per_coordinate,
    shifted,
    vector_type,
)
from jaxmc.core.starts import ALL_BUT_INFINITE
from jaxmc.kernels.differentiable import is_differentiable
from jaxmc.kernels.entries import entries_of, set_entry
from jaxmc.kernels.gradient.mala import mala
from jaxmc.kernels.random_walk import random_walk
from jaxmc.kernels.space import Constraints, FreeDensity, Space, as_space, by_entry, integer_range

# So many tries at the full spread, and then as many at a spread that shrinks to 1e-7 of it.
_TRIES, _SHRINKAGE = 100, 0.85

_CONDITIONAL_STEPS = 100
_LARGEST_INTEGER = 2.0**30


def _scattered_integers(centre: Array, u: Array, width: Array, ends: Interval) -> Array:
    """From the uniforms `u`. A width below 1 draws the result towards the centre."""
    x, offset = centre.astype(u.dtype), width * (2 * u - 1)
    low = -_LARGEST_INTEGER if ends.low is None else jnp.ceil(jnp.asarray(ends.low, u.dtype))
    high = _LARGEST_INTEGER if ends.high is None else jnp.floor(jnp.asarray(ends.high, u.dtype))
    if ends.low is not None and ends.high is not None:
        change = jnp.minimum(width, 1) * (jnp.floor(low + u * (high - low + 1)) - x)
    elif ends.low is not None:
        change = (x - low + 1) * jnp.expm1(offset)
    elif ends.high is not None:
        change = (x - high - 1) * jnp.expm1(offset)
    else:
        change = offset * jnp.sqrt(1 + jnp.abs(x))
    change = jnp.clip(jnp.round(change), low - x, high - x).astype(int)
    return jnp.where(width > 0, (centre.astype(int) + change).astype(centre.dtype), centre)


class Scatter(Node):
    """Random points around another, in free coordinates.

    `ranges` has the `Interval` of each integer array in its place, or is None if they stay put.
    """

    space: Space
    spread: PyTree
    ranges: PyTree

    def around(self, key: Array, free: Position, factor: ArrayLike = 1) -> Position:
        """`factor` multiplies the spread: one number, or one for each coordinate."""
        widths = per_coordinate("spread", self.spread, free)
        widths = jnp.broadcast_to(widths * jnp.asarray(factor, widths.dtype), (dimension(free),))
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, widths.dtype), free)
        uniforms = from_vector(random.uniform(key, widths.shape, widths.dtype), like)

        def moved(x: Array, u: Array, width: Array, ends: Interval | None = None) -> Array:
            if is_float(x):
                return x + (width * (2 * u - 1)).astype(x.dtype)
            return x if ends is None else _scattered_integers(x, u, width, ends)

        ranges = () if self.ranges is None else (self.ranges,)
        return jax.tree.map(moved, free, uniforms, from_vector(widths, like), *ranges)


def _in_order(position: Position, like: Position) -> Position:
    """With the keys of its dicts in the user's order, which JAX's tree functions sort."""
    if type(like) is not dict:
        return position
    return {name: _in_order(position[name], entry) for name, entry in like.items()}


def as_scatter(
    position: Position, spread: PyTree, constraints: Constraints, integers: bool
) -> tuple[Position, Scatter]:
    """The checked centre, and how to move away from it."""
    position, constraints = _in_order(as_position(position), position), by_entry(constraints)
    constraints = {} if constraints is None else constraints
    ranges = None
    if integers and not all(map(is_float, jax.tree.leaves(position))):
        ranges = jax.tree.map(lambda x: integer_range(None, x, None), position)
        if hasattr(position, "dtype"):
            ranges, constraints = integer_range(None, position, constraints or None), {}
        for name, value in (entries_of(position) or {}).items():
            named = isinstance(constraints, Mapping) and name in constraints
            if named and hasattr(value, "dtype") and not is_float(value):
                ranges = set_entry(ranges, name, integer_range(name, value, constraints[name]))
                constraints = {key: each for key, each in constraints.items() if key != name}
    space = as_space(constraints)
    return space.prepare(position), Scatter(space=space, spread=spread, ranges=ranges)


def _given_integers(key: Array, free: Position, spread: PyTree, density: FreeDensity) -> Position:
    """Move the floats towards their conditional distribution, by steps that tune themselves.

    Otherwise the first update of the integers would put every chain at the value that suits the
    centre of the floats, and values that cannot reach each other would go unseen.
    """
    widths = per_coordinate("spread", spread, free)

    def moved(offset: Array) -> Position:
        pairs = free, shifted(free, widths * offset)
        return jax.tree.map(lambda old, new: new if is_float(old) else old, *pairs)

    def conditional(offset: Array) -> Array:
        return density(moved(offset))

    origin = jnp.zeros(dimension(free), vector_type(free))
    make = mala if is_differentiable(conditional, origin) else random_walk

    def step(number: Array, carry: PyTree) -> PyTree:
        state, size = carry
        state = make(conditional, size)(random.fold_in(key, number), state)
        return state, jnp.where(state.accepted, 1.4 * size, 0.5 * size)

    first = make(conditional).init(origin), jnp.asarray(0.1, origin.dtype)
    return moved(loop_for(_CONDITIONAL_STEPS, step, first, key)[0].position)


def draw_start(
    centre: Position, scatter: Scatter, logdensity: Function | None, valid: PyTree, key: Array
) -> Position:
    """A point around `centre`. If those have no density, it closes in on a row of `valid`, which
    holds free positions, or on the centre if that is None."""
    space = scatter.space
    free = refuge = space.unconstrain(centre)

    def natural(free: Position) -> Position:
        return _in_order(space.constrain(free)[0], centre)

    if logdensity is None:
        return natural(scatter.around(key, free))
    if valid is not None:
        rows = len(jax.tree.leaves(valid)[0])
        row = random.randint(random.fold_in(key, 2 * _TRIES), (), 0, rows)
        refuge = jax.tree.map(lambda x: jnp.asarray(x)[row], valid)

    def attempt(number: Array, _: PyTree) -> tuple[Position, Array]:
        extra = jnp.maximum(number + 1 - _TRIES, 0).astype(vector_type(free))
        middle = select(extra > 0, refuge, free)
        factor = jnp.where(extra < _TRIES, _SHRINKAGE**extra, 0)
        candidate = scatter.around(random.fold_in(key, number), middle, factor)
        value = returned_scalar("logdensity", logdensity(natural(candidate)))
        limit = jnp.where(number + 1 < _TRIES, ALL_BUT_INFINITE, jnp.inf)
        return candidate, jnp.abs(value) < limit

    first = free, jnp.asarray(False)
    found = loop_while(lambda last: ~last[1], attempt, first, 2 * _TRIES, key)[0]
    if scatter.ranges is not None and any(map(is_float, jax.tree.leaves(free))):
        density = FreeDensity(logdensity=lambda x: logdensity(_in_order(x, centre)), space=space)
        found = _given_integers(random.fold_in(key, 2 * _TRIES + 1), found, scatter.spread, density)
    return natural(found)


def dispersed(
    position: Position,
    spread: PyTree = 2.0,
    *,
    constraints: Constraints = None,
    logdensity: Callable[[Position], ArrayLike] | None = None,
    integers: bool = False,
) -> Callable[[Array], Position]:
    """Random starts for the `init` of `sample`: uniform within ±`spread` of a centre.

    Args:
        position: the centre. An entry such as `0` is an integer, so write `0.0` for a real one.
        spread: one number, or shaped like the position.
        constraints: as for `jaxmc.constrained`; the spread then applies in free coordinates.
        logdensity: if given, a start where it is all but infinite is redrawn. After 100 tries the
            spread shrinks, so every start is valid if the centre is.
        integers: whether integer and boolean entries are dispersed too. Their constraints are
            then read as `jaxmc.auto_kernel` reads them. One with two ends is uniform between
            them; with one end, its distance from that is multiplied by up to exp(±spread); with
            none, it moves by up to spread·√(1 + |centre|). Given `logdensity`, the floats then
            take 100 Metropolis steps with the integers held, so that they suit those values.

    Returns:
        A function `key -> position`.

    >>> import jax, jaxmc
    >>> init = jaxmc.dispersed({"sigma": 1.0}, constraints={"sigma": jaxmc.constraints.positive})
    >>> bool(init(jax.random.key(0))["sigma"] > 0)
    True
    """
    spread = map_setting(check_positive, "spread", spread)
    centre, scatter = as_scatter(position, spread, constraints, integers)
    if not integers and not any(map(is_float, jax.tree.leaves(centre))):
        raise TypeError(
            "dispersed spreads floats, and this position has none. Write 0.0 for 0, or pass "
            "integers=True."
        )
    return Partial(draw_start, centre, scatter, optional_function("logdensity", logdensity), None)
