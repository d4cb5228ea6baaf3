"""Nested values as JSON and a list of arrays, and back.

Reading makes only built-in containers, and the classes that are marked `storable`.
"""

import collections
import dataclasses
import datetime
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.backend.pytree import PyTree
from jaxmc.core.checks import describe
from jaxmc.core.estimate import Estimate
from jaxmc.random.bits import is_key

Kind = TypeVar("Kind", bound=type)

_CLASSES: dict[str, type] = {}
_NAMES: dict[type, tuple[str, Sequence[str]]] = {}


def storable(name: str, *attributes: str) -> Callable[[Kind], Kind]:
    """Store a class under `name`, as the `attributes` that its constructor takes in this order: by
    default its fields. Files keep both for good, so add fields only at the end, with defaults."""

    def mark(kind: Any) -> Any:
        fields = attributes or getattr(kind, "_fields", None)
        _NAMES[kind] = name, fields or [field.name for field in dataclasses.fields(kind)]
        _CLASSES[name] = kind
        return kind

    return mark


storable("estimate")(Estimate)


def by_path(tree: PyTree) -> dict[str, Any]:
    """Each leaf under a name such as `chains/states/position/beta`."""
    named: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator="/")
        while name in named:
            name += "'"
        named[name] = leaf
    return named


def as_numpy(leaf: Any) -> np.ndarray:
    """A typed key as its words, and a float type that Zarr lacks, such as bfloat16, as float32."""
    array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return array.astype(np.float32) if array.dtype.kind == "V" else array


def _children(node: Any) -> list[Any] | dict[str, Any]:
    """Those of a pytree node of the user's own class, which is not there to read it back into."""
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    if pairs and not pairs[0][0]:
        raise TypeError(f"Only numbers, text and pytrees of them are saved, not {describe(node)}.")
    numbered = jax.tree_util.SequenceKey | jax.tree_util.FlattenedIndexKey
    if all(isinstance(key, numbered) for (key,), _ in pairs):
        return [child for _, child in pairs]
    return {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}


def _label(item: Any) -> Any:
    """An element of an array of objects, such as the labels of an axis."""
    if isinstance(item, tuple):
        return tuple(map(_label, item))
    if isinstance(item, datetime.date) and getattr(item, "tzinfo", None) is None:
        return np.datetime64(item)
    return item if isinstance(item, int | float | str | np.generic | None) else str(item)


def encoded(node: Any, arrays: list[np.ndarray]) -> Any:
    """`node` as JSON. Its arrays are added to `arrays`, and stand in it by their numbers."""

    def each(nodes: Any) -> list[Any]:
        return [encoded(x, arrays) for x in nodes]

    if isinstance(node, np.ndarray) and node.dtype == object:
        return {"objects": each(map(_label, node.flat)), "shape": node.shape}
    if isinstance(node, jax.Array | np.ndarray | np.generic | complex):
        arrays.append(as_numpy(node))
        was_widened = not is_key(node) and np.asarray(node).dtype != arrays[-1].dtype
        return {"array": len(arrays) - 1} | ({"as": str(node.dtype)} if was_widened else {})  # type: ignore[union-attr]
    if isinstance(node, int | float | str | None):
        return node
    if isinstance(node, np.dtype):
        return {"dtype": str(node)}
    if type(node) in _NAMES:
        name, attributes = _NAMES[type(node)]
        return {"class": name, "values": each(getattr(node, x) for x in attributes)}
    if isinstance(node, tuple):
        fields = {"fields": node._fields} if hasattr(node, "_fields") else {}
        return {"tuple": each(node), **fields}
    if isinstance(node, Mapping):
        return {"keys": each(node), "values": each(node.values())}
    return each(node) if isinstance(node, list) else encoded(_children(node), arrays)


def decoded(node: Any, arrays: Sequence[np.ndarray]) -> Any:
    """The inverse of `encoded`."""
    match node:
        case list():
            return [decoded(x, arrays) for x in node]
        case {"array": number, "as": dtype}:
            return arrays[number].astype(jnp.dtype(dtype))[()]
        case {"array": number}:
            return arrays[number][()]
        case {"objects": items, "shape": shape}:
            return np.fromiter(decoded(items, arrays), object, len(items)).reshape(shape)
        case {"dtype": dtype}:
            return jnp.dtype(dtype)
        case {"class": name, "values": values}:
            return _CLASSES[name](*decoded(values, arrays))
        case {"keys": keys, "values": values}:
            return dict(zip(decoded(keys, arrays), decoded(values, arrays), strict=True))
        case {"tuple": items, "fields": fields}:
            return collections.namedtuple("Record", fields)(*decoded(items, arrays))  # type: ignore[misc]
        case {"tuple": items}:
            return tuple(decoded(items, arrays))
    return node
