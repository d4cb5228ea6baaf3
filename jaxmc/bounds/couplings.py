"""One step of two chains at once, so that each alone follows its kernel and the two can meet.

A pair is a position with a leading axis of length 2. Kernels that have no rule here share a key.
That is a valid coupling of any kernel, and for the independence sampler it is the best one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, erfinv

from jaxmc import random
from jaxmc.backend.pytree import PyTree
from jaxmc.bounds.exchange import Densities, exchange_step, exchanged, no_evidence, paired
from jaxmc.core import traits
from jaxmc.core.accept import accept
from jaxmc.core.kernel import Kernel
from jaxmc.core.loops import branch, loop_for
from jaxmc.core.position import Position, from_vector, put, take, to_vector
from jaxmc.core.types import Key, Numbers
from jaxmc.kernels.choice import element, pick
from jaxmc.kernels.combinators import Cycle, Mixture, Repeat
from jaxmc.kernels.gibbs import DiscreteGibbs
from jaxmc.kernels.integers import MarkovChain, MatrixMetropolis
from jaxmc.kernels.random_walk import RandomWalk, TruncatedWalk


def _vectors(kernel: Kernel, pair: Position) -> tuple[Position, Array]:
    """One chain's moving entries, and those of both as vectors."""
    parts = take(pair, kernel.on)
    return jax.tree.map(lambda x: x[0], parts), jax.vmap(to_vector)(parts)


def _decide(kernel: Any, key: Key, pair: Position, proposals: Position, hastings: Numbers) -> Any:
    """The kernel's own accept step for each chain, with one uniform for both."""

    def one_chain(position: Position, proposal: Position, correction: Array) -> Position:
        return kernel.decide(key, kernel.start(position), proposal, correction).position

    return jax.vmap(one_chain)(pair, proposals, hastings)


def _random_walk(kernel: RandomWalk, key: Key, pair: Position) -> Position:
    """Propose the same point as often as can be, and mirror images otherwise."""
    like, (x, y) = _vectors(kernel, pair)
    factor = kernel.step_factor(like)
    if kernel.dense:
        gap = jnp.matmul(jnp.linalg.inv(factor), x - y, precision="highest")
    else:
        gap = (x - y) / factor
    if kernel.proposal == "gaussian":
        white = random.normal(key, x.shape, x.dtype)
        along, length = jnp.sum(white * gap), jnp.sum(gap**2)
        same = accept(random.fold_in(key, 0), 0.0, -along - length / 2).accepted
        mirrored = white - 2 * along * gap / jnp.where(length > 0, length, 1)
    else:
        white = 2 * random.uniform(key, x.shape, x.dtype) - 1
        same, mirrored = jnp.abs(white + gap) < 1, -white
        if kernel.dense:  # coordinates are mixed, so they meet all together or not at all
            same = same.all()
    first = x + kernel.apply_factor(factor, white)
    both = paired(first, jnp.where(same, first, y + kernel.apply_factor(factor, mirrored)))
    return _decide(kernel, key, pair, jax.vmap(lambda v: from_vector(v, like))(both), jnp.zeros(2))


def _truncated_walk(kernel: TruncatedWalk, key: Key, pair: Position) -> Position:
    """Coordinates that are close try to meet by an exchange, and the rest mirror each other."""
    like, centres = _vectors(kernel, pair)
    width = np.float32(2**0.5) * kernel.step_factor(like)
    low, high = kernel.bounds.ends(like)

    def reach(centre: Array) -> tuple[Array, Array]:
        return erf((low - centre) / width), erf((high - centre) / width)

    gap = (centres[0] - centres[1]) / width
    close = jnp.abs(gap) < 1
    own, other, choice = random.uniform(key, (3, len(gap)), gap.dtype)
    u = paired(own, jnp.where(close, other, 1 - own))
    below, above = reach(centres)
    drawn = centres + width * erfinv(below * (1 - u) + above * u)
    drawn = jnp.where((low < drawn) & (drawn < high), drawn, centres)
    log_odds = jnp.where(close, 2 * gap * (drawn[1] - drawn[0]) / width, -jnp.inf)
    drawn = exchanged(choice, log_odds, drawn)
    back_below, back_above = reach(drawn)
    hastings = jnp.log((above - below) / (back_above - back_below)).sum(axis=1)
    hastings = jnp.where(((low <= centres) & (centres <= high)).all(axis=1), hastings, -jnp.inf)
    return _decide(kernel, key, pair, jax.vmap(lambda v: from_vector(v, like))(drawn), hastings)


