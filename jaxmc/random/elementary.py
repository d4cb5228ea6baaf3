"""Variates that are a fixed function of one or two words of random bits."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike, DTypeLike

from jaxmc.random.arguments import draw_shape, float_type, own_float_type, promotion, real_array
from jaxmc.random.bits import Shape, as_shape, blocks, from_halves, random_bits
from jaxmc.random.series import cosine_and_sine, log_of_fraction, polynomial
from jaxmc.random.threefry import computed_once

# A minimax fit of √2·erfinv(x)/x by a ratio of polynomials in w = −log(1 − x²), on 0 ≤ w ≤ 21.6,
# highest power first. Its relative error is 1.2e-7, and it has no branch for the tails.
_NUMERATOR = (2.92124211e-5, 1.00251483e-3, 1.19023426e-2, 8.99881347e-2, 0.452897952, 1.25331428)
_DENOMINATOR = (1.00382391e-6, 1.69753986e-4, 2.29141906e-3, 3.26912949e-2, 9.95637446e-2, 1.0)


# Fewer float32 normals than this do not repay the extra loop that making them in pairs takes.
_FEWEST_PAIRED = 4


def _midpoint(bits: Array, kept: int) -> Array:
    width = 8 * bits.dtype.itemsize
    # Signed integers convert to floats in one instruction; unsigned ones do not.
    cell = (bits >> (width - kept)).astype(f"int{width}").astype(f"float{width}")
    return (cell + 0.5) * 2.0**-kept


def uniform_from_bits(bits: Array) -> Array:
    """A uniform on the open interval (0, 1), symmetric about ½, as wide as `bits`."""
    return _midpoint(bits, 23 if bits.dtype == np.uint32 else 52)


def fine_uniform_from_bits(bits: Array) -> Array:
    """A uniform on (0, 1) that spends all bits but the last on resolving the end at 0."""
    fine = _midpoint(bits, 8 * bits.dtype.itemsize - 1)
    return jnp.minimum(fine, 1 - jnp.finfo(fine.dtype).epsneg)


def exponential_from_bits(bits: Array) -> Array:
    """A positive unit exponential. All bits but one serve the tail, so float32 reaches 22.2."""
    return -log_of_fraction(fine_uniform_from_bits(bits))


@jax.jit
def normal_from_bits(bits: Array) -> Array:
    """A standard normal by inverse CDF: the last bit is the sign, the rest the tail area."""
    tails = _midpoint(bits, 8 * bits.dtype.itemsize - 1)
    positive = bits & 1 == 0
    if bits.dtype == np.uint64:
        return jnp.where(positive, -1, 1) * ndtri(tails / 2)
    w = -jnp.log(tails * (2 - tails))
    centred = jnp.where(positive, 1 - tails, tails - 1)
    return centred * polynomial(_NUMERATOR, w) / polynomial(_DENOMINATOR, w)


@jax.jit
def normals_from_bits(first: Array, second: Array) -> tuple[Array, Array]:
    """Two independent normals (Box and Muller 1958), for less than half of two inverse CDFs.

    The angle covers half a circle and the last bit of `first` reflects it, so that a proposal made
    of them is exactly symmetric.
    """
    radius = jnp.sqrt(2 * exponential_from_bits(first))
    radius = jnp.where(first & 1 == 0, radius, -radius)
    cosine, sine = cosine_and_sine((uniform_from_bits(second) - 0.5) * math.pi)
    return radius * cosine, radius * sine


@promotion()
def uniform(
    key: Array,
    shape: Shape = (),
    dtype: DTypeLike | None = None,
    minval: ArrayLike = 0.0,
    maxval: ArrayLike = 1.0,
) -> Array:
    """Uniform draws between `minval` and `maxval`. With the default ends, never 0 and never 1.

    Args:
        key: a JAX key.
        shape: of the result.
        dtype: of the result.
        minval: the lower end.
        maxval: the upper end.

    >>> import jax, jaxmc
    >>> u = jaxmc.random.uniform(jax.random.key(0), (1000,))
    >>> bool(u.min() > 0), bool(u.max() < 1)
    (True, True)
    """
    dtype = float_type(dtype)
    low, high = real_array("minval", minval, dtype), real_array("maxval", maxval, dtype)
    shape = draw_shape(shape, minval=low, maxval=high)
    unit = uniform_from_bits(random_bits(key, shape, 8 * dtype.itemsize))
    if isinstance(minval, float) and isinstance(maxval, float) and (minval, maxval) == (0, 1):
        return unit
    draws = low * (1 - unit) + high * unit
    # Rounding can reach an end. The repair is left out of the gradient.
    fixed, bottom, top = lax.stop_gradient((draws, low, high))
    draws = jnp.clip(fixed, bottom, lax.nextafter(top, bottom)) + (draws - fixed)
    return jnp.where((low <= high) & jnp.isfinite(fixed), draws, jnp.nan)


def normal(key: Array, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Standard normal draws. They reach at least 6.3σ in float32 and 9.2σ in float64.

    Args:
        key: a JAX key.
        shape: of the result.
        dtype: of the result.

    >>> import jax, jaxmc
    >>> round(float(jaxmc.random.normal(jax.random.key(0), (100_000,)).std()), 1)
    1.0
    """
    shape, width = as_shape(shape), 8 * float_type(dtype).itemsize
    size = math.prod(shape)
    if width == 32 and size < _FEWEST_PAIRED:
        return normal_from_bits(random_bits(key, shape))
    pairs = -(-size // 2)
    words = blocks(key, pairs) if width == 32 else random_bits(key, (2, pairs), width)
    return from_halves(normals_from_bits(*computed_once(tuple(words))), shape)


@promotion()
def exponential(key: Array, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Exponential draws with mean 1. They end at 22.2 in float32 and at 44.4 in float64.

    Args:
        key: a JAX key.
        shape: of the result.
        dtype: of the result.

    >>> import jax, jaxmc
    >>> round(float(jaxmc.random.exponential(jax.random.key(0), (100_000,)).mean()), 1)
    1.0
    """
    return exponential_from_bits(random_bits(key, shape, 8 * float_type(dtype).itemsize))


@promotion()
def bernoulli(key: Array, p: ArrayLike = 0.5, shape: Shape | None = None) -> Array:
    """True with probability `p`, which is resolved to 2⁻³¹ near 0 in float32. NaN gives False.

    Args:
        key: a JAX key.
        p: the probability of success.
        shape: of the result; by default that of the parameters, broadcast together.

    >>> import jax, jaxmc
    >>> jaxmc.random.bernoulli(jax.random.key(0), jax.numpy.array([0.0, 1.0])).tolist()
    [False, True]
    """
    p = real_array("p", p, own_float_type(p))
    width = 64 if p.dtype == np.float64 else 32
    return fine_uniform_from_bits(random_bits(key, draw_shape(shape, p=p), width)) <= p


def _high_product(x: Array, y: Array) -> Array:
    """The upper word of x·y, from half words so that no wider type is needed."""
    half = 4 * x.dtype.itemsize
    mask = (1 << half) - 1
    x0, x1, y0, y1 = x & mask, x >> half, y & mask, y >> half
    lower = x1 * y0 + (x0 * y0 >> half)
    return x1 * y1 + (lower >> half) + (x0 * y1 + (lower & mask) >> half)


def _held(name: str, end: Any, less: int, dtype: np.dtype) -> Any:
    """`end − less`, clipped to the range of `dtype` before any conversion can wrap it around."""
    goal = np.iinfo(dtype)
    if isinstance(end, int):
        return dtype.type(min(max(end - less, goal.min), goal.max))
    module = jnp if isinstance(end, Array) else np
    end = module.asarray(end)
    if end.dtype.kind not in "iu":
        raise TypeError(f"{name} must be an integer or an array of them, but it is {end.dtype}.")
    own = np.iinfo(end.dtype)
    least, most = max(own.min, goal.min + less), min(own.max, goal.max + less)
    clipped = module.clip(end, end.dtype.type(least), end.dtype.type(most))
    return module.subtract(clipped.astype(dtype), dtype.type(less))


@promotion()
def randint(
    key: Array, shape: Shape, minval: ArrayLike, maxval: ArrayLike, dtype: DTypeLike | None = None
) -> Array:
    """Integers uniform on `minval <= n < maxval`, or `minval` when that range is empty.

    A draw is ⌊range × u⌋ for a fraction u of twice the type's width, at least 64 bits, so each
    probability is off by less than 2⁻⁶⁴.

    Args:
        key: a JAX key.
        shape: of the result.
        minval: the lower end.
        maxval: the upper end.
        dtype: of the result.

    >>> import jax, jaxmc
    >>> sorted(set(jaxmc.random.randint(jax.random.key(0), (100,), -1, 2).tolist()))
    [-1, 0, 1]
    """
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(int if dtype is None else dtype))
    if dtype.kind not in "iu":
        raise TypeError(f"dtype must be an integer type, not {dtype}.")
    shape = draw_shape(shape, minval=minval, maxval=maxval)
    if dtype.itemsize == 8:
        wide = dtype
        upper, lower = random_bits(key, (2, *shape), 64)
    else:
        wide = np.dtype(np.uint32 if dtype == np.uint32 else np.int32)
        upper, lower = computed_once(blocks(key, shape))
    # The last value, not the end of the range, is what always fits the type.
    first, last = _held("minval", minval, 0, dtype), _held("maxval", maxval, 1, dtype)
    first, last = jnp.asarray(first, wide), jnp.asarray(last, wide)
    span = (last - first).astype(upper.dtype) + 1
    middle = upper * span
    offset = _high_product(upper, span) + (middle + _high_product(lower, span) < middle)
    offset = jnp.where(span == 0, upper, offset)
    return jnp.where(last > first, first + offset.astype(wide), first).astype(dtype)
