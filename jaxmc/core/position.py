"""Positions: making them arrays, picking entries with `on=`, and viewing them as one vector."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.pytree import PyTree, is_float, named_leaves, same_structure, scalar_names
from jaxmc.core.checks import describe
from jaxmc.core.types import Numbers, PerCoordinate, Position

On = str | tuple[str, ...] | None


def _is_number_list(node: Any) -> bool:
    return (
        isinstance(node, list)
        and bool(node)
        and all(
            isinstance(item, int | float | np.generic) or _is_number_list(item) for item in node
        )
    )


def as_position(position: Position) -> Position:
    """Numbers, lists of numbers and NumPy arrays become arrays of a definite JAX type."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, complex) or (
            hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.complexfloating)
        ):
            raise TypeError(
                f"A position must hold real numbers, but it has {describe(leaf)}. Split it into "
                'two real parts, as in {"re": z.real, "im": z.imag}, and join them in the log '
                "density."
            )
        if isinstance(leaf, jax.Array):
            return jax.lax.convert_element_type(leaf, leaf.dtype) if leaf.weak_type else leaf
        array = np.asarray(leaf)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"A position must hold real numbers, but it has {describe(leaf)}.")
        narrowed = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        if array.dtype.kind != "f" and np.any(narrowed != array):
            raise ValueError(
                "The position has an integer too large for 32 bits. Enable 64-bit types with "
                'jax.config.update("jax_enable_x64", True).'
            )
        return jax.device_put(narrowed)

    converted = jax.tree.map(convert, position, is_leaf=_is_number_list)
    if not jax.tree.leaves(converted):
        raise ValueError(f"A position must hold at least one number, but it is {position!r}.")
    return converted


def check_on(on: Any) -> On:
    if on is None or isinstance(on, str):
        return on
    names = tuple(on) if isinstance(on, tuple | list) else ()
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"on must be an entry's name or a tuple of names, but it is {on!r}.")
    if len(set(names)) < len(names):
        raise ValueError(f"on must name each entry once, but it is {on!r}.")
    return names


def entry_names(on: On) -> tuple[str, ...]:
    return (on,) if isinstance(on, str) else on or ()


def take(position: Position, on: On) -> Position:
    """The part that a kernel moves: everything, one entry's value, or a dict of entries."""
    if on is None:
        return position
    if not isinstance(position, Mapping):
        raise TypeError(f"on={on!r} needs a dict position, but it is {describe(position)}.")
    for name in entry_names(on):
        if name not in position:
            raise ValueError(
                f"on={on!r} names {name!r}, which the position does not have. "
                f"Its entries are {', '.join(map(repr, position))}."
            )
    return position[on] if isinstance(on, str) else {name: position[name] for name in on}


def put(position: Position, on: On, part: Position) -> Position:
    """The inverse of `take`."""
    if on is None:
        return part
    changes = {on: part} if isinstance(on, str) else part
    merged = position.copy()
    merged.update(changes)
    return merged


def named_part(part: Position, on: On) -> dict[str, Any]:
    """The leaves of `take(position, on)`, under their names in the whole position."""
    return named_leaves({on: part} if isinstance(on, str) else part)


def as_continuous(position: Position, on: On) -> Position:
    """Promote the moving entries to floats, so that a start of `0` means `0.0`."""
    part = jax.tree.map(lambda x: x if is_float(x) else x.astype(float), take(position, on))
    return put(position, on, part)


def require_integers(kernel: str, position: Position, on: On) -> Position:
    for name, leaf in named_part(take(position, on), on).items():
        if not jnp.issubdtype(leaf.dtype, jnp.integer):
            raise TypeError(
                f"{kernel} moves integers, but {name} has type {leaf.dtype}. Start it at an "
                "integer, and use on= to give each kernel entries of its own kind."
            )
    return position


