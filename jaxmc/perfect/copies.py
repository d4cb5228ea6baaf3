"""Copies of one chain that share all their randomness, and the order that they may keep."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import compiled
from jaxmc.backend.pytree import Node, PyTree
from jaxmc.core import traits
from jaxmc.core.clock import Clock, is_clock
from jaxmc.core.kernel import Kernel
from jaxmc.core.loops import loop_for
from jaxmc.core.plain import Plain, as_kernel
from jaxmc.core.position import Position, as_position, show_chain
from jaxmc.core.starts import check_positions
from jaxmc.core.types import KernelLike, KernelState, Key, Numbers
from jaxmc.random.bits import Stream, step_key

_AUDIT_STEPS = (1, 4, 16)
_AUDIT_BATCHES = 4
# By Hoeffding's inequality, fair signs stray this many deviations less than once in 10⁹.
_AUDIT_DEVIATIONS = 6.6


def as_update(name: str, update: KernelLike) -> Kernel:
    kernel = as_kernel(update, name)
    if not traits.is_memoryless(kernel):
        raise ValueError(
            f"{name} keeps hidden chains, as tempering does, so equal positions would not stay "
            "equal. Pass a kernel whose position is its whole state."
        )
    return kernel


def stacked(*positions: Position, axis: int = 0) -> Position:
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis), *positions)


def repeated(position: Position, times: int) -> Position:
    return jax.tree.map(lambda x: np.broadcast_to(x, (times, *x.shape)), position)


def copy_number(number: int, positions: Position) -> Position:
    """One copy's positions, from arrays with the axes (draws, copies, ...)."""
    return jax.tree.map(lambda x: np.asarray(x)[:, number], positions)


def everywhere(tests: PyTree) -> Array:
    return jnp.all(jnp.array([test.all() for test in jax.tree.leaves(tests)]))


