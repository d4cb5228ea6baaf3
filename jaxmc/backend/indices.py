"""Refuse data that index an array out of its range, where JAX would take its last element."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxmc.backend import jaxprs
from jaxmc.backend.dependence import Known, Marking
from jaxmc.backend.uncompiled import quickest

# A mark has the number of its kind of axis in the high bits, and in the others how far out it is.
_BITS = 24
_MIDDLE, _MOST_KINDS = 2 ** (_BITS - 1), 2 ** (31 - _BITS) - 1


class IndexOutOfRange(IndexError, ValueError):
    """It is the data's fault, so it is both kinds of error."""


def _is_checked(eqn: JaxprEqn) -> bool:
    """Not where the user asked for clipping, or for a value of their own."""
    name, mode = jaxprs.name_of(eqn), eqn.params.get("mode")
    if name == "gather" and mode == lax.GatherScatterMode.FILL_OR_DROP:
        return isinstance(fill := eqn.params["fill_value"], float) and bool(np.isnan(fill))
    if name == "gather" and not eqn.params["dimension_numbers"].collapsed_slice_dims:
        return True  # `jax.vmap` makes this of x[i], and says that it clips
    is_indexing = name in ("gather", "dynamic_slice", "scatter", "scatter-add")
    return is_indexing and mode != lax.GatherScatterMode.CLIP


class _Seeds:
    """Marks the elements that come from an index out of range."""

    def __init__(self) -> None:
        self.kinds: list[tuple[int, int]] = []  # an axis's length, and a scatter's count of indices

    def _marks(self, index: Any, length: int, count: int = 0) -> Array:
        if (length, count) not in self.kinds and len(self.kinds) < _MOST_KINDS:
            self.kinds.append((length, count))
        if (length, count) not in self.kinds:
            return jnp.zeros(jnp.shape(index), np.int32)
        index = jnp.asarray(index).astype(np.int32)
        excess = jnp.clip(jnp.where(index < 0, index, index - length), -_MIDDLE, _MIDDLE - 1)
        kind = (self.kinds.index((length, count)) + 1) << _BITS
        return jnp.where((index < 0) | (index >= length), kind + _MIDDLE + excess, 0)

    def __call__(self, eqn: Any, inputs: Sequence[Known]) -> Array | None:
        shape, name, found = eqn.invars[0].aval.shape, eqn.primitive.name, []
        if name == "dynamic_slice":  # a wider window is moved inside on purpose
            for start, length, size in zip(
                inputs[1:], shape, eqn.params["slice_sizes"], strict=True
            ):
                if start.value is not None and size == 1:
                    found.append(self._marks(start.value, length))
        elif (indices := inputs[1].value) is None or not np.size(indices):
            return None
        elif name == "gather":
            numbers, result = eqn.params["dimension_numbers"], eqn.outvars[0].aval.shape
            axes = [axis for axis in range(len(result)) if axis not in numbers.offset_dims]
            for column, axis in enumerate(numbers.start_index_map):
                if eqn.params["slice_sizes"][axis] == 1:
                    marks = self._marks(indices[..., column], shape[axis])
                    found.append(lax.broadcast_in_dim(marks, result, axes))
        else:
            # Padding is dropped by an index past the end, so only a count from 1 is a slip.
            for column, axis in enumerate(eqn.params["dimension_numbers"][2]):
                index = indices[..., column]
                marks = self._marks(index.max(), shape[axis], index.size)
                found.append(jnp.where(index.min() == 1, marks, 0))
        return functools.reduce(jnp.maximum, found) if found else None


class IndexCheck:
    """For a jaxpr whose `data`, which are constants or literals, are known before its inputs."""

    def __init__(self, jaxpr: Any, data: Mapping[Any, Any]) -> None:
        self._jaxpr, self._data, self._seeds = jaxpr, data, _Seeds()
        self._is_needed = bool(jaxprs.find(jaxpr, _is_checked))

    def _made(self, by_element: bool) -> Callable[[list[Any]], list[Any]]:
        marking = Marking(by_element, absorbs=True, seeded=_is_checked, seeds=self._seeds)

        def largest(data: list[Any]) -> list[Array]:
            given = dict.fromkeys(self._jaxpr.constvars, Known())
            given.update(zip(self._data, map(Known, data), strict=True))
            results = marking.results(self._jaxpr, [Known()] * len(self._jaxpr.invars), given)
            return [jnp.max(x.marks, initial=0) for x in results if x.marks is not None]

        return quickest(largest, [atom.aval for atom in self._data.values()])

    _anywhere = functools.cached_property(lambda self: self._made(False))
    _unmasked = functools.cached_property(lambda self: self._made(True))

    def __call__(self, data: list[Any], arrays: Callable[[], Mapping[str, Any]]) -> None:
        """Raise if such an index reaches a result. `arrays()` are the user's, by name."""
        with jax.ensure_compile_time_eval():
            if not (self._is_needed and any(self._anywhere(data))):
                return
            if not (mark := int(max(self._unmasked(data), default=0))):
                return
        length, count = self._seeds.kinds[(mark >> _BITS) - 1]
        excess = mark % 2**_BITS - _MIDDLE
        index = excess + length if excess >= 0 else excess - length
        names = [
            name
            for name, array in arrays().items()
            if array.dtype.kind in "iu" and np.any(np.asarray(array) == index)
            if count in (0, array.size)
        ]
        if names or not count:  # or else the scatter is JAX's own, as in `jnp.nonzero`
            raise IndexOutOfRange(
                f"The index {index}{f' in {names[0]}' if names else ''} is out of range for an "
                f"axis of size {length}, whose indices are 0 to {length - 1}. Count from 0, and "
                "give the array an element for every group. If this is meant, mask those elements "
                'with jnp.where, or write x.at[index].get(mode="clip").'
            )