def conform(source: str, value: PyTree, like: Position, on: On) -> Position:
    """What the user's function `source` returned for the part `like`, checked and in its types."""
    if isinstance(on, tuple) and isinstance(value, tuple | list) and len(value) == len(on):
        value = dict(zip(on, value, strict=True))
    leaves, structure = jax.tree.flatten(value)
    if not same_structure(value, like):
        raise TypeError(
            f"{source} must return a new value for {'the position' if on is None else repr(on)}, "
            f"which is {describe(like)}, but it returned {describe(value)}."
        )
    converted = []
    for (name, old), leaf in zip(named_part(like, on).items(), leaves, strict=True):
        new = jnp.asarray(leaf)
        if new.shape != old.shape:
            raise ValueError(
                f"{source} returned shape {new.shape} for {name}, which has shape {old.shape}."
            )
        if is_float(new) != is_float(old) or (old.dtype == bool and new.dtype != bool):
            example = "a float such as 1.0" if is_float(new) else f"a value of type {new.dtype}"
            raise TypeError(
                f"{source} returned {new.dtype} for {name}, which holds {old.dtype}. Start {name} "
                f"at {example}, or convert the result with .astype({old.dtype.name!r})."
            )
        converted.append(jax.lax.convert_element_type(new, old.dtype))
    return jax.tree.unflatten(structure, converted)


def dimension(part: Position) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(part))


def vector_type(part: Position) -> np.dtype:
    """The float type that arithmetic on the part is done in."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(np.float32, *(leaf.dtype for leaf in jax.tree.leaves(part)))


def to_vector(part: Position, exact: bool = False) -> Array:
    """The part's numbers in one vector: of floats, or if `exact` of the leaves' common type."""
    leaves = jax.tree.leaves(part)
    dtype = jnp.result_type(*leaves) if exact else vector_type(part)
    pieces = [leaf.reshape(-1).astype(dtype) for leaf in leaves]
    return pieces[0] if len(pieces) == 1 else jnp.concatenate(pieces)


def from_vector(vector: Array, like: Position) -> Position:
    """Cut `vector` into the shapes and types of `like`."""
    leaves, structure = jax.tree.flatten(like)
    pieces, start = [], 0
    for leaf in leaves:
        stop = start + math.prod(leaf.shape)
        pieces.append(vector[start:stop].reshape(leaf.shape).astype(leaf.dtype))
        start = stop
    return jax.tree.unflatten(structure, pieces)


def shifted(part: Position, vector: Array) -> Position:
    return jax.tree.map(jnp.add, part, from_vector(vector, part))


def coordinate_names(part: Position, on: On) -> list[str]:
    """One name for each element of `to_vector(part)`."""
    leaves = named_part(part, on).items()
    return [each for name, leaf in leaves for each in scalar_names(name, leaf.shape)]


def per_coordinate(name: str, value: PerCoordinate, like: Position) -> Array:
    """A setting given as one number or like the part, as a scalar or one number a coordinate."""
    dtype = vector_type(like)
    if hasattr(value, "shape") and value.shape in ((), (dimension(like),)):
        return jnp.asarray(value, dtype)

    def spread(setting: Numbers, entry: Position) -> Position:
        return jax.tree.map(lambda x: jnp.broadcast_to(jnp.asarray(setting, dtype), x.shape), entry)

    try:
        return to_vector(jax.tree.map(spread, value, like))
    except (TypeError, ValueError):
        shapes = jax.tree.map(lambda x: x.shape, (value, like))
        raise ValueError(
            f"{name} must be one number or be shaped like what the kernel moves, {shapes[1]}, "
            f"but its shape is {shapes[0]}."
        ) from None


def map_setting(check: Any, name: str, value: PerCoordinate) -> PerCoordinate:
    """Apply `check(name, leaf)` to a setting that is one number or shaped like a position."""
    if value is None:
        return check(name, value)
    return jax.tree.map(lambda leaf: check(name, leaf), value, is_leaf=_is_number_list)


def show_chain(positions: Position, chain: int) -> str:
    """One chain's position, short enough for a message."""
    return ", ".join(
        f"{name} = {np.array2string(np.asarray(leaf)[chain], precision=6, threshold=12)}"
        for name, leaf in named_leaves(positions).items()
    )
