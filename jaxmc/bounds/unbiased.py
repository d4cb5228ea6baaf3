"""Estimates with no bias from the start (Jacob, O'Leary and Atchadé 2020)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.special import stdtrit

from jaxmc.backend.calls import one_call
from jaxmc.backend.pytree import PyTree, named_leaves
from jaxmc.bounds.lagged import CouplingReport, report_from
from jaxmc.bounds.pairs import LONGEST, MAX_STEPS, Pairs
from jaxmc.core.checks import check_count, check_fraction
from jaxmc.core.estimate import Estimate, mean_over_chains
from jaxmc.core.function import as_function
from jaxmc.core.position import Position
from jaxmc.core.types import KernelLike, Key


@dataclass(frozen=True)
class UnbiasedResult:
    """The mean of independent unbiased estimates, one from each pair of chains.

    Attributes:
        estimate: that mean and its standard error, each shaped like what `f` returns.
        replicates: the pairs' own estimates, along a leading axis.
        coupling: their meeting times, and the bound on the distance that those give.
        burn_in: the first step that was averaged.
        steps: how many steps were averaged.
    """

    estimate: Estimate
    replicates: PyTree
    coupling: CouplingReport
    burn_in: int
    steps: int

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The ends of a confidence interval, which is exact as the number of pairs grows."""
        level = float(check_fraction("level", level))
        width = stdtrit(len(self.coupling.meeting_times) - 1, (1 + level) / 2)
        return (
            jax.tree.map(lambda value, error: value - width * error, *self.estimate),
            jax.tree.map(lambda value, error: value + width * error, *self.estimate),
        )

    def __str__(self) -> str:
        values, errors = map(named_leaves, self.estimate)
        return "\n".join(f"{name}: {Estimate(x, errors[name])}" for name, x in values.items())


def _position(position: Position) -> Position:
    return position


@one_call()
def unbiased_estimate(
    key: Key,
    kernel: KernelLike,
    init: Position,
    f: Callable[[Position], PyTree] = _position,
    *,
    chains: int = 4096,
    burn_in: int | None = None,
    steps: int | None = None,
    lag: int | None = None,
    max_steps: int = MAX_STEPS,
    logdensity: Callable[[Position], Any] | None = None,
    logtransition: Any = None,
) -> UnbiasedResult:
    """The mean of `f(position)` under the target, with no bias however short the burn-in.

    For the coupled chains X and Y of `lagged_coupling`, whose other arguments these are,
    f(X_t) + Σ_{j≥1} [f(X_{t+j·lag}) − f(Y_{t+(j−1)·lag})] has exactly that mean, and the sum ends
    when they meet. Each pair averages it over `steps` values of t, from `burn_in` on.

    The settings change only the variance. By default a pilot run finds the time within which 99%
    of pairs meet; that is the `burn_in` and the `lag`, and `steps` is five times as many.

    Args:
        key: a JAX key.
        kernel: as for `lagged_coupling`, like `init`, `max_steps`, `logdensity` and
            `logtransition`.
        f: `position -> value`, the function to average.
        chains: the number of independent pairs.
        burn_in: the first t.
        steps: how many values of t each pair averages.
        lag: how many steps X is ahead of Y.

    Returns:
        The estimate, with its standard error and confidence interval.

    Reference:
        Jacob, O'Leary and Atchadé (2020).

    >>> import jax, jaxmc
    >>> kernel = jaxmc.random_walk(lambda x: -0.5 * x**2, scale=2.4)
    >>> result = jaxmc.bounds.unbiased_estimate(jax.random.key(0), kernel, 10.0, lambda x: x**2)
    >>> print(result.estimate.value.round(1))
    1.0
    """
    burn_in = None if burn_in is None else check_count("burn_in", burn_in, 0, LONGEST)
    steps = None if steps is None else check_count("steps", steps, 1, LONGEST)
    lag = None if lag is None else check_count("lag", lag, 1, LONGEST)
    pairs = Pairs(
        key, kernel, init, as_function("f", f), chains, max_steps, logdensity, logtransition
    )
    typical = pairs.pilot() if None in (burn_in, steps, lag) else 0
    burn_in = typical if burn_in is None else burn_in
    steps, lag = steps or 5 * typical, lag or typical
    done = pairs.run(lag, burn_in, burn_in + steps - 1)
    replicates = jax.tree.map(lambda a, b: a.astype(float) + b, done.average, done.correction)
    if not jax.tree.leaves(replicates):
        raise TypeError("f must return a number or a pytree of arrays, but it returned none.")
    for name, values in named_leaves(replicates, "f").items():
        if not np.isfinite(values).all():
            raise FloatingPointError(
                f"f gave NaN or infinity for {name} at a position that a chain visited."
            )
    estimate = Estimate(
        jax.tree.map(lambda x: mean_over_chains(x).value, replicates),
        jax.tree.map(lambda x: mean_over_chains(x).error, replicates),
    )
    coupling = report_from(np.asarray(done.met), lag)
    return UnbiasedResult(estimate, replicates, coupling, burn_in, steps)
