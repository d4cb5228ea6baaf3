"""Keys and raw bits. A counter is `(stream, index)`, so uses of one key cannot overlap."""

import math
import operator
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.random.threefry import computed_once, threefry

Shape = int | Sequence[int]
Phase = tuple[Array, Array]


class Stream(IntEnum):
    """The high word of a counter. `jax.random` keeps that word below 2³¹, so we start there.

    The rounds of rejection samplers count up from 0xC0000000.
    """

    VARIATE = 0x80000000
    SPLIT = 0x80000001
    FOLD = 0x80000002
    ACCEPT = 0x80000003
    START = 0x80000004
    WARMUP = 0x80000005
    RUN = 0x80000006


def is_key(key: Any) -> bool:
    return hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)


def check_key(key: Any) -> None:
    """Refuse anything but one JAX key, typed or old-style."""
    raw = getattr(key, "dtype", None) == np.uint32 and key.shape[-1:] in ((2,), (4,))
    if not (raw or is_key(key)):
        seed = isinstance(key, int | np.integer)
        found = f"the integer {key}" if seed else f"a {type(key).__name__}"
        raise TypeError(
            f"key must be a JAX random key, but it is {found}. "
            f"Make one with jax.random.key({key if seed else 0})."
        )
    if key.ndim != raw:
        raise ValueError(
            f"key must be one JAX random key, but it is an array of keys of shape "
            f"{key.shape[: key.ndim - raw]}. Pass one of them, or use jax.vmap."
        )


def key_data(key: Array) -> Array:
    check_key(key)
    return jax.random.key_data(key) if is_key(key) else jnp.asarray(key)


def key_words(key: Array) -> tuple[Array, Array]:
    """The two 32-bit words of a key. The four words of an `rbg` key are hashed down to two."""
    data = key_data(key)
    words = [lax.index_in_dim(data, index, keepdims=False) for index in range(data.shape[0])]
    return (words[0], words[1]) if len(words) == 2 else threefry(*words)


def _stays_typed(key: Array) -> bool:
    """Keys derived from an old-style `rbg` key are typed, or JAX would take them for `rbg` too."""
    return is_key(key) or key.shape[-1] != 2


def key_from_words(word0: Array, word1: Array, typed: bool = True) -> Array:
    # A select, because the concatenate behind `stack` stops a fusion from vectorising.
    first, second = computed_once((word0, word1))
    data = jnp.where(lax.iota(np.uint32, 2) == 0, first[..., None], second[..., None])
    return jax.random.wrap_key_data(data, impl="threefry2x32") if typed else data


def as_shape(shape: Shape) -> tuple[int, ...]:
    try:
        sizes = tuple(map(operator.index, shape if isinstance(shape, Sequence) else (shape,)))
    except TypeError:
        raise TypeError(f"shape must be a tuple of Python integers, not {shape!r}.") from None
    if min(sizes, default=0) < 0 or math.prod(sizes) > 2**32:
        raise ValueError(
            f"shape must have no negative size and at most 2**32 entries, but it is {sizes}. "
            "Split the key to draw more."
        )
    return sizes


def blocks(key: Array, shape: Shape, stream: Stream = Stream.VARIATE) -> tuple[Array, Array]:
    """Two independent arrays of 32 random bits: both words of one Threefry block an entry."""
    shape = as_shape(shape)
    index = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    return threefry(*key_words(key), np.uint32(stream), index)


def random_bits(
    key: Array, shape: Shape, width: int = 32, stream: Stream = Stream.VARIATE
) -> Array:
    """Unsigned integers of `width` (32 or 64) random bits."""
    shape = as_shape(shape)
    size = math.prod(shape)
    if width == 64:
        high, low = blocks(key, shape, stream)
        return high.astype(np.uint64) << 32 | low.astype(np.uint64)
    if size <= 1:
        return blocks(key, shape, stream)[0]
    return from_halves(blocks(key, -(-size // 2), stream), shape)


def from_halves(halves: Sequence[Array], shape: tuple[int, ...]) -> Array:
    """An array of `shape` from two vectors that are computed together, and may have one over."""
    first, second = computed_once(halves)
    both = jnp.where(lax.iota(np.uint32, 2)[:, None] == 0, first, second)
    return both.reshape(-1)[: math.prod(shape)].reshape(shape)


def split(key: Array, num: Shape = 2) -> Array:
    """Derive `num` independent keys, which differ from those of `jax.random.split`.

    Args:
        key: a JAX key.
        num: how many keys, or their shape.

    >>> import jax, jaxmc
    >>> jaxmc.random.split(jax.random.key(0), 3).shape
    (3,)
    """
    return key_from_words(*blocks(key, num, Stream.SPLIT), typed=_stays_typed(key))


def fold_in(key: Array, data: ArrayLike) -> Array:
    """Derive the key numbered `data`, a 32-bit integer. It is none of the keys of `split`.

    Args:
        key: a JAX key.
        data: the number of the key to derive.

    >>> import jax, jaxmc
    >>> jaxmc.random.fold_in(jax.random.key(0), 7).shape
    ()
    """
    number = data if isinstance(data, jax.core.Tracer) else np.asarray(data)
    if number.shape != () or number.dtype.kind not in "iu":
        raise TypeError(f"data must be one integer, but it is {data!r}.")
    if isinstance(number, np.ndarray) and not -(2**31) <= int(number) < 2**32:
        raise ValueError(f"data must fit in 32 bits, but it is {data}.")
    words = threefry(*key_words(key), np.uint32(Stream.FOLD), number.astype(np.uint32))
    return key_from_words(*words, typed=_stays_typed(key))


def phase_words(key: Array, stream: ArrayLike) -> Phase:
    """What the keys of all chains and steps in one stream are made from."""
    return threefry(*key_words(key), stream, 0)


def key_in_phase(phase: Phase, chain: ArrayLike, step: ArrayLike) -> Array:
    return key_from_words(*threefry(*phase, chain, step))


def step_key(key: Array, stream: ArrayLike, chain: ArrayLike, step: ArrayLike) -> Array:
    """The key of one step of one chain. Threefry is a bijection, so no two steps share one."""
    return key_in_phase(phase_words(key, stream), chain, step)
