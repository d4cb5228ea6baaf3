"""A straight list of NumPy calls over numbered slots.

XLA on a CPU takes subnormal numbers for 0, and NumPy does not. So a result that underflows is set
to 0 here too, and a call with a subnormal argument is left to XLA.
"""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.backend.fallback import warn_of_slower_route

# A fixed model of NumPy's speed, to choose by.
SECONDS_A_CALL = 1e-6
SECONDS_A_NUMBER = 5e-10


Value = Any  # a NumPy array or scalar, a JAX key, or a list of an equation's results

FLOATS = (np.dtype(np.float32), np.dtype(np.float64))
_BELOW_ONE = {dtype: 1 - np.finfo(dtype).epsneg for dtype in FLOATS}
_SMALLEST: dict[np.dtype, np.floating] = {dtype: np.finfo(dtype).tiny for dtype in FLOATS}


class Call(NamedTuple):
    function: Callable[..., Value]
    inputs: tuple[int, ...]
    output: int
    seconds: float
    left_to_jax: int = 0


def is_key_type(dtype: np.dtype) -> bool:
    return jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def as_array(value: Value, dtype: np.dtype) -> Value:
    """In row-major order, since the order of NumPy's sums follows the layout."""
    return value if is_key_type(dtype) else np.asarray(value, dtype, order="C")


def as_arrays(values: Sequence[Value]) -> list[Value]:
    return [as_array(value, value.dtype) for value in values]


def flushed(value: Value) -> Value:
    """An array, or a list of them, with 0 in place of its subnormal numbers."""
    if isinstance(value, list | tuple):
        return list(map(flushed, value))
    if not isinstance(value, np.ndarray | np.generic) or value.dtype not in FLOATS:
        return value
    return np.where(np.abs(value) < _SMALLEST[value.dtype], np.copysign(0, value), value)


def refuse_subnormal(array: np.ndarray) -> None:
    """Raises `FloatingPointError` under `np.errstate(under="raise")`, at the cost of one pass."""
    try:
        np.multiply(array, _BELOW_ONE[array.dtype])
    except FloatingPointError:
        # The smallest normal number underflows too, and probabilities are often clipped at it.
        if np.any(flushed(array) != array, where=array == array):
            raise


def _reader(slots: Sequence[int]) -> Callable[[list[Value]], Sequence[Value]]:
    if len(slots) > 1:
        return itemgetter(*slots)
    return itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))


class Routine:
    """The first slots take the arguments; `slots` also holds the constants.

    `by_xla` computes the same, for the arguments on which NumPy would not.
    """

    def __init__(
        self,
        dtypes: list[np.dtype],
        slots: list[Value],
        calls: list[Call],
        outputs: list[int],
        by_xla: Callable[..., list[Value]],
    ) -> None:
        needed, kept = set(outputs), []
        for call in reversed(calls):
            if call.output in needed:
                kept.append((call, [slot for slot in call.inputs if slot not in needed]))
                needed.update(call.inputs)
        self.dtypes, self._by_xla = dtypes, by_xla
        self._converted = [i for i, x in enumerate(dtypes) if i in needed and not is_key_type(x)]
        self._floats = [i for i in self._converted if dtypes[i] in FLOATS]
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

    def __call__(self, *args: Value) -> Sequence[Value]:
        slots = [*args, *self._constants]
        for function, read, output in self._calls:
            try:
                slots[output] = function(*read(slots))
            except FloatingPointError:
                with np.errstate(under="ignore"):
                    slots[output] = flushed(function(*read(slots)))
        return self._results(slots)

    def apply(self, args: Sequence[Value]) -> list[Value]:
        """A call from outside, with anything that `jax.jit` would take."""
        arrays = list(args)
        with np.errstate(all="ignore"):
            for index in self._converted:
                arrays[index] = np.asarray(arrays[index], self.dtypes[index], order="C")
        try:
            with np.errstate(all="ignore", under="raise"):
                for index in self._floats:
                    refuse_subnormal(arrays[index])
                results = self(*arrays)
        except (FloatingPointError, TimeoutError):  # a subnormal argument, or a long loop
            return as_arrays(self._by_xla(*args))
        except Exception as failure:  # if the fault is in the program itself, XLA raises it again
            results = as_arrays(self._by_xla(*args))
            warn_of_slower_route("compiling", failure)
        return [np.asarray(x) if isinstance(x, np.generic) else x for x in results]
