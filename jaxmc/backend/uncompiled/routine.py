"""A straight list of NumPy calls over numbered slots."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

# A fixed model of NumPy's speed, to choose by.
SECONDS_A_CALL = 1e-6
SECONDS_A_NUMBER = 5e-10


class Call(NamedTuple):
    function: Callable[..., Any]
    inputs: tuple[int, ...]
    output: int
    seconds: float
    left_to_jax: int = 0


def is_key_type(dtype: Any) -> bool:
    return jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def as_array(value: Any, dtype: Any) -> Any:
    """In row-major order, since the order of NumPy's sums follows the layout."""
    return value if is_key_type(dtype) else np.asarray(value, dtype, order="C")


def _reader(slots: Sequence[int]) -> Callable[[list[Any]], Sequence[Any]]:
    if len(slots) > 1:
        return itemgetter(*slots)
    return itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))


class Routine:
    """The first slots take the arguments; `slots` also holds the constants."""

    def __init__(
        self, dtypes: list[Any], slots: list[Any], calls: list[Call], outputs: list[int]
    ) -> None:
        needed, kept = set(outputs), []
        for call in reversed(calls):
            if call.output in needed:
                kept.append((call, [slot for slot in call.inputs if slot not in needed]))
                needed.update(call.inputs)
        self.dtypes = dtypes
        self._converted = [i for i, x in enumerate(dtypes) if i in needed and not is_key_type(x)]
        self.seconds = sum(call.seconds for call, _ in kept)
        self.left_to_jax = sum(call.left_to_jax for call, _ in kept)
        self._constants = [x if i in needed else None for i, x in enumerate(slots)][len(dtypes) :]

        # A result takes the slot of an array that is no longer needed, which frees that array.
        moved: dict[int, int] = {}
        free: list[int] = []
        self._calls = []
        for call, last_read in reversed(kept):
            read = _reader([moved.get(slot, slot) for slot in call.inputs])
            free += {moved.get(slot, slot) for slot in last_read}
            moved[call.output] = free.pop() if free else call.output
            self._calls.append((call.function, read, moved[call.output]))
        self._results = _reader([moved.get(slot, slot) for slot in outputs])

    def __call__(self, *args: Any) -> Sequence[Any]:
        slots = [*args, *self._constants]
        for function, read, output in self._calls:
            slots[output] = function(*read(slots))
        return self._results(slots)

    def apply(self, args: Sequence[Any]) -> list[Any]:
        """A call from outside, with anything that `jax.jit` would take."""
        arrays = list(args)
        for index in self._converted:
            arrays[index] = np.asarray(arrays[index], self.dtypes[index], order="C")
        with np.errstate(all="ignore"):
            results = self(*arrays)
        return [np.asarray(x) if isinstance(x, np.generic) else x for x in results]
