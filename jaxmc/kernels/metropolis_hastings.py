"""Metropolis-Hastings with a proposal that the user writes (Hastings 1970)."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxmc import random
from jaxmc.backend.pytree import all_finite
from jaxmc.core.accept import MetropolisKernel, MetropolisState, accept
from jaxmc.core.checks import check_weights, describe, returned_pair, returned_scalar
from jaxmc.core.function import Function, as_function
from jaxmc.core.kernel import Kernel
from jaxmc.core.loops import branch
from jaxmc.core.position import On, Position, check_on, conform, take
from jaxmc.core.types import Key, LogDensity, Numbers
from jaxmc.kernels.choice import pick


def nan_unless_finite(proposal: Position, correction: Numbers) -> Array:
    """`correction`, or NaN if the proposal is not finite: a density may be finite even there."""
    return jnp.where(all_finite(proposal), correction, jnp.nan)


class MetropolisHastings(MetropolisKernel):
    propose: Function

    def step(self, key: Key, state: MetropolisState) -> MetropolisState:
        part = take(state.position, self.on)
        # A key of its own, since the proposal may run an accept step too.
        returned = self.propose(random.fold_in(key, 0), part)
        value, hastings = returned_pair("propose", returned, "(y, log q(x|y) − log q(y|x))")
        proposal = conform("propose", value, part, self.on)
        hastings = returned_scalar("propose, as its second result,", hastings)
        return self.decide(key, state, proposal, nan_unless_finite(proposal, hastings))


class LocalMetropolis(MetropolisKernel):
    propose: Function

    def step(self, key: Key, state: MetropolisState) -> MetropolisState:
        returned = self.propose(random.fold_in(key, 0), state.position)
        if not isinstance(returned, tuple | list) or len(returned) != 3:
            raise TypeError(
                "propose must return (y, log π(y) − log π(x), log q(x|y) − log q(y|x)), "
                f"but it returned {describe(returned)}."
            )
        proposal = conform("propose", returned[0], take(state.position, self.on), self.on)
        change = returned_scalar("propose, as its second result,", returned[1])
        hastings = returned_scalar("propose, as its third result,", returned[2])
        decision = accept(key, 0.0, change, nan_unless_finite(proposal, hastings))
        proposed = state.logdensity + change.astype(state.logdensity.dtype)
        return self._settle(state, proposal, proposed, decision)


class ProposalMixture(MetropolisKernel):
    draws: tuple[Function, ...]
    logproposals: tuple[Function, ...]
    weights: Numbers

    def step(self, key: Key, state: MetropolisState) -> MetropolisState:
        part = take(state.position, self.on)
        own_key = random.fold_in(key, 0)

        def drawing(draw: Function) -> Callable[[Position], Position]:
            return lambda x: conform("A proposal's draw", draw(own_key, x), x, self.on)

        def logmixture(y: Position, x: Position) -> Array:
            terms = [returned_scalar("A logproposal", each(y, x)) for each in self.logproposals]
            return logsumexp(jnp.stack(terms) + jnp.log(self.weights))

        chosen = pick(random.uniform(key), self.weights)
        proposal = branch(chosen, [drawing(draw) for draw in self.draws], part, key)
        hastings = logmixture(part, proposal) - logmixture(proposal, part)
        return self.decide(key, state, proposal, nan_unless_finite(proposal, hastings))


def metropolis_hastings(
    logdensity: LogDensity,
    propose: Callable[[Array, Position], tuple[Position, Any]],
    *,
    on: On = None,
) -> Kernel:
    """Draw y from any proposal q, and accept with probability min(1, π(y)q(x|y) / π(x)q(y|x)).

    Args:
        logdensity: `position -> scalar`, up to a constant, `-inf` outside the support.
        propose: `(key, x) -> (y, log q(x|y) − log q(y|x))`. With `on="name"`, x and y are that
            entry's value; with a tuple of names, dicts of those entries.
        on: the entries of a dict position to move; by default all.

    Returns:
        A kernel whose state has `logdensity`, `accepted`, `acceptance` and `invalid`.

    Reference:
        Hastings (1970).

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> def multiply(key, x):
    ...     log_factor = 0.5 * jaxmc.random.normal(key)
    ...     return x * jnp.exp(log_factor), log_factor
    >>> kernel = jaxmc.metropolis_hastings(lambda x: -x, multiply)
    >>> bool(kernel(jax.random.key(0), kernel.init(1.0)).position > 0)
    True
    """
    return MetropolisHastings(
        logdensity=as_function("logdensity", logdensity),
        propose=as_function("propose", propose),
        on=check_on(on),
    )


def local_metropolis(
    logdensity: LogDensity,
    propose: Callable[[Array, Position], tuple[Position, Any, Any]],
    *,
    on: On = None,
) -> Kernel:
    """Metropolis-Hastings whose proposal supplies the change in log density.

    The decision uses the change alone, so rounding in the running `state.logdensity` does not
    affect the chain.

    Args:
        logdensity: evaluated only when a chain starts or is taken over from another kernel.
        propose: `(key, position) -> (y, log π(y) − log π(x), log q(x|y) − log q(y|x))`. It gets the
            whole position, since the change may depend on all of it; y is the new value of the
            entries that move.
        on: the entries of a dict position to move; by default all.

    Returns:
        A kernel whose state has `logdensity`, `accepted`, `acceptance` and `invalid`.

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> def flip_one(key, bits):
    ...     site = jaxmc.random.randint(key, (), 0, len(bits))
    ...     return bits.at[site].set(1 - bits[site]), 1.0 - 2 * bits[site], 0.0
    >>> kernel = jaxmc.local_metropolis(lambda bits: 1.0 * bits.sum(), flip_one)
    >>> float(kernel(jax.random.key(0), kernel.init(jnp.zeros(100, int))).logdensity)
    1.0
    """
    return LocalMetropolis(
        logdensity=as_function("logdensity", logdensity),
        propose=as_function("propose", propose),
        on=check_on(on),
    )


def proposal_mixture(
    logdensity: LogDensity,
    proposals: Sequence[tuple[Callable[..., Position], Callable[..., Any]]],
    *,
    weights: Numbers = None,
    on: On = None,
) -> Kernel:
    """One accept step for the proposal q = Σ wᵢ·qᵢ.

    Unlike a `mixture` of kernels, a move made by one proposal may be reversed by another, so this
    accepts at least as often (Tierney 1998). It evaluates every qᵢ in each step.

    Args:
        logdensity: `position -> scalar`, up to a constant, `-inf` outside the support.
        proposals: pairs of `draw(key, x) -> y` and `logproposal(y, x)`, the *normalised* log
            qᵢ(y|x).
        weights: the wᵢ, up to a factor; by default equal.
        on: the entries of a dict position to move; by default all.

    Returns:
        A kernel whose state has `logdensity`, `accepted`, `acceptance` and `invalid`.

    >>> import jax, jaxmc
    >>> from jax.scipy.stats import norm
    >>> def step(mean):
    ...     return (lambda key, x: x + mean + jaxmc.random.normal(key),
    ...             lambda y, x: norm.logpdf(y, x + mean))
    >>> kernel = jaxmc.proposal_mixture(norm.logpdf, [step(-2.0), step(2.0)])
    >>> kernel(jax.random.key(0), kernel.init(0.0)).position.shape
    ()
    """
    if not proposals or not all(isinstance(p, tuple | list) and len(p) == 2 for p in proposals):
        raise TypeError("proposals must be a list of one or more pairs (draw, logproposal).")
    return ProposalMixture(
        logdensity=as_function("logdensity", logdensity),
        draws=tuple(as_function("A proposal's draw", draw) for draw, _ in proposals),
        logproposals=tuple(as_function("A logproposal", density) for _, density in proposals),
        weights=check_weights("weights", weights, len(proposals)),
        on=check_on(on),
    )
