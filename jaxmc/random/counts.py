"""Poisson, binomial and multinomial counts.

A mean below 10 inverts the distribution function, and a larger one uses rejection.
"""

import itertools
import operator
from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxmc.random.arguments import (
    Sizes,
    draw_shape,
    float_type,
    joint_shape,
    prepared,
    promotion,
    real_array,
)
from jaxmc.random.bits import Shape, as_shape, check_key, random_bits, split
from jaxmc.random.elementary import fine_uniform_from_bits, uniform_from_bits
from jaxmc.random.hats import Hat, binomial_hat, poisson_hat
from jaxmc.random.platform import on_cpu
from jaxmc.random.rejection import PENDING, first_accepted, pending_where
from jaxmc.random.series import log1p_remainder
from jaxmc.random.varying import vary_like

INVALID = -1
SMALL_MEAN = 10

# k ↦ (k + 1)·P(k + 1)/P(k)
Growth = Callable[[int], Array]


def _inverted(bits: Array, at_zero: Array, growth: Growth) -> Array:
    """Count the k with P(X ≥ k) above a uniform. Summing downwards keeps small tails accurate."""
    level = fine_uniform_from_bits(bits)
    # With a mean below 10, the mass past these terms is below the smallest uniform.
    masses = [at_zero]
    for k in range(37 if bits.dtype == np.uint32 else 53):
        masses.append(masses[-1] * (growth(k) * (1 / (k + 1))))
    tails = itertools.accumulate(masses[:0:-1])
    return reduce(operator.add, [(level < tail).astype(level.dtype) for tail in tails])


def _attempt(first: Array, second: Array, hat: Hat) -> Array:
    offset, chance = hat.propose(uniform_from_bits(first) - 0.5)
    return jnp.where(fine_uniform_from_bits(second) < chance, offset, PENDING)


def _draw(
    key: Array, mean: Array, valid: Array, at_zero: Array, growth: Growth, hat: Hat, shape: Sizes
) -> tuple[Array, Array]:
    """Counts in the default integer type, and where they are valid."""

    def invert() -> Array:
        return _inverted(random_bits(key, shape, 8 * mean.dtype.itemsize), at_zero, growth)

    if on_cpu():
        zeros = vary_like(jnp.zeros(shape, mean.dtype), key, mean)
        small = lax.cond(jnp.any(mean < SMALL_MEAN), invert, lambda: zeros)
    else:
        small = invert()  # a branch would wait for the host
    large = valid & (mean >= SMALL_MEAN)
    offset = first_accepted(key, _attempt, hat, pending_where(large, mean.dtype, small), shape)
    counts = jnp.where(large, mean, 0).astype(int) + offset.astype(int)
    return counts, valid & ~jnp.isnan(offset) & (counts >= 0)


def _vary_together(*arrays: Array) -> tuple[Array, ...]:
    """Inside `shard_map`, JAX can batch a `cond` only if its operands vary as its test does."""
    return vary_like(arrays, arrays)


def _count_type(dtype: DTypeLike | None) -> np.dtype:
    found = np.dtype(jax.dtypes.canonicalize_dtype(int if dtype is None else dtype))
    if found.kind != "i" and found not in (np.float32, np.float64):
        raise TypeError(f"dtype must be a signed integer type, float32 or float64, not {found}.")
    return found


def _finished(counts: Array, valid: Array, dtype: np.dtype) -> Array:
    if dtype.kind == "f":
        return jnp.where(valid, counts.astype(dtype), jnp.nan)
    return jnp.where(valid & (counts <= np.iinfo(dtype).max), counts, INVALID).astype(dtype)


def _integer_limit() -> float:
    return 2.0 ** (8 * float_type(None).itemsize - 1)


def _trials(n: ArrayLike) -> Array:
    """`n` in the default integer type, negative where it is no count that the type can hold."""
    rounded = real_array("n", n, float_type(None))
    on_host = not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(n))
    if on_host and np.asarray(n).dtype.kind in "iu":
        # JAX would wrap a wide NumPy integer around.
        wide = np.asarray(n).astype(np.int64)
        return jnp.asarray(np.where((wide >= 0) & (wide < _integer_limit()), wide, INVALID))
    if not on_host and jnp.asarray(n).dtype.kind in "iu":
        return jnp.asarray(n).astype(int)
    usable = (rounded == jnp.floor(rounded)) & (abs(rounded) < _integer_limit())
    return jnp.where(usable, rounded, INVALID).astype(int)


@partial(jax.jit, static_argnums=(2, 3))
def _poisson(key: Array, mean: Array, shape: Sizes, dtype: np.dtype) -> Array:
    key, mean = _vary_together(key, mean)
    valid = (mean >= 0) & (mean < _integer_limit())
    counts, valid = _draw(
        key, mean, valid, jnp.exp(-mean), lambda _: mean, poisson_hat(mean), shape
    )
    return _finished(counts, valid, dtype)


