"""Coupling from the past (Propp and Wilson 1996)."""

import jax
import numpy as np

from jaxmc.backend.calls import one_call
from jaxmc.core.kernel import Kernel
from jaxmc.core.position import Position, as_position
from jaxmc.core.starts import check_positions
from jaxmc.core.types import KernelLike, KernelState, Key
from jaxmc.kernels.integers import MarkovChain
from jaxmc.perfect.copies import (
    Order,
    as_update,
    audit_order,
    copy_number,
    repeated,
    require_order,
    run_copies,
    stacked,
)
from jaxmc.perfect.matrix import RandomMap, check_ergodic
from jaxmc.perfect.rounds import MAX_STEPS, PerfectSample, Rounds
from jaxmc.random.bits import check_key

_ADVICE = (
    "Dropping them, or trying keys until one works, would bias the draws: call again with the same "
    "key and a larger max_steps. Copies never coalesce if the chain is periodic or reducible, or "
    "if the update never sends two states to one."
)


def _coalesce(
    key: Key, kernel: Kernel, starts: Position, order: Order | None, rounds: Rounds
) -> PerfectSample:
    starts = repeated(starts, rounds.batch)
    on_device = jax.device_put(starts)

    def attempt(numbers: np.ndarray, steps: int) -> tuple[Position, np.ndarray]:
        ends, agree, kept = run_copies(key, kernel, on_device, numbers, np.int32(steps), order)
        require_order(kept, starts, steps)
        if order is None:
            _require_listed(ends, starts)
        return copy_number(0, ends), np.asarray(agree)

    return rounds.finish(attempt, _ADVICE)


def _rows(positions: Position) -> np.ndarray:
    """Each position as one opaque value, for arrays with the axes (draws, copies, ...)."""
    leaves = [np.asarray(x, float) + 0.0 for x in jax.tree.leaves(positions)]
    rows = np.concatenate([x.reshape(x.shape[0] * x.shape[1], -1) for x in leaves], axis=1)
    return np.ascontiguousarray(rows).view(f"V{rows[0].nbytes}")[:, 0]


def _require_listed(ends: Position, starts: Position) -> None:
    listed = _rows(jax.tree.map(lambda x: x[:1], starts))
    reached = _rows(jax.tree.map(lambda x: np.asarray(x)[:, :2], ends))
    for row in reached[~np.isin(reached, listed)][:1]:
        raise ValueError(
            f"The update reached {np.frombuffer(row.tobytes())}, which is not among states. "
            "List every state, or coalescence proves nothing."
        )


@one_call()
def from_the_past(
    key: Key,
    update: KernelLike,
    states: KernelState = None,
    *,
    draws: int = 1,
    max_steps: int = MAX_STEPS,
) -> PerfectSample:
    """Exact draws from a finite chain, by following every state from the past.

    A copy starts from each state at time −T, and all take the same steps, oldest first. If they
    agree at time 0, that state is a draw. If not, T doubles and the steps already drawn are
    reused. A draw depends on the key and its own index alone.

    Args:
        key: a JAX key.
        update: a transition matrix, a kernel, or a function `(key, position) -> position`.
        states: every state, along a leading axis. A matrix and `markov_chain` need none.
        draws: how many independent draws to make.
        max_steps: the largest T. Reaching it raises `RuntimeError`, since dropping the slow runs
            would bias the rest.

    Returns:
        The exact draws, with the length of the run that gave each.

    Reference:
        Propp and Wilson (1996).

    >>> import jax, jaxmc
    >>> sample = jaxmc.perfect.from_the_past(jax.random.key(0), [[0.5, 0.5], [1, 0]], draws=9000)
    >>> print(sample.draws.mean().round(1))
    0.3
    """
    check_key(key)
    if isinstance(update, MarkovChain) and update.on is None and states is None:
        update = update.matrix
    if not callable(update):
        if states is not None:
            raise TypeError("A matrix has the states 0, …, n − 1, so pass no states with it.")
        matrix = check_ergodic("update", update)
        update, states = RandomMap.of(matrix), np.arange(len(matrix))
    elif states is None:
        raise TypeError("states must list every state of the chain, such as range(10).")
    kernel = as_update("update", update)
    starts = as_position(np.asarray(states) if isinstance(states, range | list) else states)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    if len(lengths) > 1 or lengths & {(), (0,)}:
        raise ValueError(
            "states must have one leading axis with an entry for each state, but its shapes are "
            f"{jax.tree.map(np.shape, starts)}."
        )
    starts = jax.vmap(kernel.prepare)(starts)
    rounds = Rounds(jax.tree.map(lambda x: x[0], starts), lengths.pop()[0], draws, max_steps)
    check_positions(kernel, starts)
    return _coalesce(key, kernel, starts, None, rounds)


@one_call()
def monotone_from_the_past(
    key: Key,
    update: KernelLike,
    bottom: Position,
    top: Position,
    *,
    draws: int = 1,
    max_steps: int = MAX_STEPS,
) -> PerfectSample:
    """Exact draws for an update that keeps order, by following only `bottom` and `top`.

    Positions are ordered number by number, each in the direction from `bottom` to `top`; so the
    two checkerboards order an antiferromagnet. With the same key, `update` must keep any two
    ordered positions in order. That is checked at every step of every run, and beforehand on
    states in between; a failure raises `ValueError`. The rest is as in `from_the_past`.

    Args:
        key: a JAX key.
        update: a kernel, or a function `(key, position) -> position`.
        bottom: the least position.
        top: the greatest position.
        draws: how many.
        max_steps: the furthest to go back.

    Returns:
        The exact draws, with the length of the run that gave each.

    Reference:
        Propp and Wilson (1996).

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> def walk(key, n):
    ...     return jnp.clip(n + jnp.where(jaxmc.random.bernoulli(key), 1, -1), 0, 4)
    >>> sample = jaxmc.perfect.monotone_from_the_past(jax.random.key(0), walk, 0, 4, draws=9000)
    >>> print(sample.draws.mean().round())
    2.0
    """
    check_key(key)
    kernel = as_update("update", update)
    order = Order.between(kernel, bottom, top)
    rounds = Rounds(order.bottom, 2, draws, max_steps)
    audit_order(key, kernel, order, rounds.batch)
    return _coalesce(key, kernel, stacked(order.bottom, order.top), order, rounds)