class Order(Node):
    """One position is below another if each of its numbers is nearer to `bottom`'s."""

    bottom: Position
    top: Position

    @staticmethod
    def between(kernel: Kernel, bottom: Position, top: Position) -> "Order":
        ends = [kernel.prepare(as_position(end)) for end in (bottom, top)]
        low, high = (jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", end) for end in ends)
        if low != high:
            raise ValueError(
                f"bottom and top must have the same shapes and types, but they have {low} and "
                f"{high}."
            )
        return Order(bottom=ends[0], top=ends[1])

    def holds(self, lower: Position, upper: Position) -> Array:
        def one_leaf(bottom: Array, top: Array, low: Array, high: Array) -> Array:
            return jnp.where(bottom <= top, low <= high, low >= high)

        return everywhere(jax.tree.map(one_leaf, self.bottom, self.top, lower, upper))

    def heights(self, positions: Position) -> np.ndarray:
        """For concrete positions with a leading axis, a number that grows with the order."""

        def one_leaf(bottom: Position, top: Position, values: Numbers) -> np.ndarray:
            signed = np.where(np.less_equal(bottom, top), 1.0, -1.0) * np.asarray(values)
            return signed.reshape(len(signed), -1).sum(axis=1)

        return np.sum(jax.tree.leaves(jax.tree.map(one_leaf, self.bottom, self.top, positions)), 0)

    def holds_for(self, pair: Position) -> Array:
        return self.holds(*(jax.tree.map(lambda x, i=i: x[i], pair) for i in range(2)))


@compiled
def run_copies(
    key: Key, kernel: Kernel, starts: Position, numbers: Array, steps: Array, order: Order | None
) -> tuple[Position, Array, Array]:
    """Run from time −`steps` to 0: the ends, whether they agree, and whether `order` held.

    `starts` has the axes (draws, copies, ...). The randomness of a step depends on the draw's
    number and on the time alone, so a run from further back meets the same steps again.
    """

    def one_draw(number: Array, positions: Position) -> tuple[Position, Array, Array]:
        first = jax.vmap(kernel.init)(positions)

        def ordered(states: KernelState) -> Array:
            return jnp.asarray(True) if order is None else order.holds_for(states.position)

        def advance(done: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            age = (steps - done).astype(np.uint32)
            states = jax.tree.map(
                lambda now, then: Clock(time=then.time - age) if is_clock(now) else now,
                carry[0],
                first,
                is_leaf=is_clock,
            )
            if isinstance(kernel, Plain):  # a user's own state could remember its start
                states = jax.vmap(kernel.init)(states.position)
            shared = step_key(key, np.uint32(Stream.RUN), number, age)
            states = jax.vmap(lambda state: kernel(shared, state))(states)
            return states, carry[1] & ordered(states)

        last, kept = loop_for(steps, advance, (first, ordered(first)), key)
        return last.position, everywhere(jax.tree.map(lambda x: x == x[:1], last.position)), kept

    return map_chains(one_draw, numbers, starts)


def require_order(kept: PyTree, starts: Position, steps: int) -> None:
    for lane in np.flatnonzero(~np.asarray(kept))[:1]:
        lower, upper = (show_chain(copy_number(copy, starts), int(lane)) for copy in range(2))
        raise ValueError(
            f"The update is not monotone between bottom and top: copies started at {lower} and at "
            f"{upper} were out of order within {steps:,} steps with the same keys. Every number of "
            "the lower copy must stay on bottom's side of the upper copy's, and bottom and top "
            "must be the extreme states. Otherwise follow all states, with from_the_past."
        )


def audit_order(key: Key, kernel: Kernel, order: Order, batch: int) -> None:
    """Test the order on states in between, which can escape while the two extremes keep it."""
    check_positions(kernel, stacked(order.bottom, order.top))
    bottoms, tops = repeated(order.bottom, batch), repeated(order.top, batch)
    key, numbers = random.fold_in(key, 0), np.arange(batch, dtype=np.uint32)

    def checked(lower: Position, upper: Position, steps: int) -> Position:
        nonlocal numbers
        starts, numbers = stacked(lower, upper, axis=1), numbers + np.uint32(batch)
        ends, _, kept = run_copies(key, kernel, starts, numbers, np.int32(steps), order)
        require_order(kept, starts, steps)
        return ends

    for steps in _AUDIT_STEPS:
        inner = checked(bottoms, tops, steps)
        for copy in range(2):
            checked(bottoms, copy_number(copy, inner), _AUDIT_STEPS[1])
            checked(copy_number(copy, inner), tops, _AUDIT_STEPS[1])


def stay_in_law(key: Key, kernel: Kernel, order: Order, draws: Position, batch: int) -> bool:
    """Do as many of the `draws` rise past a height as fall below it, when they are run on?"""
    key, before, after = random.fold_in(key, 0), [], []
    count = min(len(jax.tree.leaves(draws)[0]), _AUDIT_BATCHES * batch)
    if not count:
        return True
    for first in range(0, count, batch):
        numbers = np.arange(first, first + batch)
        some = jax.tree.map(lambda x, rows=numbers % count: x[rows], draws)
        starts, steps = stacked(some, some, axis=1), np.int32(_AUDIT_STEPS[-1])
        # The complements are numbers that `audit_order` has not used.
        ends = run_copies(key, kernel, starts, ~numbers.astype(np.uint32), steps, order)[0]
        before.append(order.heights(some))
        after.append(order.heights(copy_number(0, ends)))
    old, new = np.concatenate(before)[:count], np.concatenate(after)[:count]
    cuts = np.quantile([old, new], [0.1, 0.3, 0.5, 0.7, 0.9])[:, None]
    crossings = (new <= cuts).astype(int) - (old <= cuts)
    allowed = _AUDIT_DEVIATIONS * np.sqrt(np.abs(crossings).sum(axis=1))
    return bool(np.all(np.abs(crossings.sum(axis=1)) <= allowed))
