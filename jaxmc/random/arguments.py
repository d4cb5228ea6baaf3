"""Check and convert the arguments that every sampler shares."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc.random.bits import Shape, as_shape, check_key

Sizes = tuple[int, ...]


@contextlib.contextmanager
def promotion(dtypes: str = "standard", ranks: str = "allow") -> Iterator[None]:
    """Set JAX's promotion of types and ranks. jaxmc's code relies on the defaults."""
    with jax.numpy_dtype_promotion(dtypes), jax.numpy_rank_promotion(ranks):
        yield


def float_type(dtype: DTypeLike | None) -> np.dtype:
    """The float type that JAX will really use for `dtype`, which must be float32 or float64."""
    found = np.dtype(jax.dtypes.canonicalize_dtype(float if dtype is None else dtype))
    if found not in (np.float32, np.float64):
        raise TypeError(f"dtype must be float32 or float64, not {found}.")
    return found


def own_float_type(value: Any) -> np.dtype:
    """float32 for a float32 array, and otherwise the default float type."""
    return float_type(np.float32 if getattr(value, "dtype", None) == np.float32 else None)


def joint_shape(shape: Shape | None, shapes: dict[str, Sizes], noun: str = "shape") -> Sizes:
    """The shape to draw: `shape` if `shapes` broadcast to it, or their own when it is None."""
    wanted = None if shape is None else as_shape(shape)
    try:
        joint = np.broadcast_shapes(*shapes.values(), wanted or ())
    except ValueError:
        joint = None
    if joint is None or wanted not in (None, joint):
        listed = ", ".join(f"{name} has {noun} {found}" for name, found in shapes.items())
        goal = "against each other" if wanted is None else f"to shape={wanted}"
        raise ValueError(f"The parameters must broadcast {goal}, but {listed}.")
    return as_shape(joint)


def draw_shape(shape: Shape | None, **parameters: Any) -> Sizes:
    return joint_shape(shape, {name: np.shape(value) for name, value in parameters.items()})


def real_array(name: str, value: Any, dtype: DTypeLike, axes: int = 0) -> Array:
    """`value` as an array of `dtype` that has at least `axes` axes, none of them empty."""
    try:
        if (
            value is None
            or isinstance(value, str)
            or any(map(np.iscomplexobj, jax.tree.leaves(value)))
        ):
            raise TypeError
        array = jnp.asarray(value, dtype)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a real number or an array, not {value!r}.") from None
    if array.ndim < axes or 0 in array.shape[array.ndim - axes :]:
        kind = "vector" if axes == 1 else "matrix"
        raise ValueError(f"{name} must be a nonempty {kind}, but it has shape {array.shape}.")
    return array


def prepared(
    key: Array, shape: Shape | None, dtype: DTypeLike | None, **parameters: Any
) -> tuple[Any, ...]:
    """The key, each parameter as a float array, and the shape to draw."""
    check_key(key)
    arrays = {name: real_array(name, x, float_type(dtype)) for name, x in parameters.items()}
    return key, *arrays.values(), draw_shape(shape, **arrays)
