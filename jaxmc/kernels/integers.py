"""Kernels on the integers and on the states 0, …, n − 1 of a finite set."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import is_traced, static
from jaxmc.core.accept import MetropolisKernel, MetropolisState
from jaxmc.core.checks import as_floats, check_count, describe
from jaxmc.core.function import as_function
from jaxmc.core.kernel import Kernel, State
from jaxmc.core.position import On, Position, check_on, dimension, put, require_integers, take
from jaxmc.core.types import Key, LogDensity, Numbers
from jaxmc.finite.matrix import check_stochastic
from jaxmc.kernels.choice import element, pick


class IntegerWalk(MetropolisKernel):
    reach: int = static(default=1)

    def prepare(self, position: Position) -> Position:
        return require_integers("integer_walk", position, self.on)

    def step(self, key: Key, state: MetropolisState) -> MetropolisState:
        leaves, structure = jax.tree.flatten(take(state.position, self.on))
        highs = np.array([dimension(leaves), 2 * self.reach], np.int32)
        site, length = random.randint(key, (2,), 0, highs, np.int32)
        jump = jnp.where(length < self.reach, length - self.reach, length - self.reach + 1)
        moved, wrapped, start = [], jnp.asarray(False), 0
        for leaf in leaves:
            here = np.arange(start, start + leaf.size).reshape(leaf.shape) == site
            moved.append(jnp.where(here, leaf + jump.astype(leaf.dtype), leaf))
            wrapped |= jnp.any(here & ((moved[-1] > leaf) != (jump > 0)))
            start += leaf.size
        proposal = jax.tree.unflatten(structure, moved)
        return self.decide(key, state, proposal, jnp.where(wrapped, -jnp.inf, 0.0))


class OnFiniteSet(Kernel):
    matrix: Numbers

    def prepare(self, position: Position) -> Position:
        part = take(position, self.on)
        if getattr(part, "shape", None) != ():
            raise ValueError(
                f"A kernel made from a matrix moves one integer, not {describe(part)}. "
                "Pick the entry with on=."
            )
        return require_integers("A kernel made from a matrix", position, self.on)

    def validate(self, positions: Position) -> None:
        states, size = take(positions, self.on), len(self.matrix)
        for chain in np.flatnonzero((states < 0) | (states >= size))[:1]:
            raise ValueError(
                f"Chain {chain} starts at {states[chain]}, but the states of a {size}×{size} "
                f"matrix are 0 to {size - 1}."
            )

    def lists(self, state: Array) -> Array:
        """Another kernel may have left the chain at a state that the matrix never leads to."""
        return (state >= 0) & (state <= len(self.matrix) - 1)

    def draw(self, key: Key, state: Array) -> Array:
        return pick(random.uniform(key), element(self.matrix, state)).astype(state.dtype)


class MatrixMetropolis(OnFiniteSet, MetropolisKernel):
    def hastings(self, x: Array, y: Array) -> Array:
        logs = jnp.log(self.matrix)
        return jnp.where(self.lists(x), logs[y, x] - logs[x, y], -jnp.inf)

    def step(self, key: Key, state: MetropolisState) -> MetropolisState:
        x = take(state.position, self.on)
        y = self.draw(key, x)
        return self.decide(key, state, y, self.hastings(x, y))


class MarkovChain(OnFiniteSet):
    def step(self, key: Key, state: State) -> State:
        x = take(state.position, self.on)
        drawn = jnp.where(self.lists(x), self.draw(key, x), x)
        return State(position=put(state.position, self.on, drawn))


def _stochastic(name: str, matrix: Numbers) -> Numbers:
    if not is_traced(matrix):
        return check_stochastic(matrix, name)
    matrix = as_floats(name, matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but it is {describe(matrix)}.")
    return matrix


def integer_walk(logdensity: LogDensity, *, reach: int = 1, on: On = None) -> Kernel:
    """Add ±1 to one integer chosen at random, with a Metropolis test.

    Args:
        logdensity: `position -> scalar`, up to a constant, `-inf` outside the support.
        reach: the step is uniform on ±1, …, ±reach.
        on: the entries of a dict position to move; by default all.

    Returns:
        A kernel whose state has `logdensity`, `accepted`, `acceptance` and `invalid`.

    >>> import jax, jaxmc
    >>> kernel = jaxmc.integer_walk(lambda n: 0.0)
    >>> abs(int(kernel(jax.random.key(0), kernel.init(0)).position))
    1
    """
    return IntegerWalk(
        logdensity=as_function("logdensity", logdensity),
        reach=check_count("reach", reach, maximum=2**29),
        on=check_on(on),
    )


def matrix_metropolis(logdensity: LogDensity, proposal: Numbers, *, on: On = None) -> Kernel:
    """Metropolis-Hastings on 0, …, n − 1, proposing j from i with probability `proposal[i, j]`.

    Its exact transition matrix is `jaxmc.finite.metropolis_matrix(weights, proposal)`.

    Args:
        logdensity: the log weight of a state, up to a constant.
        proposal: an n × n matrix whose rows sum to 1.
        on: the entry of a dict position to move.

    Returns:
        A kernel whose state has `logdensity`, `accepted`, `acceptance` and `invalid`.

    Reference:
        Hastings (1970).

    >>> import jax, jaxmc
    >>> kernel = jaxmc.matrix_metropolis(lambda i: 1.0 * i, [[0, 1], [1, 0]])
    >>> int(kernel(jax.random.key(0), kernel.init(0)).position)
    1
    """
    return MatrixMetropolis(
        logdensity=as_function("logdensity", logdensity),
        matrix=_stochastic("proposal", proposal),
        on=check_on(on),
    )


def markov_chain(matrix: Numbers, *, on: On = None) -> Kernel:
    """The kernel on 0, …, n − 1 that moves from i to j with probability `matrix[i, j]`.

    Args:
        matrix: an n × n matrix whose rows sum to 1.
        on: the entry of a dict position to move.

    Returns:
        A kernel whose state is the position alone.

    >>> import jax, jaxmc
    >>> kernel = jaxmc.markov_chain([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]])
    >>> int(kernel(jax.random.key(0), kernel.init(2)).position)
    1
    """
    return MarkovChain(matrix=_stochastic("matrix", matrix), on=check_on(on))
