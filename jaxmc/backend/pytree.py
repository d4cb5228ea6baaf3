"""Frozen records that are pytrees, and small operations on whole pytrees."""

import copy
import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.machine import on_cpu

PyTree = Any


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field of a kernel or state that is compiled in, instead of being a pytree leaf.

    Use it for what decides shapes or Python branches: a count, a string, a flag. The value must be
    hashable, and a new one recompiles.

    Args:
        default: the field's value if none is given.
    """
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
class Node:
    """Subclasses are frozen dataclasses whose fields, unless `static`, are pytree children.

    A subclass may check and convert its arguments in `__post_init__`, or in an `__init__` of its
    own that fills `vars(self)`. JAX calls neither when it rebuilds a node from leaves.
    """

    def __init_subclass__(cls) -> None:
        own_init = "__init__" in vars(cls) or _has_own_init(cls)
        own_repr = cls.__repr__ is not object.__repr__ and not hasattr(cls.__repr__, "__wrapped__")
        options = {"init": not own_init, "repr": not own_repr}
        dataclasses.dataclass(frozen=True, eq=False, kw_only=True, **options)(cls)
        cls.__setattr__ = _refuse_change  # type: ignore[assignment,method-assign]
        _register(cls)

    def replace(self, **changes: PyTree) -> Self:
        """A copy with some fields changed."""
        if not _has_own_init(type(self)):
            return dataclasses.replace(self, **changes)  # type: ignore[type-var]
        if unknown := changes.keys() - vars(self).keys():
            raise TypeError(f"{type(self).__name__} has no field {min(unknown)!r}.")
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed


def _has_own_init(kind: type) -> bool:
    options = getattr(kind, "__dataclass_params__", None)
    return options is not None and not options.init


def _refuse_change(node: Node, name: str, value: object) -> None:
    # Only a `replace` that goes through the constructor, or is the class's own, checks values.
    replaces = type(node).replace is not Node.replace or not _has_own_init(type(node))
    advice = f"Use .replace({name}=...)." if replaces else "Make a new one."
    raise dataclasses.FrozenInstanceError(f"{type(node).__name__} is frozen. {advice}")


def _register(kind: type) -> None:
    fields = dataclasses.fields(kind)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    children = [field.name for field in fields if field.name not in fixed]
    keys, names = list(map(jax.tree_util.GetAttrKey, children)), children + fixed

    def flatten(node: Node) -> tuple[list[PyTree], Hashable]:
        values = vars(node)
        return [values[name] for name in children], tuple([values[name] for name in fixed])

    def flatten_with_keys(node: Node) -> tuple[list[tuple[Hashable, PyTree]], Hashable]:
        values, settings = flatten(node)
        return list(zip(keys, values, strict=True)), settings

    def unflatten(settings: PyTree, values: Iterable[PyTree]) -> Node:
        node: Node = object.__new__(kind)
        vars(node).update(zip(names, (*values, *settings), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(kind, flatten_with_keys, unflatten, flatten)


class Shared(Node):
    """A node with one leaf that is equal in every row of a batch, so batching keeps one copy."""


def is_shared(node: object) -> bool:
    return isinstance(node, Shared)


def select(condition: Any, chosen: PyTree, other: PyTree) -> PyTree:
    """`jnp.where` on every leaf. Leaves that both sides share are not touched."""

    def one(a: Any, b: Any) -> Any:
        if a is b:
            return a
        if jnp.ndim(a) and is_float(a) and on_cpu():
            # LLVM makes a select in place into a masked store, which is three times slower on AMD.
            return jnp.where(condition, a, 0) + jnp.where(condition, 0, b)
        return jnp.where(condition, a, b)

    return jax.tree.map(one, chosen, other)


def all_finite(tree: PyTree) -> Array:
    finite = jnp.asarray(True)
    for leaf in jax.tree.leaves(tree):
        if is_float(leaf):
            finite &= jnp.isfinite(leaf).all()
    return finite


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def under_trace(*args: PyTree) -> bool:
    """Whether work on these arguments would be staged into a user's transformation."""
    return is_traced(args) or is_traced(jax.device_put(np.int32(0)))


def same_structure(first: PyTree, second: PyTree) -> bool:
    structure: Any = jax.tree.structure(first)
    return structure == jax.tree.structure(second)


def instance_of(*kinds: type) -> Callable[[Any], bool]:
    """An `is_leaf` test that stops a traversal at nodes of these classes."""
    return lambda node: isinstance(node, kinds)


def one_chain(tree: PyTree) -> PyTree:
    """The shapes and types of one chain's share of a pytree with a leading chain axis."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), tree)


def rows(tree: PyTree, index: Any) -> PyTree:
    """These rows of each leaf, on the host."""
    return jax.tree.map(lambda x: np.asarray(x)[index], tree)


def size_of(shapes: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def _path_name(path: tuple[Any, ...], root: str) -> str:
    name = ""
    for entry in path:
        if isinstance(entry, jax.tree_util.SequenceKey | jax.tree_util.FlattenedIndexKey):
            name = (name or root) + jax.tree_util.keystr((entry,))
        else:
            name += ("." if name else "") + jax.tree_util.keystr((entry,), simple=True)
    return name or root


def named_leaves(tree: PyTree, root: str = "x") -> dict[str, Any]:
    """Each leaf under the name a user would call it, such as `beta` or `layer.weights`."""
    named: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = _path_name(path, root)
        while name in named:
            name += "'"
        named[name] = leaf
    return named


def scalar_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """The names of an array's elements in row-major order: `beta[0]`, `beta[1]`, …"""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]
