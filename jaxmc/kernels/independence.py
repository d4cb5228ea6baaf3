"""The independence sampler (Tierney 1994)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc import random
from jaxmc.core.accept import MetropolisKernel, MetropolisState
from jaxmc.core.checks import returned_scalar
from jaxmc.core.function import Function, as_function
from jaxmc.core.kernel import Kernel
from jaxmc.core.position import On, Position, check_on, conform, take
from jaxmc.core.types import Key, LogDensity
from jaxmc.kernels.metropolis_hastings import nan_unless_finite


class IndependenceState(MetropolisState):
    """`logproposal` is cached at `position`."""

    logproposal: Array


class Independence(MetropolisKernel):
    draw: Function
    logproposal: Function

    def _logproposal(self, part: Position) -> Array:
        return returned_scalar("logproposal", self.logproposal(part))

    def start(self, position: Position) -> IndependenceState:
        logproposal = self._logproposal(take(position, self.on))
        return IndependenceState(**vars(super().start(position)), logproposal=logproposal)

    def step(self, key: Key, state: IndependenceState) -> IndependenceState:
        part = take(state.position, self.on)
        proposal = conform("draw", self.draw(random.fold_in(key, 0)), part, self.on)
        logproposal = self._logproposal(proposal)
        moved = self.decide(
            key, state, proposal, nan_unless_finite(proposal, state.logproposal - logproposal)
        )
        return moved.replace(logproposal=jnp.where(moved.accepted, logproposal, state.logproposal))


def independence(
    logdensity: LogDensity,
    draw: Callable[[Array], Position],
    logproposal: Callable[[Position], Any],
    *,
    on: On = None,
) -> Kernel:
    """Draw y from g wherever the chain is, and accept with probability min(1, w(y)/w(x)), w = π/g.

    The tails of g must be at least as heavy as the target's, or the chain sticks;
    `jaxmc.bounds.check_independence` tests that.

    Args:
        logdensity: `position -> scalar`, up to a constant, `-inf` outside the support.
        draw: `key -> y`, a draw from g of the entries that move.
        logproposal: `y -> scalar`, log g up to a constant.
        on: the entries of a dict position to move; by default all.

    Returns:
        A kernel whose state has `logdensity`, `accepted`, `acceptance` and `invalid`.

    Reference:
        Tierney (1994).

    >>> import jax, jaxmc
    >>> kernel = jaxmc.independence(
    ...     lambda x: -0.5 * x**2, lambda key: 2 * jaxmc.random.normal(key), lambda y: -y**2 / 8)
    >>> kernel(jax.random.key(0), kernel.init(0.0)).position.shape
    ()
    """
    return Independence(
        logdensity=as_function("logdensity", logdensity),
        draw=as_function("draw", draw),
        logproposal=as_function("logproposal", logproposal),
        on=check_on(on),
    )
