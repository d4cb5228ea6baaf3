"""One slice update along a line: stepping out, then shrinkage (Neal 2003, figures 3 and 5).

Both stages share one loop with one evaluation a round, so a batch of chains waits only for its
slowest member's total, not for the slowest in each stage.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.core.kernel import Events, State
from jaxmc.core.loops import loop_while
from jaxmc.core.types import Key, Numbers

# Each round shrinks the interval by about 0.6, so this covers a width too large by 10²⁰.
MOST_SHRINKS = 100

# Stepping out is exact at its bound, so only a bound that is met often is worth a warning.
_OFTEN = 0.05


class Effort(NamedTuple):
    """What slice updates cost, and how many of them met a bound or an invalid density."""

    updates: Array
    expansions: Array
    shrinks: Array
    bounded: Array
    exhausted: Array
    invalid: Array

    @staticmethod
    def none(shape: tuple[int, ...] = ()) -> "Effort":
        return Effort(*[jnp.zeros(shape, np.int32)] * 6)


class SliceState(State):
    logdensity: Array
    effort: Effort

    @property
    def bounded(self) -> Array:
        """Whether the last step stopped stepping out, or shrinking, at its limit."""
        return (self.effort.bounded + self.effort.exhausted).sum() > 0


class _Search(NamedTuple):
    left: Array
    right: Array
    left_steps: Array  # the expansions left on each side; −1 once an end is outside the slice
    right_steps: Array
    offset: Array
    logdensity: Array
    found: Array
    expansions: Array
    shrinks: Array
    invalid: Array


def slice_along(
    key: Key,
    logdensity: Callable[[Array], Array],
    current: Array,
    width: Array,
    max_steps: int,
    ends: tuple[Any, Any] = (-np.inf, np.inf),
    active: Numbers = True,
) -> tuple[Array, Array, Effort]:
    """Move from offset 0, where the log density is `current`, to a point of the same slice.

    The interval grows to at most `max_steps` widths, and never beyond `ends`. Returns the new
    offset, the log density there and the effort. Unless `active`, it stays at 0 with no effort.
    """
    dtype = width.dtype
    height, placement, budget = random.uniform(key, (3,), dtype)
    depth = jnp.log(height)
    low, high = ends
    left_steps = jnp.minimum(max_steps * budget, max_steps - 1).astype(np.int32)

    def search(number: Array, now: _Search) -> _Search:
        # Once shrinkage has begun, an end may not step out again, even if it has steps left.
        growing = now.shrinks == 0
        on_left = growing & (now.left_steps > 0) & (now.left > low)
        on_right = growing & ~on_left & (now.right_steps > 0) & (now.right < high)
        shrinking = ~on_left & ~on_right
        u = random.uniform(random.fold_in(key, number), (), dtype)
        trial = jnp.maximum(now.left, low) * (1 - u) + jnp.minimum(now.right, high) * u
        point = jnp.where(on_left, now.left, jnp.where(on_right, now.right, trial))
        value = logdensity(point)
        valid = value < jnp.inf
        inside = valid & (value - current > depth)
        found, missed = shrinking & inside, shrinking & ~inside
        return _Search(
            left=jnp.where(missed & (point < 0), point, now.left - width * (on_left & inside)),
            right=jnp.where(missed & (point >= 0), point, now.right + width * (on_right & inside)),
            left_steps=jnp.where(
                on_left, jnp.where(inside, now.left_steps - 1, -1), now.left_steps
            ),
            right_steps=jnp.where(
                on_right, jnp.where(inside, now.right_steps - 1, -1), now.right_steps
            ),
            offset=jnp.where(found, point, 0),
            logdensity=jnp.where(found, value, current),
            found=found,
            expansions=now.expansions + (~shrinking & inside),
            shrinks=now.shrinks + missed,
            invalid=now.invalid + ~valid,
        )

    none = jnp.zeros((), np.int32)
    first = _Search(
        -width * placement,
        width * (1 - placement),
        left_steps,
        max_steps - 1 - left_steps,
        jnp.zeros((), dtype),
        current,
        jnp.logical_not(active),
        *[none] * 3,
    )
    # Only shrinks may end the search early: the reverse move takes as many, so it stays exact.
    rounds = max_steps + 1 + MOST_SHRINKS
    last = loop_while(
        lambda now: ~now.found & (now.shrinks < MOST_SHRINKS), search, first, rounds, key
    )
    # The steps are split at random between the sides, so one often runs out early. Report that
    # only if at least half of all the steps were used.
    ran_out = ((last.left_steps == 0) | (last.right_steps == 0)) & (
        2 * last.expansions >= max_steps
    )
    counts = (active, last.expansions, last.shrinks, ran_out, ~last.found, last.invalid)
    return last.offset, last.logdensity, Effort(*(jnp.asarray(n, np.int32) for n in counts))


def slice_events(state: SliceState) -> Events:
    return {name: count.sum() for name, count in state.effort._asdict().items()}


def slice_concerns(totals: Events) -> list[str]:
    found, updates = [], max(int(totals["updates"].sum()), 1)
    if (share := totals["bounded"].sum() / updates) > _OFTEN:
        found.append(
            f"Stepping out hit its bound, max_steps, in {share:.0%} of slice updates. Either the "
            "density is improper (flat without end), or the width is far too small: let warmup "
            "tune it."
        )
    if exhausted := int(totals["exhausted"].sum()):
        found.append(
            f"{exhausted:,} slice updates hit their bound of {MOST_SHRINKS} shrinks and stayed "
            "put. The log density may be NaN, random, or a spike at the chain's position."
        )
    return found
