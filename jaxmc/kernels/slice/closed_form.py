"""Slices in closed form, one for each factor of a density (Damien, Wakefield and Walker 1999)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc import random
from jaxmc.core.checks import describe, returned_pair, returned_scalar
from jaxmc.core.function import Function, as_function
from jaxmc.core.kernel import Events, Kernel, State
from jaxmc.core.position import On, Position, as_continuous, check_on, put, take
from jaxmc.core.types import Key


class ClosedFormState(State):
    """`logdensity` holds each factor's log; `violated` if the last interval missed the position."""

    logdensity: Array
    accepted: Array
    violated: Array


class ClosedFormSlice(Kernel):
    logfactors: tuple[Function, ...]
    intervals: tuple[Function, ...]

    def prepare(self, position: Position) -> Position:
        if getattr(part := take(position, self.on), "shape", None) != ():
            raise ValueError(
                f"closed_form_slice moves one number, not {describe(part)}. Pick it with on=."
            )
        return as_continuous(position, self.on)

    def _logs(self, position: Position) -> Array:
        return jnp.stack(
            [returned_scalar("A logfactor", each(position)) for each in self.logfactors]
        )

    def start(self, position: Position) -> ClosedFormState:
        no = jnp.zeros((), bool)
        return ClosedFormState(
            position=position, logdensity=self._logs(position), accepted=no, violated=no
        )

    def step(self, key: Key, state: ClosedFormState) -> ClosedFormState:
        x = take(state.position, self.on)
        levels = state.logdensity - random.exponential(
            key, state.logdensity.shape, state.logdensity.dtype
        )
        low, high = jnp.asarray(-jnp.inf), jnp.asarray(jnp.inf)
        for interval, level in zip(self.intervals, levels, strict=True):
            ends = returned_pair("An interval", interval(level, state.position), "(low, high)")
            low, high = jnp.maximum(low, ends[0]), jnp.minimum(high, ends[1])
        y = random.uniform(random.fold_in(key, 0), (), x.dtype, low, high)
        logs = self._logs(put(state.position, self.on, y))
        accepted = jnp.all((logs >= levels) & (logs < jnp.inf)) & jnp.isfinite(y)
        accepted &= (low <= x) & (x <= high)  # or no draw could lead back
        rounding = jnp.finfo(x.dtype).eps ** 0.5 * (jnp.abs(x) + high - low + 1)
        return ClosedFormState(
            position=put(state.position, self.on, jnp.where(accepted, y, x)),
            logdensity=jnp.where(accepted, logs, state.logdensity),
            accepted=accepted,
            violated=(x < low - rounding) | (x > high + rounding) | ~jnp.isfinite(high - low),
        )

    def events(self, state: ClosedFormState) -> Events:
        return {"proposed": 1, "accepted": state.accepted, "violated": state.violated}

    def concerns(self, totals: Events) -> list[str]:
        # Rounding at the very top of a slice can make a right formula give NaN now and then.
        if (share := totals["violated"].sum() / max(totals["proposed"].sum(), 1)) < 1e-4:
            return []
        return [
            f"In {share:.2%} of steps the interval was unbounded or missed the chain's own "
            "position, which is always in the slice, so those steps stayed put and the draws may "
            "be wrong. Check the intervals."
        ]


def closed_form_slice(
    *factors: tuple[Callable[[Position], Any], Callable[[Array, Position], tuple[Any, Any]]],
    on: On = None,
) -> Kernel:
    """Slice-sample a scalar whose density is a product of factors with known slices.

    A step draws a level under each factor, then a uniform point in the intersection of the slices.

    Args:
        *factors: pairs `(logfactor, interval)`, where `interval(level, position)` returns the ends
            of the set on which `logfactor(position) >= level`. An interval may be too wide, at the
            cost of rejections, but must not depend on the moving entry.
        on: the entry of a dict position to move.

    Returns:
        A kernel whose state has `accepted`, `violated`, and each factor's log in `logdensity`.

    Reference:
        Damien, Wakefield and Walker (1999).

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> def interval(level, x):
    ...     return -jnp.sqrt(-2 * level), jnp.sqrt(-2 * level)
    >>> kernel = jaxmc.closed_form_slice((lambda x: -0.5 * x**2, interval))
    >>> bool(kernel(jax.random.key(0), kernel.init(0.0)).accepted)
    True
    """
    if not factors or not all(isinstance(f, tuple | list) and len(f) == 2 for f in factors):
        raise TypeError("closed_form_slice takes one or more pairs (logfactor, interval).")
    return ClosedFormSlice(
        logfactors=tuple(as_function("A logfactor", logfactor) for logfactor, _ in factors),
        intervals=tuple(as_function("An interval", interval) for _, interval in factors),
        on=check_on(on),
    )
