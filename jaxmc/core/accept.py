"""The one accept step, and the state and base class of the kernels that end with it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmc.backend.pytree import PyTree, is_float, same_structure, select
from jaxmc.core.checks import returned_scalar
from jaxmc.core.function import Function, as_function
from jaxmc.core.kernel import Events, Kernel, State
from jaxmc.core.position import conform, put, take
from jaxmc.core.types import KernelState, Key, Numbers, Position
from jaxmc.random.bits import Stream, random_bits
from jaxmc.random.elementary import exponential_from_bits


class Decision(NamedTuple):
    """The outcome of an accept step.

    Attributes:
        accepted: whether the proposal was accepted.
        log_ratio: the log of the Metropolis-Hastings ratio; NaN if the proposal was invalid.
    """

    accepted: Array
    log_ratio: Array

    @staticmethod
    def none(dtype: DTypeLike, shape: tuple[int, ...] = ()) -> "Decision":
        """The placeholder in a state that has not stepped yet."""
        return Decision(jnp.zeros(shape, bool), jnp.full(shape, -jnp.inf, dtype))

    @property
    def invalid(self) -> Array:
        """Whether the proposal was rejected for a NaN or +inf."""
        return jnp.isnan(self.log_ratio)

    @property
    def probability(self) -> Array:
        """The probability with which it was accepted."""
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


def accept(key: Key, current: Numbers, proposed: Numbers, correction: Numbers = 0.0) -> Decision:
    """Accept with probability min(1, exp(proposed − current + correction)) (Hastings 1970).

    A proposal whose log density or correction is NaN or +inf is rejected and marked invalid.
    Arrays give one independent decision for each element.

    Args:
        key: the decision uses a stream of it that no variate does, so the proposal may be drawn
            from the same key. Two decisions need two keys.
        current: the log density at the chain's position x.
        proposed: the log density at the proposal y.
        correction: log q(x|y) − log q(y|x), plus any log Jacobian; 0 for a symmetric proposal.

    Returns:
        The decision, with `.accepted`, `.probability` and `.invalid`.

    >>> import jax, jaxmc
    >>> bool(jaxmc.accept(jax.random.key(0), current=-3.0, proposed=-1.0).accepted)
    True
    """
    log_ratio = jnp.asarray(proposed - current + correction)
    outside = proposed == -jnp.inf
    valid = outside | ((proposed < jnp.inf) & (correction < jnp.inf))
    log_ratio = jnp.where(valid, jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio), jnp.nan)
    width = 64 if log_ratio.dtype == jnp.float64 else 32
    noise = exponential_from_bits(random_bits(key, log_ratio.shape, width, Stream.ACCEPT))
    return Decision(-noise < log_ratio, log_ratio)


class MetropolisState(State):
    """The state of a `MetropolisKernel`.

    Attributes:
        logdensity: the log density at `position`.
        decision: that of the last proposal.
        terms: None, except inside `tempering`: there the target's and the reference's log
            densities, which `decide` keeps fresh so that a swap needs no evaluation.
    """

    logdensity: Array
    decision: Decision
    terms: PyTree = None

    @property
    def accepted(self) -> Array:
        """Whether the last proposal was accepted."""
        return self.decision.accepted

    @property
    def acceptance(self) -> Array:
        """The probability with which the last proposal was accepted."""
        return self.decision.probability

    @property
    def invalid(self) -> Array:
        """Whether the last proposal was rejected for a NaN or +inf."""
        return self.decision.invalid


def _promoted(value: Numbers, like: Array) -> Numbers:
    return jnp.asarray(value, like.dtype) if is_float(like) else value


class DensityKernel(Kernel):
    """A kernel with a log density of the whole position."""

    logdensity: Function

    def __post_init__(self) -> None:
        vars(self)["logdensity"] = as_function("logdensity", self.logdensity)
        super().__post_init__()

    def evaluate(self, position: Position) -> Array:
        """The log density at `position`, checked to be a real scalar."""
        return returned_scalar("logdensity", self.logdensity(position))

    def evaluate_at(self, position: Position, part: Position) -> Array:
        """The log density with the moving entries of `position` replaced by `part`."""
        return self.evaluate(put(position, self.on, part))


class MetropolisKernel(DensityKernel):
    """The base of a Metropolis-Hastings kernel, whose `step` hands a proposal to `decide`.

    It caches the log density, and counts proposals, acceptances and invalid proposals.

    Attributes:
        logdensity: `position -> scalar`: a plain function, or a callable pytree with data.

    >>> import jax, jaxmc
    >>> class Reflection(jaxmc.MetropolisKernel):
    ...     def step(self, key, state):
    ...         return self.decide(key, state, -state.position)
    >>> kernel = Reflection(logdensity=lambda x: -0.5 * x**2)
    >>> float(kernel(jax.random.key(0), kernel.init(1.0)).position)
    -1.0
    """

    def start(self, position: Position) -> KernelState:
        value = self.evaluate(position)
        return MetropolisState(
            position=position, logdensity=value, decision=Decision.none(value.dtype)
        )

    def decide(
        self, key: Key, state: KernelState, proposal: Position, correction: Numbers = 0.0
    ) -> KernelState:
        """Evaluate the log density at a proposal, and move there or stay.

        Args:
            key: as for `accept`; the proposal may have been drawn from it.
            state: the chain's state.
            proposal: a value for what moves: the position, one entry if `on` is a name, or a
                dict of entries if it is a tuple of names.
            correction: log q(x|y) − log q(y|x); 0 for a symmetric proposal.

        Returns:
            The next state.
        """
        part = take(state.position, self.on)
        if same_structure(proposal, part):
            proposal = jax.tree.map(_promoted, proposal, part)
        proposal = conform(f"The proposal of {type(self).__name__}", proposal, part, self.on)
        if state.terms is None:
            terms, proposed = None, self.evaluate_at(state.position, proposal)
        else:
            terms = self.logdensity.wrapped.terms(put(state.position, self.on, proposal))
            proposed = self.logdensity.wrapped.combined(terms)
        decision = accept(key, state.logdensity, proposed, correction)
        moved = self._settle(state, proposal, proposed, decision)
        return moved.replace(terms=select(decision.accepted, terms, state.terms))

    def _settle(
        self, state: KernelState, proposal: Position, proposed: Array, decision: Decision
    ) -> KernelState:
        """The state after a `decision` on `proposal`, whose log density is `proposed`."""
        part = select(decision.accepted, proposal, take(state.position, self.on))
        return state.replace(
            position=put(state.position, self.on, part),
            logdensity=jnp.where(decision.accepted, proposed, state.logdensity),
            decision=jax.tree.map(lambda x, old: x.astype(old.dtype), decision, state.decision),
        )

    def events(self, state: KernelState) -> Events:
        return state.decision.events()
