"""Draws of which the large derived entries are computed when they are first read."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax


class DeferredDraws(dict[str, Any]):
    """The `stored` entries, and `compute(name)` for each of the `deferred`. Whatever takes all
    values, as JAX and pickle do, gets a plain dict of them."""

    def __init__(
        self, stored: Mapping[str, Any], deferred: Sequence[str], compute: Callable[[str], Any]
    ) -> None:
        super().__init__({**stored, **dict.fromkeys(deferred)})
        self._compute = compute

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        return self._compute(name) if value is None else value

    def __iter__(self) -> Iterator[str]:
        return super().__iter__()  # overridden, so that `dict(draws)` and `**` use `__getitem__`

    def copy(self) -> dict[str, Any]:
        return {name: self[name] for name in self}

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def pop(self, name: str, *default: Any) -> Any:
        return self._compute(name) if (value := super().pop(name, *default)) is None else value

    def items(self) -> Any:
        return self.copy().items()

    def values(self) -> Any:
        return self.copy().values()

    def __or__(self, other: Any) -> Any:
        return self.copy() | other

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self.copy(),)

    def __repr__(self) -> str:
        return repr({k: "(not read yet)" if x is None else x for k, x in super().items()})


jax.tree_util.register_pytree_with_keys(
    DeferredDraws,
    lambda draws: (
        [(jax.tree_util.DictKey(k), draws[k]) for k in sorted(draws)],
        (*sorted(draws),),
    ),
    lambda names, values: dict(zip(names, values, strict=True)),  # type: ignore[arg-type,return-value]
)
