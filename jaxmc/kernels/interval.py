"""The `bounds=` argument: an interval for each coordinate."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.pytree import Node, is_traced, one_chain
from jaxmc.core.checks import check_values, describe
from jaxmc.core.position import (
    On,
    Position,
    coordinate_names,
    map_setting,
    per_coordinate,
    to_vector,
)
from jaxmc.core.types import Numbers


class Interval(Node):
    low: Numbers
    high: Numbers

    def ends(self, part: Position) -> tuple[Array, Array]:
        """Both ends, each a scalar or one number a coordinate."""
        return per_coordinate("bounds", self.low, part), per_coordinate("bounds", self.high, part)

    def contains(self, part: Position) -> Array:
        x, (low, high) = to_vector(part), self.ends(part)
        return jnp.all((low <= x) & (x <= high))

    def validate(self, parts: Position, on: On) -> None:
        """Refuse starts outside the interval; `parts` has a leading chain axis."""
        if is_traced(self):
            return
        with jax.ensure_compile_time_eval():
            ends = self.ends(one_chain(parts))
        x = np.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(parts)], axis=1)
        low, high = (np.broadcast_to(end, x.shape[1:]) for end in ends)
        for chain, index in np.argwhere(~((low <= x) & (x <= high)))[:1]:
            raise ValueError(
                f"Chain {chain} starts with {coordinate_names(one_chain(parts), on)[index]} = "
                f"{x[chain, index]:g}, outside bounds=({low[index]:g}, {high[index]:g}). "
                "Start it inside them."
            )


def as_interval(bounds: object) -> Interval:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (low, high), but it is {describe(bounds)}.")

    def check(name: str, end: Numbers) -> Numbers:
        return check_values(name, end, "numbers or infinite", lambda x: ~np.isnan(x))

    low, high = (
        map_setting(check, "bounds", unbounded if end is None else end)
        for end, unbounded in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    lows, highs = jax.tree.leaves(low), jax.tree.leaves(high)
    if not is_traced((low, high)):
        matched = len(lows) == len(highs)
        pairs = zip(lows, highs, strict=True) if matched else ((a, b) for a in lows for b in highs)
        if any(np.any(a >= b) for a, b in pairs):
            raise ValueError(f"bounds must have low < high, but they are {bounds}.")
    return Interval(low=low, high=high)