def _maximal(key: Key, weights: Array) -> Array:
    """An index from each of two rows of weights, equal as often as can be."""
    laws = weights / weights.sum(axis=1, keepdims=True)
    overlap = jnp.minimum(laws[0], laws[1])
    rest = laws - overlap
    u = random.uniform(key, (4,), laws.dtype)
    apart = u[0] < rest.sum(axis=1).min()
    return jnp.where(apart, jax.vmap(pick)(u[2:], rest), pick(u[1], overlap))


def _discrete_gibbs(kernel: DiscreteGibbs, key: Key, pair: Position) -> Position:
    parts = take(pair, kernel.on)
    values = jnp.asarray(kernel.values).astype(parts.dtype)
    logs = jax.vmap(lambda position: jax.vmap(partial(kernel.evaluate_at, position))(values))(pair)
    logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)
    moves = jax.vmap(kernel.can_move)(parts, logs)
    # A chain that stays may have no law, and its NaN would spoil the other's draw.
    weights = jnp.where(moves[:, None], jnp.exp(logs - logs.max(axis=1, keepdims=True)), 1)
    drawn = jax.vmap(partial(element, values))(_maximal(key, weights))
    return put(pair, kernel.on, jax.vmap(jnp.where)(moves, drawn, parts))


def _from_matrix(kernel: Any, key: Key, pair: Position) -> Position:
    states = take(pair, kernel.on)
    drawn = _maximal(key, jax.vmap(partial(element, kernel.matrix))(states)).astype(states.dtype)
    if isinstance(kernel, MarkovChain):
        return put(pair, kernel.on, jnp.where(kernel.lists(states), drawn, states))
    return _decide(kernel, key, pair, drawn, kernel.hastings(states, drawn))


# By exact type: a subclass may step differently.
_RULES: dict[type, Callable[[Any, Array, Position], Position]] = {
    RandomWalk: _random_walk,
    TruncatedWalk: _truncated_walk,
    DiscreteGibbs: _discrete_gibbs,
    MarkovChain: _from_matrix,
    MatrixMetropolis: _from_matrix,
}


def steps_of(kernel: Any, name: str = "") -> list[tuple[str, Kernel]]:
    """The kernels inside combinators, each under its name there."""
    if type(kernel) is Repeat:
        return steps_of(kernel.kernel, name)
    if type(kernel) in (Cycle, Mixture):
        return [step for own, part in kernel.named_parts().items() for step in steps_of(part, own)]
    return [(name or traits.label(kernel), kernel)]


def coupled_step(
    kernel: Any, densities: Densities, key: Key, pair: Position, name: str = ""
) -> tuple[Position, Array]:
    """The next pair, and the evidence against `densities` that its exchanges gave."""

    def then(part: Kernel, own: str, part_key: Array, carry: PyTree) -> tuple[Position, Array]:
        moved, evidence = coupled_step(part, densities, part_key, carry[0], own)
        return moved, carry[1] + evidence

    carry = pair, no_evidence()
    if type(kernel) is Repeat:
        return loop_for(
            kernel.times,
            lambda i, c: then(kernel.kernel, name, random.fold_in(key, i), c),
            carry,
            key,
        )
    if type(kernel) is Cycle:
        for number, (own, part) in enumerate(kernel.named_parts().items()):
            carry = then(part, own, random.fold_in(key, number), carry)
        return carry
    if type(kernel) is Mixture:
        parts = kernel.named_parts().items()
        steps = [partial(then, part, own, random.fold_in(key, 0)) for own, part in parts]
        return branch(pick(random.uniform(key), kernel.weights), steps, carry, key)
    if density := densities.of(name or traits.label(kernel), kernel):
        return exchange_step(kernel, density, densities.reach, key, pair)
    if rule := _RULES.get(type(kernel)):
        return rule(kernel, key, pair), carry[1]
    return jax.vmap(lambda position: kernel(key, kernel.init(position)).position)(pair), carry[1]