@partial(jax.jit, static_argnums=(4, 5))
def _binomial(key: Array, n: Array, p: Array, q: Array, shape: Sizes, dtype: np.dtype) -> Array:
    """Takes q = 1 − p as well, because a caller may know it to more digits."""
    key, n, p, q = _vary_together(key, n, p, q)
    rarer = lax.stop_gradient(jnp.minimum(p, q))
    trials, odds = n.astype(p.dtype), rarer / (1 - rarer)
    at_zero = jnp.exp(trials * log1p_remainder(-rarer, 0))
    valid, hat = (n >= 0) & (rarer >= 0), binomial_hat(trials, rarer)
    counts, valid = _draw(
        key, trials * rarer, valid, at_zero, lambda k: (trials - k) * odds, hat, shape
    )
    return _finished(jnp.where(p > q, n - counts, counts), valid, dtype)


@partial(jax.jit, static_argnums=(3, 4, 5))
def _multinomial(
    key: Array, n: Array, p: Array, shape: Sizes, dtype: np.dtype, unroll: int | bool
) -> Array:
    p = jnp.moveaxis(p, -1, 0)
    onward = lax.cumsum(p, reverse=True)
    later = jnp.concatenate([onward[1:], jnp.zeros_like(p[:1])])

    def take(left: Array, category: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        key, own, rest = category
        total = jnp.where(own + rest > 0, own + rest, 1)
        counts = _binomial(key, left, own / total, rest / total, shape, left.dtype)
        return left - counts, counts

    start = vary_like(jnp.broadcast_to(n, shape), key, p)
    _, counts = lax.scan(take, start, (split(key, len(p)), p, later), unroll=unroll)
    valid = (p >= 0).all(0) & (onward[0] > 0) & (onward[0] < jnp.inf) & (counts >= 0).all(0)
    return jnp.moveaxis(_finished(counts, valid, dtype), 0, -1)


@promotion()
def poisson(
    key: Array, lam: ArrayLike, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Array:
    """Counts with P(k) = λᵏ e^(−λ)/k!. −1 where `lam` is negative or NaN or a count overflows.

    Args:
        key: a JAX key.
        lam: the mean λ.
        shape: of the result; by default that of the parameters, broadcast together.
        dtype: of the result.

    Reference:
        Hörmann (1993), for a mean of 10 or more.

    >>> import jax, jaxmc
    >>> jaxmc.random.poisson(jax.random.key(0), [0.0, -2.0]).tolist()
    [0, -1]
    """
    key, mean, shape = prepared(key, shape, None, lam=lam)
    return _poisson(key, lax.stop_gradient(mean), shape, _count_type(dtype))


@promotion()
def binomial(
    key: Array,
    n: ArrayLike,
    p: ArrayLike,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """Successes in `n` trials, as integers. −1 unless `n` is a whole number and 0 ≤ p ≤ 1.

    Args:
        key: a JAX key.
        n: the number of trials.
        p: the probability of success.
        shape: of the result; by default that of the parameters, broadcast together.
        dtype: of the result.

    Reference:
        Hörmann (1993), for a mean of 10 or more.

    >>> import jax, jaxmc
    >>> jaxmc.random.binomial(jax.random.key(0), 20, [0.0, 1.0, 1.5]).tolist()
    [0, 20, -1]
    """
    check_key(key)
    n, p = _trials(n), real_array("p", p, float_type(None))
    return _binomial(key, n, p, 1 - p, draw_shape(shape, n=n, p=p), _count_type(dtype))


@promotion()
def multinomial(
    key: Array,
    n: ArrayLike,
    p: ArrayLike,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    unroll: int | bool = 1,
) -> Array:
    """Integer counts of `n` trials over categories with weights `p`, along the last axis.

    As in `jax.random`, `shape` includes that axis. A vector is all −1 unless `n` is a whole number
    and its weights are finite, not negative and not all 0.

    Args:
        key: a JAX key.
        n: the number of trials.
        p: the categories' weights, along the last axis.
        shape: of the result, with that axis.
        dtype: of the result.
        unroll: passed to the `lax.scan` over the categories.

    >>> import jax, jaxmc
    >>> int(jaxmc.random.multinomial(jax.random.key(0), 50, [0.2, 0.3, 0.5]).sum())
    50
    """
    check_key(key)
    n, p = _trials(n), real_array("p", p, float_type(None), axes=1)
    if shape is not None and as_shape(shape)[-1:] != p.shape[-1:]:
        raise ValueError(f"shape must end with p's {p.shape[-1]} categories, but it is {shape}.")
    batch = None if shape is None else as_shape(shape)[:-1]
    batch = joint_shape(batch, {"n": n.shape, "p": p.shape[:-1]}, "batch shape")
    return _multinomial(key, n, lax.stop_gradient(p), batch, _count_type(dtype), unroll)
