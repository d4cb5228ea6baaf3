"""Read and replace a position's named entries, whether it is a dict, NamedTuple or dataclass."""

import copy
import dataclasses
from collections.abc import Mapping

import jax

from jaxmc.backend.pytree import Node, PyTree, static
from jaxmc.core.position import On, Position, put, take


def fields_of(record: PyTree) -> dict[str, PyTree] | None:
    """The fields of a NamedTuple or a dataclass instance, or None for anything else."""
    if isinstance(record, tuple) and hasattr(record, "_fields"):
        return dict(zip(record._fields, record, strict=True))
    if dataclasses.is_dataclass(record) and not isinstance(record, type):
        return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    return None


def entries_of(position: Position) -> Mapping[str, Position] | None:
    """The entries by name, without a dataclass's static fields. None if it has no names."""
    if (fields := fields_of(position)) is None:
        return position if isinstance(position, Mapping) else None
    held = {id(leaf) for leaf in jax.tree.leaves(position)}
    return {
        name: value
        for name, value in fields.items()
        if any(id(leaf) in held for leaf in jax.tree.leaves(value))
    }


def get_entry(position: Position, on: On) -> Position:
    return position if on is None else take(fields_of(position) or position, on)


def set_entry(position: Position, on: On, part: Position) -> Position:
    if on is None or fields_of(position) is None:
        return put(position, on, part)
    changes = {on: part} if isinstance(on, str) else part
    if isinstance(position, tuple):
        return position._replace(**changes)  # type: ignore[attr-defined]
    # Not `dataclasses.replace`: a class may have an `__init__` of its own, as in Equinox.
    changed = copy.copy(position)
    for name, value in changes.items():
        object.__setattr__(changed, name, value)
    return changed


class Fields(Node):
    """Some fields of a NamedTuple or dataclass. Reading a `hidden` one is a KeyError."""

    _visible: dict[str, Position]
    _hidden: tuple[str, ...] = static(default=())

    def __getitem__(self, name: str) -> Position:
        return self._visible[name]

    def __getattr__(self, name: str) -> Position:
        if name.startswith("_") or name not in (*self._visible, *self._hidden):
            raise AttributeError(f"The position has no field {name!r}.")
        return self[name]


def without(position: Position, hidden: tuple[str, ...]) -> Position:
    """The other entries, to be read as those of `position` are."""
    entries = entries_of(position) or {}
    visible = {name: value for name, value in entries.items() if name not in hidden}
    return visible if fields_of(position) is None else Fields(_visible=visible, _hidden=hidden)
