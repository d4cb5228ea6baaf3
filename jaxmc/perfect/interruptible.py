"""Fill's algorithm (Fill 1998; Fill, Machida, Murdoch and Rosenthal 2000).

Run the time-reversed chain from a fixed end for T steps, and propose where it arrives. Redraw the
forward steps given that path, and accept if they take every state to the end. This is rejection
sampling, so a draw is independent of the time that it took.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import finite, random
from jaxmc.backend.batching import map_chains
from jaxmc.backend.calls import one_call
from jaxmc.backend.compiling import compiled
from jaxmc.backend.pytree import Node, PyTree
from jaxmc.core.function import Function, optional_function
from jaxmc.core.kernel import Kernel
from jaxmc.core.loops import loop_for, loop_while
from jaxmc.core.position import Position, as_position, conform
from jaxmc.core.types import KernelLike, Key, Numbers
from jaxmc.perfect.copies import Order, as_update, audit_order, everywhere, repeated, stay_in_law
from jaxmc.perfect.matrix import RandomMap, check_ergodic, draw_ticket
from jaxmc.perfect.rounds import MAX_STEPS, PerfectSample, Rounds
from jaxmc.random.bits import Stream, check_key, step_key

# A path is held this many steps at a time; the rest is recomputed from the ends of the blocks.
_BLOCK = 32
_MOST_TRIES = 2**16
_ADVICE = "Raise max_steps, or pass interrupt=True to keep the draws that finished."


def _keys(key: Key, number: Array, steps: Array, age: Array) -> Array:
    """The keys of one backward and one forward step. Each length of run has fresh ones."""
    own = step_key(random.fold_in(key, steps), np.uint32(Stream.RUN), number, age)
    return random.split(own)


@compiled
def _finite_attempt(
    key: Key, forward: RandomMap, backward: RandomMap, end: Array, numbers: Array, steps: Array
) -> tuple[Array, Array]:
    def one_draw(number: Array) -> tuple[Array, Array]:
        def step_back(age: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            later, destinations = carry
            back_key, forward_key = _keys(key, number, steps, age)
            earlier = backward.move(later, draw_ticket(back_key))
            return earlier, destinations[forward.given(forward_key, earlier, later)]

        states = jnp.arange(len(forward.edges), dtype=end.dtype)
        proposal, destinations = loop_for(steps, step_back, (end, states), key)
        return proposal, jnp.all(destinations == end)

    return map_chains(one_draw, numbers)


@one_call()
def fill(
    key: Key,
    matrix: Numbers,
    *,
    draws: int = 1,
    max_steps: int = MAX_STEPS,
    interrupt: bool = False,
) -> PerfectSample:
    """Exact draws from the chain with this transition matrix, which need not be reversible.

    Each failed run is followed by a fresh one of twice the length.

    Args:
        key: a JAX key.
        matrix: a square matrix whose rows sum to 1.
        draws: how many.
        max_steps: the longest run. Beyond it the call raises `RuntimeError`.
        interrupt: instead of raising, return the draws that finished, which are still exact.

    Returns:
        The exact draws, with the length of the run that gave each.

    Reference:
        Fill (1998); Fill, Machida, Murdoch and Rosenthal (2000).

    >>> import jax, jaxmc
    >>> sample = jaxmc.perfect.fill(
    ...     jax.random.key(0), [[0.5, 0.5], [1, 0]], draws=9000, max_steps=1, interrupt=True)
    >>> print(len(sample.draws) < 9000, sample.draws.mean().round(1))
    True 0.3
    """
    check_key(key)
    matrix = check_ergodic("matrix", matrix)
    law = finite.stationary(matrix)
    flows = np.where(law[:, None] > 0, matrix.T * law, np.eye(len(law)))
    forward, backward = RandomMap.of(matrix), RandomMap.of(flows / flows.sum(axis=1)[:, None])
    end = as_position(np.argmax(law))

    def attempt(numbers: np.ndarray, steps: int) -> PyTree:
        return _finite_attempt(key, forward, backward, end, numbers, np.int32(steps))

    return Rounds(end, len(law), draws, max_steps).finish(attempt, None if interrupt else _ADVICE)


def _moved(kernel: Kernel, key: Key, position: Position) -> Position:
    return kernel(key, kernel.init(position)).position


def _equal(first: Position, second: Position) -> Array:
    return everywhere(jax.tree.map(jnp.equal, first, second))


class MonotoneChain(Node):
    update: Kernel
    reverse: Kernel
    follow: Function | None
    order: Order

    def alongside(
        self, key: Key, old: Position, new: Position, upper: Position, tries: Array
    ) -> tuple[Position, Array]:
        """The step of `upper` given that `old` went to `new`, and whether one was found."""
        if self.follow is not None:
            moved = conform("follow", self.follow(key, old, new, upper), upper, None)
            return moved, jnp.asarray(True)

        def try_key(number: Array, _: Any) -> tuple[Array, Array]:
            return number, _equal(_moved(self.update, random.fold_in(key, number), old), new)

        unfound = (jnp.zeros((), np.int32), jnp.asarray(False))
        number, found = loop_while(lambda carry: ~carry[1], try_key, unfound, tries, key)
        return _moved(self.update, random.fold_in(key, number), upper), found


@compiled
def _block(
    key: Key, chain: MonotoneChain, numbers: Array, ends: Position, uppers: Position, plan: Array
) -> tuple[Position, Position, Array, Array]:
    """Go back from `ends` by `length` steps, then take `uppers` along the `followed` oldest."""
    steps, first_age, length, followed = plan

    def one_draw(number: Array, end: Position, upper: Position) -> PyTree:
        def step_back(done: Array, carry: PyTree) -> PyTree:
            later, path = carry
            path = jax.tree.map(lambda kept, x: kept.at[done].set(x), path, later)
            back_key = _keys(key, number, steps, first_age + done)[0]
            return _moved(chain.reverse, back_key, later), path

        def step_forward(done: Array, carry: PyTree) -> PyTree:
            old, upper, possible, ordered = carry
            index = length - 1 - done
            new = jax.tree.map(lambda kept: kept[index], path)
            forward_key = _keys(key, number, steps, first_age + index)[1]
            tries = jnp.where(possible, _MOST_TRIES, 0)
            upper, found = chain.alongside(forward_key, old, new, upper, tries)
            return new, upper, found, ordered & chain.order.holds(new, upper)

        empty = jax.tree.map(lambda x: jnp.zeros((_BLOCK, *x.shape), x.dtype), end)
        oldest, path = loop_for(length, step_back, (end, empty), key)
        carry = (oldest, upper, jnp.asarray(True), chain.order.holds(oldest, upper))
        return oldest, *loop_for(followed, step_forward, carry, key)[1:]

    return map_chains(one_draw, numbers, ends, uppers)


def _require_followed(possible: Array, ordered: Array) -> None:
    if not np.all(possible):
        raise RuntimeError(
            f"No key among {_MOST_TRIES:,} made update undo a step of reverse. Either reverse is "
            "not the time reversal of update, or a step has too many outcomes to find by trial: "
            "then pass follow=."
        )
    if not np.all(ordered):
        raise ValueError(
            "The steps are not monotone: the copy from top fell below the path that it followed. "
            "Check update, and that follow is update given the step from old to new."
        )


@one_call()
def monotone_fill(
    key: Key,
    update: KernelLike,
    bottom: Position,
    top: Position,
    *,
    reverse: KernelLike,
    follow: Callable[[Array, Position, Position, Position], Position] | None = None,
    draws: int = 1,
    max_steps: int = MAX_STEPS,
    interrupt: bool = False,
) -> PerfectSample:
    """Fill's algorithm for an update that keeps order: the path ends at `bottom`, as must `top`.

    Args:
        key: a JAX key.
        update: a kernel or `(key, position) -> position`, as in `monotone_from_the_past`.
        bottom: the lowest state, which must have positive probability.
        top: the highest state.
        reverse: the time reversal of `update`. That is `update` itself if it is reversible, and
            for a sweep of reversible steps it is the sweep in the opposite order.
        follow: `(key, old, new, other) -> position`: the step that `update` takes from `other`,
            given that its key takes `old` to `new`. By default keys are tried until one does,
            which suits steps with few outcomes.
        draws: how many independent draws to make.
        max_steps: the longest run.
        interrupt: at `max_steps`, return the draws that finished instead of raising.

    Returns:
        The exact draws, with the length of the run that gave each.

    Reference:
        Fill (1998).

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> def walk(key, n):
    ...     return jnp.clip(n + jnp.where(jaxmc.random.bernoulli(key), 1, -1), 0, 4)
    >>> sample = jaxmc.perfect.monotone_fill(jax.random.key(0), walk, 0, 4, reverse=walk, draws=900)
    >>> print(sample.draws.mean().round())
    2.0
    """
    check_key(key)
    kernel = as_update("update", update)
    order = Order.between(kernel, bottom, top)
    chain = MonotoneChain(
        update=kernel,
        reverse=as_update("reverse", reverse),
        follow=optional_function("follow", follow),
        order=order,
    )
    rounds = Rounds(order.bottom, 2, draws, max_steps)
    audit_order(key, kernel, order, rounds.batch)
    bottoms, tops = jax.device_put([repeated(x, rounds.batch) for x in (order.bottom, order.top)])

    def attempt(numbers: np.ndarray, steps: int) -> tuple[Position, np.ndarray]:
        blocks = [(age, min(_BLOCK, steps - age)) for age in range(0, steps, _BLOCK)]
        ends, uppers = [bottoms], tops
        for age, length in blocks:
            plan = np.array([steps, age, length, 0], np.int32)
            ends.append(_block(key, chain, numbers, ends[-1], uppers, plan)[0])
        proposals = ends.pop()
        for age, length in reversed(blocks):
            plan = np.array([steps, age, length, length], np.int32)
            _, uppers, possible, ordered = _block(key, chain, numbers, ends.pop(), uppers, plan)
            _require_followed(possible, ordered)
        arrived = [
            (np.asarray(upper) == np.asarray(low)).reshape(len(numbers), -1).all(axis=1)
            for upper, low in zip(jax.tree.leaves(uppers), jax.tree.leaves(bottoms), strict=True)
        ]
        return proposals, np.all(arrived, axis=0)

    sample = rounds.finish(attempt, None if interrupt else _ADVICE)
    if not stay_in_law(key, kernel, order, sample.draws, rounds.batch):
        raise ValueError(
            "update changes the distribution of the draws, so they are not exact. Either reverse "
            "is not the time reversal of update, or follow is not update given a step."
        )
    return sample
