"""The length of trajectories that all chains share, and how warmup learns it.

ChEES (Hoffman, Radul and Sountsov 2021) and SNAPER (Sountsov and Hoffman 2021) climb a criterion
that peaks near a quarter of the slowest oscillation. Its gradient is unbounded and oscillates, so a
few distant chains can drive the length to its limit. We aim at the same place by counting: along
the target's widest axis, a trajectory of phase φ crosses the mean with probability φ/π. That signal
is bounded and rises steadily with the length.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc.core.checks import check_count, check_scalar, check_values
from jaxmc.core.clock import Clock
from jaxmc.core.factors import Factor
from jaxmc.core.kernel import Tree
from jaxmc.core.tunables import Average, Mean, Scale

# The share of trajectories that should cross. Just past ½, successive draws are anticorrelated,
# which helps means and costs variances little.
_CROSSING = 0.6

# One that has reversed this often is long enough anyway: the mean may lie between two modes.
_MOST_REVERSALS = 3


def length_settings(leapfrogs: float | None, max_leapfrogs: int) -> Tree:
    """A kernel's fields, from the user's arguments."""
    limit = check_count("max_leapfrogs", max_leapfrogs, 2, 2**20)
    mean = check_values(
        "leapfrogs",
        min(4, limit / 1.5) if leapfrogs is None else leapfrogs,
        f"from 1 to max_leapfrogs={limit}",
        lambda n: (n >= 1) & (n <= limit),
    )
    return {
        "leapfrogs": check_scalar("leapfrogs", mean),
        "max_leapfrogs": limit,
        "tune_length": leapfrogs is None,
    }


def jittered(mean: ArrayLike, most: ArrayLike, clock: Clock) -> Array:
    """A number of steps from half the mean to one and a half times it, rounded at random."""
    count = jnp.floor(mean * (0.5 + clock.spread()) + clock.spread(other=True))
    return jnp.clip(count, 1, most).astype(np.int32)


class Excursion(NamedTuple):
    """A trajectory along the widest axis, from its start: where it is, and where it has been."""

    offset: Array
    lowest: Array
    highest: Array
    reversals: Array

    @staticmethod
    def none(dtype: np.dtype) -> "Excursion":
        return Excursion(*[jnp.zeros((), dtype)] * 4)

    def after(self, axis: Array, momenta: tuple[Array, ...], step_size: Array) -> "Excursion":
        """One step on, given the momenta before, during and after it."""
        before, during, after = (jnp.sum(axis * momentum) for momentum in momenta)
        offset = self.offset + step_size * during
        lowest, highest = jnp.minimum(self.lowest, offset), jnp.maximum(self.highest, offset)
        return Excursion(offset, lowest, highest, self.reversals + (before * after < 0))


def length_tunables(
    x: Array,
    leapfrogs: ArrayLike,
    fewest: ArrayLike | None,
    most: int,
    early: ArrayLike | None,
    centre: Array | None,
    axis: Array | None,
) -> Tree:
    """The mean number of steps, the target's mean, and its widest axis in whitened coordinates."""
    length, too_short = (jnp.asarray(value, x.dtype) for value in (leapfrogs, 1 - _CROSSING))
    floor = 1.0 if fewest is None else fewest
    first_axis = np.cos(np.arange(len(x)))
    return {
        "leapfrogs": Scale(
            value=length, target=too_short, floor=floor, ceiling=most / 1.5, early_ceiling=early
        ),
        "centre": Average(value=x if centre is None else jnp.asarray(centre, x.dtype)),
        "axis": Average(value=jnp.asarray(first_axis if axis is None else axis, x.dtype)),
    }


def length_signals(
    origin: Array,
    excursion: Excursion,
    diverged: Array,
    counts: Array,
    factor: Factor,
    centre: Array | None,
    axis: Array | None,
) -> Tree:
    """What a trajectory from `origin` says about them. It bears on the length if it `counts`."""
    offset = factor.whiten(origin - (0 if centre is None else centre))
    axis = jnp.ones_like(offset) if axis is None else axis
    start = jnp.sum(offset * axis)
    crossed = (start + excursion.lowest < 0) & (start + excursion.highest > 0)
    long_enough = crossed | (excursion.reversals >= _MOST_REVERSALS) | diverged
    # Chains far out in a tail must move neither the centre nor the axis.
    weight = 1 / (1 + jnp.mean(offset**2) / 25)
    along = start / jnp.linalg.norm(axis)
    return {
        "leapfrogs": Mean(counts & ~long_enough, counts),
        "centre": Mean(weight * origin, weight),
        # One round of power iteration on the covariance.
        "axis": Mean(weight * along * offset, weight * along**2),
    }
