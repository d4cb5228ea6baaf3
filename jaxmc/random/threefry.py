"""Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011), as plain arithmetic.

JAX compiles its own copy as a rolled loop on CPU. Written out, the rounds vectorise.
"""

from collections.abc import Callable, Sequence
from functools import cache, partialmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import batching, mlir
from jax.typing import ArrayLike

from jaxmc.random.platform import on_cpu

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)

OPERATIONS = 120  # in the rounds of one block
KEY_TYPE = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def computed_once(arrays: Sequence[Array]) -> tuple[Array, ...]:
    """Return arrays of one shape and width unchanged, but computed together and stored.

    XLA on CPU copies cheap-looking producers into every consumer, and gives each output a loop
    of its own. A reduction of several operands is the one operation that it does neither to.
    """
    if not on_cpu():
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


def rounds(key0: Any, key1: Any, x0: Any, x1: Any) -> list[Any]:
    """On words of any kind that has the integer operators: NumPy's, JAX's, or `_Emitted`."""
    schedule = (key0, key1, key0 ^ key1 ^ _PARITY)
    x0, x1 = x0 + key0, x1 + key1
    for group in range(1, 6):
        for distance in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = (x1 << np.uint32(distance) | x1 >> np.uint32(32 - distance)) ^ x0
        x0 = x0 + schedule[group % 3]
        x1 = x1 + schedule[(group + 1) % 3] + np.uint32(group)
    return [x0, x1]


_written_out = jax.jit(rounds)

# To JAX the rounds are one operation, since it is slow to trace, batch and lower each of theirs.
threefry_p = Primitive("jaxmc_threefry")
threefry_p.multiple_results = True
_compiled = jax.jit(lambda *words: threefry_p.bind(*words))


@threefry_p.def_impl
def _eagerly(*words: Array) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(*words)


@threefry_p.def_abstract_eval
def _results(*words: Any) -> list[Any]:
    """Each operand has the results' shape, or is a scalar."""
    return [max(words, key=lambda word: word.ndim).update(weak_type=False)] * 2


def _batched(words: Sequence[Array], axes: Sequence[int | None]) -> tuple[Any, list[int]]:
    pairs = list(zip(words, axes, strict=True))
    size = next(word.shape[axis] for word, axis in pairs if axis is not None)
    rows = [batching.bdim_at_front(word, axis, size) for word, axis in pairs]
    rank = max(row.ndim for row in rows)
    return threefry(*(lax.expand_dims(row, range(row.ndim, rank)) for row in rows)), [0, 0]


class _Emitted:
    """Words in a program that is being lowered. An operator appends its StableHLO operation."""

    def __init__(self, value: Any, spread: Callable[[Any], Any]) -> None:
        self.value, self._spread = value, spread

    def _with(self, operation: Callable[..., Any], other: Any) -> "_Emitted":
        value = other.value if isinstance(other, _Emitted) else self._spread(other)
        return _Emitted(operation(self.value, value), self._spread)

    __add__ = partialmethod(_with, stablehlo.add)
    __xor__ = partialmethod(_with, stablehlo.xor)
    __or__ = partialmethod(_with, stablehlo.or_)
    __lshift__ = partialmethod(_with, stablehlo.shift_left)
    __rshift__ = partialmethod(_with, stablehlo.shift_right_logical)


def _lowered(context: Any, *words: Any) -> Sequence[Any]:
    shape = context.avals_out[0].shape
    if not all(isinstance(length, int) for length in shape):  # symbolic, under `jax.export`
        return mlir.lower_fun(lambda *xs: rounds(*jnp.broadcast_arrays(*xs)))(context, *words)

    def full(word: Any) -> Any:
        return word if word.type.rank == len(shape) else stablehlo.broadcast(word, shape)

    spread = cache(lambda number: full(mlir.ir_constant(number)))
    emitted: list[Any] = [_Emitted(full(word), spread) for word in words]
    return [word.value for word in rounds(*emitted)]


batching.primitive_batchers[threefry_p] = _batched
mlir.register_lowering(threefry_p, _lowered)


def threefry(key0: ArrayLike, key1: ArrayLike, x0: ArrayLike, x1: ArrayLike) -> tuple[Array, Array]:
    """Encrypt the counter `(x0, x1)` under the key `(key0, key1)`; the four broadcast."""
    words = [jnp.asarray(word, np.uint32) for word in (key0, key1, x0, x1)]
    # Only JAX's own operations know how to type what is spread over a mesh.
    if not all(jax.typeof(word).sharding.mesh.empty for word in words):
        return tuple(_written_out(*jnp.broadcast_arrays(*words)))
    if len({word.shape for word in words} - {()}) > 1:
        words = jnp.broadcast_arrays(*words)
    return tuple(threefry_p.bind(*words))
