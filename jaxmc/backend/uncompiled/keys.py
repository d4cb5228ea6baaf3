"""The three operations on keys that all of `jax.random` rests on, for its default generator.

Users' starts and priors draw with it, and XLA takes a quarter of a second to compile each shape.
"""

import math
from functools import partial

import jax
import numpy as np

from jaxmc.backend.uncompiled.operations import Equation, Function
from jaxmc.random.threefry import KEY_TYPE, rounds


def _encrypted(keys: jax.Array, counters: np.ndarray, axes: int) -> list[np.ndarray]:
    """The counters have so many `axes` after those of the keys."""
    words = np.moveaxis(jax.device_get(jax.random.key_data(keys)), -1, 0)
    first, second = words.reshape(*words.shape, *[1] * axes)
    return rounds(first, second, np.zeros_like(counters), counters)


def _in_order(keys: jax.Array, shape: tuple[int, ...]) -> list[np.ndarray]:
    return _encrypted(keys, np.arange(math.prod(shape), dtype=np.uint32).reshape(shape), len(shape))


def _as_keys(words: list[np.ndarray]) -> list[jax.Array]:
    return [jax.random.wrap_key_data(jax.device_put(np.stack(words, -1)), impl="threefry2x32")]


def _bits(shape: tuple[int, ...], width: int, keys: jax.Array) -> list[np.ndarray]:
    high, low = _in_order(keys, shape)
    return [high ^ low if width == 32 else high.astype(np.uint64) << np.uint64(32) | low]


def on_keys(eqn: Equation) -> Function | None:
    """A function that returns a list of the equation's results, if it is one of the three."""
    name, params = eqn.primitive.name, eqn.params
    if name not in ("random_bits", "random_split", "random_fold_in"):
        return None
    is_default = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    if not is_default or eqn.invars[0].aval.dtype != KEY_TYPE.dtype or len(eqn.outvars) > 1:
        return None
    if name == "random_fold_in":
        return lambda keys, numbers: _as_keys(_encrypted(keys, np.asarray(numbers), 0))
    if name == "random_split":
        return lambda keys: _as_keys(_in_order(keys, params["shape"]))
    width = params["bit_width"]
    return partial(_bits, params["shape"], width) if width in (32, 64) else None
