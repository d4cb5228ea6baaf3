"""Make two draws equal, knowing their densities p and q only up to constants.

Draw X ~ p and Y ~ q independently. Given the two values, the odds that they came the other way
round are r = p(Y)q(X) / p(X)q(Y), in which the constants cancel. Exchanging them with probability
r/(1 + r) is a Gibbs step on p ⊗ q, so it leaves each law as it was. Each chain takes its own half
of such a step, one deciding by u and the other by 1 − u; when just one exchanges, they meet.
That happens with probability at least 1 − 2·TV(p, q), and takes no loop.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import Node
from jaxmc.core.checks import returned_scalar
from jaxmc.core.function import Function
from jaxmc.core.kernel import Kernel
from jaxmc.core.position import Position, put, take
from jaxmc.core.types import Key, Numbers
from jaxmc.kernels.gibbs import Conditional

Density = Callable[[Position, Position], Any]

# With true densities, the evidence passes this test's limit less than once in 10⁹ runs.
_LOG_RARITY = np.log(2e9)


class Densities(Node):
    """What the user knows of steps that only draw. `reach` is how near chains try to meet."""

    joint: Function | None
    transitions: dict[str, Function]
    reach: Numbers

    def of(self, name: str, kernel: Kernel) -> Density | None:
        """`(new, old) -> log density` of the step called `name`, if it is known."""
        if (transition := self.transitions.get(name)) is not None:
            return lambda new, old: returned_scalar("logtransition", transition(new, old))
        if (joint := self.joint) is not None and type(kernel) is Conditional:
            return lambda new, old: returned_scalar("logdensity", joint(new))
        return None


def paired(first: Array, other: Array) -> Array:
    """Stack two arrays by a select, which vectorises where a concatenation would not."""
    return jnp.where(np.arange(2).reshape(2, *[1] * first.ndim) == 0, first, other)


def exchanged(uniform: Array, log_odds: Array, pair: Array) -> Array:
    chance = jax.nn.sigmoid(log_odds)
    return paired(
        jnp.where(uniform < chance, pair[1], pair[0]),
        jnp.where(1 - uniform <= chance, pair[0], pair[1]),
    )


def no_evidence() -> Array:
    return jnp.zeros(2, np.float32)


def exchange_step(
    kernel: Kernel, density: Density, reach: Array, key: Key, pair: Position
) -> tuple[Position, Array]:
    """Step two chains with one key while they are far apart, and try to meet when they are near.

    A shared key draws them together, and a failed exchange undoes that. So a trial draw, which
    is then discarded, measures the distance: its mean log odds is minus the symmetric divergence.
    """

    def draw(numbers: Array) -> tuple[Position, Array]:
        def one_chain(number: Array, position: Position) -> Position:
            moved = kernel(random.fold_in(key, number), kernel.init(position))
            return take(moved.position, kernel.on)

        def log_ratio(old: Position) -> Array:
            logs = jax.vmap(lambda part: density(put(old, kernel.on, part), old))(parts)
            return logs[1] - logs[0]

        parts = jax.vmap(one_chain)(numbers, pair)
        ratios = jax.vmap(log_ratio)(pair)
        odds = ratios[0] - ratios[1]
        return parts, jnp.where(odds < jnp.inf, odds, -jnp.inf)

    near = jnp.abs(draw(jnp.zeros(2, np.int32))[1]) < reach
    parts, log_odds = draw(paired(jnp.asarray(1), jnp.where(near, 2, 1)))
    log_odds = jnp.where(near, log_odds, -jnp.inf)
    uniform = random.uniform(key)
    parts = jax.tree.map(lambda leaf: exchanged(uniform, log_odds, leaf), parts)

    # If the odds are right, the draws come in their less likely order as often as the odds say.
    # Odds close to even are left out, since rounding can decide their sign.
    chance = jax.nn.sigmoid(-jnp.abs(log_odds))
    evidence = paired((log_odds > 0) - chance, chance * (1 - chance))
    evidence = jnp.where(jnp.abs(log_odds) > 0.05, evidence, 0).astype(np.float32)
    return put(pair, kernel.on, parts), evidence


def require_true_densities(evidence: np.ndarray) -> None:
    """Freedman's inequality, for the total surprise and its variance."""
    surprise, variance = evidence
    if surprise**2 > 2 * _LOG_RARITY * (variance + abs(surprise) / 3):
        raise ValueError(
            "The kernel's draws do not follow logdensity or logtransition, so the coupled chains "
            "would not follow the kernel. jaxmc.testing.check_conditionals names a wrong "
            "conditional; a collapsed one needs its own density in logtransition=."
        )
