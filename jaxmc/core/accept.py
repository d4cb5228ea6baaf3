"""The one accept step, and the state and base class of the kernels that end with it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.fusing import together
from jaxmc.backend.pytree import select
from jaxmc.core.checks import returned_scalar
from jaxmc.core.function import Function
from jaxmc.core.kernel import Events, Kernel, State
from jaxmc.core.position import Position, put, take
from jaxmc.random.bits import Stream, random_bits
from jaxmc.random.elementary import exponential_from_bits


class Decision(NamedTuple):
    """The outcome of an accept step. `log_ratio` is NaN when the proposal was invalid."""

    accepted: Array
    log_ratio: Array

    @staticmethod
    def none(dtype: Any, shape: tuple[int, ...] = ()) -> "Decision":
        """The placeholder in a state that has not stepped yet."""
        return Decision(jnp.zeros(shape, bool), jnp.full(shape, -jnp.inf, dtype))

    @property
    def invalid(self) -> Array:
        return jnp.isnan(self.log_ratio)

    @property
    def probability(self) -> Array:
        return jnp.where(self.invalid, 0, jnp.exp(jnp.minimum(self.log_ratio, 0)))

    def events(self) -> Events:
        """The counts of one decision, or of an array of them."""
        if self.accepted.ndim == 0:
            return {"proposed": 1, "accepted": self.accepted, "invalid": self.invalid}
        return {
            "proposed": self.accepted.size,
            "accepted": self.accepted.sum(),
            "invalid": self.invalid.sum(),
        }


def accept(key: Array, current: Any, proposed: Any, correction: Any = 0.0) -> Decision:
    """Accept with probability min(1, exp(proposed − current + correction)), elementwise.

    `current` and `proposed` are log densities. A proposal whose density or correction is NaN or
    +inf is rejected and marked invalid. The uniform comes from a stream of `key` that no variate
    uses, so a built-in kernel may draw its proposal from the same key.
    """
    log_ratio = jnp.asarray(proposed - current + correction)
    outside = proposed == -jnp.inf
    valid = outside | ((proposed < jnp.inf) & (correction < jnp.inf))
    log_ratio = jnp.where(valid, jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio), jnp.nan)
    width = 64 if log_ratio.dtype == jnp.float64 else 32
    noise = exponential_from_bits(random_bits(key, log_ratio.shape, width, Stream.ACCEPT))
    return together(Decision(-noise < log_ratio, log_ratio))


class MetropolisState(State):
    """`logdensity` is cached at `position`; `decision` is that of the last proposal.

    A ladder sets `terms` to the parts of its tempered density. `decide` then keeps them fresh,
    so that a swap needs no evaluation of its own.
    """

    logdensity: Array
    decision: Decision
    terms: Any = None

    @property
    def accepted(self) -> Array:
        return self.decision.accepted

    @property
    def acceptance(self) -> Array:
        """The probability with which the last proposal was accepted."""
        return self.decision.probability

    @property
    def invalid(self) -> Array:
        """Whether the last proposal was rejected for a NaN or +inf."""
        return self.decision.invalid


class DensityKernel(Kernel):
    """A kernel with a log density of the whole position."""

    logdensity: Function

    def evaluate(self, position: Position) -> Array:
        return returned_scalar("logdensity", self.logdensity(position))

    def evaluate_at(self, position: Position, part: Position) -> Array:
        """The log density with the moving entries of `position` replaced by `part`."""
        return self.evaluate(put(position, self.on, part))


class MetropolisKernel(DensityKernel):
    """A subclass's `step` draws a proposal and hands it to `decide`."""

    def start(self, position: Position) -> Any:
        value = self.evaluate(position)
        return MetropolisState(
            position=position, logdensity=value, decision=Decision.none(value.dtype)
        )

    def decide(self, key: Array, state: Any, proposal: Position, correction: Any = 0.0) -> Any:
        """Move to `proposal`, a value for the moving entries, or stay."""
        if state.terms is None:
            terms, proposed = None, self.evaluate_at(state.position, proposal)
        else:
            terms = self.logdensity.wrapped.terms(put(state.position, self.on, proposal))
            proposed = self.logdensity.wrapped.combined(terms)
        decision = accept(key, state.logdensity, proposed, correction)
        moved = self.settle(state, proposal, proposed, decision)
        return moved.replace(terms=select(decision.accepted, terms, state.terms))

    def settle(self, state: Any, proposal: Position, proposed: Array, decision: Decision) -> Any:
        part = select(decision.accepted, proposal, take(state.position, self.on))
        return state.replace(
            position=put(state.position, self.on, part),
            logdensity=jnp.where(decision.accepted, proposed, state.logdensity),
            decision=jax.tree.map(lambda x, old: x.astype(old.dtype), decision, state.decision),
        )

    def events(self, state: Any) -> Events:
        return state.decision.events()
