"""A Gibbs step by rejection from an envelope."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import select, static
from jaxmc.core.accept import DensityKernel, accept
from jaxmc.core.checks import check_count, returned_scalar
from jaxmc.core.function import Function, as_function
from jaxmc.core.kernel import Events, Kernel, State
from jaxmc.core.loops import loop_while
from jaxmc.core.position import On, Position, check_on, conform, put, take
from jaxmc.core.types import Key, LogDensity
from jaxmc.kernels.metropolis_hastings import nan_unless_finite


class RejectionState(State):
    """Of `tries` candidates, all failed if `exhausted`.

    `violated` if the density beat the envelope at one of them, or the chain was beyond its support.
    """

    logdensity: Array
    tries: Array
    exhausted: Array
    violated: Array
    invalid: Array


class RejectionGibbs(DensityKernel):
    draw: Function
    logenvelope: Function
    max_tries: int = static()

    def start(self, position: Position) -> RejectionState:
        no, none = jnp.zeros((), bool), jnp.zeros((), np.int32)
        return RejectionState(
            position=position,
            logdensity=self.evaluate(position),
            tries=none,
            exhausted=no,
            violated=no,
            invalid=none,
        )

    def step(self, key: Key, state: RejectionState) -> RejectionState:
        position = state.position
        part = take(position, self.on)

        def attempt(number: Array, tried: RejectionState) -> RejectionState:
            own_key = random.fold_in(key, number)
            value = conform("draw", self.draw(random.fold_in(own_key, 0), position), part, self.on)
            candidate = put(position, self.on, value)
            logdensity = self.evaluate(candidate)
            envelope = returned_scalar("logenvelope", self.logenvelope(candidate))
            decision = accept(own_key, 0.0, logdensity, nan_unless_finite(value, -envelope))
            rounding = 32 * jnp.finfo(logdensity.dtype).eps * (1 + jnp.abs(logdensity))
            return RejectionState(
                position=select(decision.accepted, value, part),
                logdensity=jnp.where(decision.accepted, logdensity, state.logdensity),
                tries=tried.tries + 1,
                exhausted=~decision.accepted,
                violated=tried.violated | (decision.log_ratio > rounding),
                invalid=tried.invalid + decision.invalid,
            )

        # No candidate leads back to where the envelope is zero, so a chain there tries none.
        covered = returned_scalar("logenvelope", self.logenvelope(position)) > -jnp.inf
        beyond = ~covered & (state.logdensity > -jnp.inf)
        first = self.start(position).replace(
            position=part, logdensity=state.logdensity, exhausted=~beyond, violated=beyond
        )
        last = loop_while(lambda tried: tried.exhausted, attempt, first, self.max_tries, key)
        return last.replace(position=put(position, self.on, last.position))

    def events(self, state: RejectionState) -> Events:
        return {
            "proposed": state.tries,
            "accepted": ~state.exhausted & (state.tries > 0),
            "invalid": state.invalid,
            "exhausted": state.exhausted,
            "violated": state.violated,
        }

    def concerns(self, totals: Events) -> list[str]:
        found = []
        if violated := int(totals["violated"].sum()):
            found.append(
                f"The density rose above its envelope in {violated:,} steps, so the draws may "
                "be wrong. Raise logenvelope until it is at least logdensity everywhere."
            )
        if exhausted := int(totals["exhausted"].sum()):
            found.append(
                f"{exhausted:,} steps rejected all max_tries={self.max_tries} candidates and "
                "stayed put. That is exact but slow: tighten the envelope, or raise max_tries."
            )
        return found


def rejection_gibbs(
    logdensity: LogDensity,
    draw: Callable[[Array, Position], Any],
    logenvelope: Callable[[Position], Any],
    *,
    max_tries: int = 256,
    on: On = None,
) -> Kernel:
    """Draw from a conditional by rejection: keep a candidate with probability density/envelope.

    The envelope may depend on the other entries, but not on the present value of those that move.

    Args:
        logdensity: `position -> scalar`, up to a constant, `-inf` outside the support.
        draw: `(key, position) -> value`, a candidate with density ∝ exp(`logenvelope`).
        logenvelope: `position -> scalar`, at least `logdensity` everywhere. A violation is
            reported.
        max_tries: after this many failures the chain stays put, which is still exact.
        on: the entries of a dict position to move; by default all.

    Returns:
        A kernel whose state has `logdensity`, the number of `tries`, and the flags `exhausted` and
        `violated`.

    Reference:
        von Neumann (1951).

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> kernel = jaxmc.rejection_gibbs(
    ...     lambda x: -0.5 * x**2 - jnp.log1p(x**2),
    ...     lambda key, x: jaxmc.random.normal(key), lambda x: -0.5 * x**2)
    >>> bool(kernel(jax.random.key(0), kernel.init(0.0)).exhausted)
    False
    """
    return RejectionGibbs(
        logdensity=as_function("logdensity", logdensity),
        draw=as_function("draw", draw),
        logenvelope=as_function("logenvelope", logenvelope),
        max_tries=check_count("max_tries", max_tries),
        on=check_on(on),
    )
