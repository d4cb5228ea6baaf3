"""Frozen pytrees that users construct. Unlike a `Node`, they check their arguments."""

from typing import Any, Self

import jax


class Record:
    """Every attribute is a pytree child, except those named in `_static`."""

    _static: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Any]:
        names = tuple(name for name in sorted(vars(self)) if name not in self._static)
        children = [(jax.tree_util.GetAttrKey(name), vars(self)[name]) for name in names]
        return children, (names, tuple(vars(self)[name] for name in self._static))

    @classmethod
    def _unflatten(cls, outline: Any, children: Any) -> Self:
        record = object.__new__(cls)
        vars(record).update(zip((*outline[0], *cls._static), (*children, *outline[1]), strict=True))
        return record

    def __setattr__(self, name: str, value: Any) -> None:
        advice = f"Use .replace({name}=...)." if hasattr(self, "replace") else "Make a new one."
        raise AttributeError(f"{type(self).__name__} is frozen. {advice}")
