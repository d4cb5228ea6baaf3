"""Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011), as plain arithmetic.

JAX compiles its own copy as a rolled loop on CPU. Written out, the rounds vectorise.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def computed_once(arrays: Sequence[Array]) -> tuple[Array, ...]:
    """Return arrays of one shape and width unchanged, but computed together and stored.

    XLA on CPU copies cheap-looking producers into every consumer, and gives each output a loop
    of its own. A reduction of several operands is the one operation that it does neither to.
    """
    if jax.default_backend() != "cpu":
        return tuple(arrays)
    shape = (2, *arrays[0].shape)
    first = lax.eq(lax.broadcasted_iota(np.uint32, shape, 0), np.uint32(0))
    zero = np.dtype(f"uint{8 * arrays[0].dtype.itemsize}").type(0)
    padded = [
        lax.select(
            first,
            lax.broadcast(lax.bitcast_convert_type(array, zero.dtype), (2,)),
            lax.full(shape, zero),
        )
        for array in arrays
    ]
    stored = lax.reduce(
        padded, [zero] * len(padded), lambda xs, ys: list(map(lax.bitwise_or, xs, ys)), (0,)
    )
    return tuple(
        lax.bitcast_convert_type(word, array.dtype)
        for word, array in zip(stored, arrays, strict=True)
    )


@jax.jit
def _rounds(key0: Array, key1: Array, x0: Array, x1: Array) -> tuple[Array, Array]:
    schedule = (key0, key1, lax.bitwise_xor(lax.bitwise_xor(key0, key1), _PARITY))
    x0, x1 = lax.add(x0, key0), lax.add(x1, key1)
    for group in range(1, 6):
        for distance in _ROTATIONS[(group - 1) % 2]:
            x0 = lax.add(x0, x1)
            rotated = lax.bitwise_or(
                lax.shift_left(x1, np.uint32(distance)),
                lax.shift_right_logical(x1, np.uint32(32 - distance)),
            )
            x1 = lax.bitwise_xor(rotated, x0)
        x0 = lax.add(x0, schedule[group % 3])
        x1 = lax.add(lax.add(x1, schedule[(group + 1) % 3]), np.uint32(group))
    return x0, x1


def threefry(key0: ArrayLike, key1: ArrayLike, x0: ArrayLike, x1: ArrayLike) -> tuple[Array, Array]:
    """Encrypt the counter `(x0, x1)` under the key `(key0, key1)`; the four broadcast."""
    words = [jnp.asarray(word, np.uint32) for word in (key0, key1, x0, x1)]
    return _rounds(*jnp.broadcast_arrays(*words))
