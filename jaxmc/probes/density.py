"""The log density that a kernel samples, evaluated from the host in free coordinates."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmc.backend.batching import FEWEST_CHAINS_LAST, map_chains
from jaxmc.backend.calls import foreign_cost
from jaxmc.backend.compiling import program
from jaxmc.backend.executable import Program
from jaxmc.backend.machine import on_cpu
from jaxmc.backend.memory import largest_batch, once_in_batches
from jaxmc.backend.precision import widened
from jaxmc.backend.pytree import PyTree, is_float, named_leaves, one_chain, rows
from jaxmc.core import traits
from jaxmc.core.accept import DensityKernel
from jaxmc.core.kernel import Kernel
from jaxmc.core.position import from_vector, to_vector
from jaxmc.core.types import Position
from jaxmc.kernels.constrained import Constrained
from jaxmc.kernels.differentiable import is_differentiable
from jaxmc.kernels.entries import entries_of
from jaxmc.kernels.restricted import Restricted
from jaxmc.kernels.space import FreeDensity, as_space
from jaxmc.kernels.transport import Transported

# A search's later calls have few points, and pay for a whole batch. On a CPU, one that computes
# more numbers than this is no quicker for each point.
_NUMBERS_IN_A_SEARCH = 2**17

_CALLS_FOR_GRADIENTS = 100  # whatever asks for one goes on to follow it


def densities(kernel: Kernel) -> Iterator[tuple[FreeDensity, Kernel]]:
    """Each log density of the whole position that the kernel holds, with the part that has it."""
    for layer, own in traits.layers(kernel):
        if isinstance(layer, Constrained):
            yield FreeDensity(logdensity=layer.logdensity, space=layer.space), kernel
            return
        if isinstance(layer, DensityKernel | Restricted | Transported):
            yield FreeDensity(logdensity=layer.logdensity, space=as_space({})), kernel
            return
        if hasattr(layer, "logconditional") or own.presence:
            return  # the densities inside are of a row, or of one model
    for part in traits.parts(kernel).values():
        yield from densities(part)


def _floats(position: Position) -> list[Any]:
    return list(filter(is_float, jax.tree.leaves(position)))


def _with_floats(free: Position, vector: Array) -> Position:
    pieces = iter(from_vector(vector, _floats(free)))
    return jax.tree.map(lambda x: next(pieces) if is_float(x) else x, free)


def _free(density: FreeDensity, positions: Position) -> Position:
    return map_chains(density.space.unconstrain, positions)


def _natural(density: FreeDensity, pairs: tuple[Position, Array]) -> Position:
    return map_chains(lambda *pair: density.space.constrain(_with_floats(*pair))[0], *pairs)


def _of_vector(density: FreeDensity, free: Position, vector: Array) -> Array:
    return density(_with_floats(free, vector))


def _values(density: FreeDensity, pairs: tuple[Position, Array]) -> Array:
    return map_chains(functools.partial(_of_vector, density), *pairs)


def _with_gradients(density: FreeDensity, pairs: tuple[Position, Array]) -> tuple[Array, Array]:
    return map_chains(jax.value_and_grad(functools.partial(_of_vector, density), 1), *pairs)


def _round_trip(density: FreeDensity, pairs: tuple[Position, Array]) -> Array:
    def of_pair(free: Position, vector: Array) -> Array:
        natural = density.space.constrain(_with_floats(free, vector))[0]
        return to_vector(_floats(density.space.unconstrain(natural)))

    return map_chains(of_pair, *pairs)


class Probe:
    """A density around some positions, whose free floats are the rows of `points`.

    Its methods take other points, each with an `owner`: the position that has the rest of it, such
    as its integers. A probe that expects many `calls` is sooner compiled. It evaluates at most
    `batch` points at once.

    Attributes:
        columns: by entry, its place in a point.
    """

    def __init__(
        self, density: FreeDensity, positions: Position, calls: int = 1, batch: int = 256
    ) -> None:
        self.density, positions = widened((density, positions))
        self._example, self._calls, self._batch = rows(positions, 0), calls, batch
        self._free = rows(once_in_batches(_free, self.density, positions), slice(None))
        floats = {name: x for name, x in named_leaves(self._free).items() if is_float(x)}
        self.points = np.hstack([x.reshape(len(x), -1) for x in floats.values()], dtype=float)
        self.dtype = np.result_type(np.float32, *floats.values())
        ends = np.cumsum([x[0].size for x in floats.values()])
        self.columns = dict(zip(floats, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        self._made: dict[Any, tuple[int, Callable[..., PyTree]]] = {}

    def entry_of(self, name: str) -> str | None:
        """The entry of the position that holds the array of this name, if it has entries."""
        entries = entries_of(self._free) or {}
        return next((key for key, x in entries.items() if name in named_leaves({key: x})), None)

    @functools.cached_property
    def is_differentiable(self) -> bool:
        return is_differentiable(self.density.logdensity, self._example)

    def function(self, owner: int) -> Callable[[Array], Array]:
        """The log density of a point, as a pytree that JAX can trace."""
        return jax.tree_util.Partial(_of_vector, self.density, rows(self._free, owner))

    def _applied(self, function: Callable[..., PyTree], points: np.ndarray, owners: Any) -> PyTree:
        """In batches of the size that the first call asks for, so that one program serves."""
        count, owners = len(points), np.broadcast_to(owners, len(points))

        def make(size: int) -> Program:
            pair = one_chain((self._free, points[:1].astype(self.dtype)))
            shapes = jax.tree.map(lambda x: x.update(shape=(size, *x.shape)), pair)
            return program(function, self.density, shapes)

        if function not in self._made:
            most = self._batch
            if self._calls > 1 and on_cpu():
                most = min(most, _NUMBERS_IN_A_SEARCH // max(foreign_cost(self.density), 1))
            size = largest_batch(max(min(count, most), FEWEST_CHAINS_LAST), make)
            calls = max(self._calls, _CALLS_FOR_GRADIENTS * (function is _with_gradients))
            self._made[function] = size, make(size).for_calls(calls * -(-count // size))
        (size, call), batches = self._made[function], []
        for first in range(0, count, size):
            picked = np.minimum(np.arange(first, first + size), count - 1)
            pairs = rows(self._free, owners[picked]), points[picked].astype(self.dtype)
            batches.append(rows(call(self.density, pairs), slice(count - first)))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)

    def values(self, points: np.ndarray, owners: Any) -> np.ndarray:
        """The log density with the Jacobian, which is −inf where it is not a number."""
        values = self._applied(_values, points, owners).astype(float)
        return np.where(values < np.inf, values, -np.inf)

    def with_gradients(self, points: np.ndarray, owners: Any) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = self._applied(_with_gradients, points, owners)
        return np.where(values < np.inf, values, -np.inf).astype(float), gradients.astype(float)

    def positions(self, points: np.ndarray, owners: Any) -> Position:
        return self._applied(_natural, points, owners)

    def rounded(self, points: np.ndarray, owners: Any) -> np.ndarray:
        """The points as they come back from natural coordinates."""
        return self._applied(_round_trip, points, owners).astype(float)
