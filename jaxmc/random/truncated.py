"""The standard normal on an interval, however narrow or far out."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtri
from jax.typing import ArrayLike, DTypeLike

from jaxmc.random.arguments import Sizes, prepared, promotion
from jaxmc.random.bits import Shape, random_bits
from jaxmc.random.elementary import exponential_from_bits, fine_uniform_from_bits
from jaxmc.random.rejection import PENDING, first_accepted, pending_where
from jaxmc.random.series import log1p_remainder

# Inversion serves intervals that start before _TAIL and are wider than _NARROW. Elsewhere it would
# lose digits, but there an exponential proposal is accepted at least 96% of the time.
_TAIL = 3.0
_NARROW = 0.25


def _mirrored(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """A sign, and the interval times that sign, which lies mostly to the right of 0."""
    flip = lower < -upper
    sign = jnp.where(flip, -1, 1).astype(lower.dtype)
    return sign, jnp.where(flip, -upper, lower), jnp.where(flip, -lower, upper)


def _inverted(bits: Array, low: Array, high: Array) -> Array:
    beyond_low, beyond_high = (lax.erfc(abs(end) * 0.5**0.5) / 2 for end in (low, high))
    before = jnp.where(low < 0, beyond_low, 1 - beyond_low)
    mass = jnp.where(low < 0, 1 - beyond_low, beyond_low) - beyond_high
    # The last bit picks an end and the others a distance from it, so both tails are resolved.
    near = fine_uniform_from_bits(bits) / 2
    from_low = bits & 1 == 0
    left = before + mass * jnp.where(from_low, near, 1 - near)
    right = beyond_high + mass * jnp.where(from_low, 1 - near, near)
    quantile = ndtri(jnp.minimum(left, right))
    return jnp.where(left < right, quantile, -quantile)


def _attempt(first: Array, second: Array, parameters: tuple[Array, ...]) -> Array:
    """Propose from a truncated exponential whose log density is tangent at `low + touch`."""
    low, width, touch, covered = parameters
    u = fine_uniform_from_bits(first)
    step = -log1p_remainder(-u * covered, 0) / (low + touch)
    step = jnp.where(covered < jnp.finfo(low.dtype).eps, u * width, step)
    return jnp.where(2 * exponential_from_bits(second) > (step - touch) ** 2, low + step, PENDING)


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _draw(key: Array, lower: Array, upper: Array, shape: Sizes) -> Array:
    sign, low, high = _mirrored(lower, upper)
    width = high - low
    # Robert's (1995) best rate for a tail; on a narrow interval, the slope at its middle.
    touch = jnp.minimum(width / 2, 2 / (abs(low) + jnp.sqrt(low * low + 4)))
    covered = -jnp.expm1(-(low + touch) * width)
    valid = (low <= high) & (low < jnp.inf)
    central = _inverted(random_bits(key, shape, 8 * low.dtype.itemsize), low, high)
    start = pending_where(valid & ((low > _TAIL) | (width < _NARROW)), low.dtype, central)
    draws = sign * first_accepted(key, _attempt, (low, width, touch, covered), start, shape)
    inside = jnp.clip(draws, lax.nextafter(lower, upper), lax.nextafter(upper, lower))
    return jnp.where(valid, inside, jnp.nan)


@_draw.defjvp
def _draw_jvp(
    shape: Sizes, primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    """At a fixed quantile F, φ(x)·dx = (1 − F)·φ(low)·dlow + F·φ(high)·dhigh."""
    key, lower, upper = primals
    draws = _draw(key, lower, upper, shape)
    sign, low, high = _mirrored(lower, upper)
    x = sign * draws
    at_low, at_x, at_high = log_ndtr(-low), log_ndtr(-x), log_ndtr(-high)
    mass = jnp.expm1(at_high - at_low)
    below = jnp.expm1(at_x - at_low) / mass
    above = jnp.exp(at_x - at_low) * jnp.expm1(at_high - at_x) / mass
    by_low = above * jnp.exp((x - low) * (x + low) / 2)
    by_high = below * jnp.exp((x - high) * (x + high) / 2)
    # Those differences cancel on an interval so short that the density is level.
    level = (high - low) * (1 + abs(low)) < jnp.finfo(x.dtype).eps ** (1 / 4)
    along = jnp.where(high > low, (x - low) / (high - low), 0.5)
    by_low, by_high = jnp.where(level, 1 - along, by_low), jnp.where(level, along, by_high)
    by_lower, by_upper = jnp.where(sign > 0, by_low, by_high), jnp.where(sign > 0, by_high, by_low)
    return draws, by_lower * tangents[1] + by_upper * tangents[2]


_truncated_normal = jax.jit(_draw, static_argnums=3)


@promotion()
def truncated_normal(
    key: Array,
    lower: ArrayLike,
    upper: ArrayLike,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """Standard normal draws conditioned on `lower < x < upper`. Either end may be infinite.

    Equal finite ends give that point. Ends that are NaN or in the wrong order give NaN.

    Args:
        key: a JAX key.
        lower: the lower end.
        upper: the upper end.
        shape: of the result; by default that of the parameters, broadcast together.
        dtype: of the result.

    Reference:
        Robert (1995), for the tails.

    >>> import jax, jaxmc
    >>> bool(30 < jaxmc.random.truncated_normal(jax.random.key(0), 30.0, float("inf")) < 31)
    True
    """
    return _truncated_normal(*prepared(key, shape, dtype, lower=lower, upper=upper))
