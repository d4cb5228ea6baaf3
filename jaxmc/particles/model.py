"""A model as a function of one vector of free real numbers, evaluated for many at a time."""

import copy
import time
from collections.abc import Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.batching import map_chains
from jaxmc.backend.calls import foreign_cost
from jaxmc.backend.compiling import called_once, program, shapes_from
from jaxmc.backend.executable import Program
from jaxmc.backend.function import with_orders
from jaxmc.backend.host import calls_host
from jaxmc.backend.layout import Layout, fetched
from jaxmc.backend.machine import on_cpu
from jaxmc.backend.memory import largest_batch, once_in_batches
from jaxmc.backend.pytree import Node, PyTree, is_float, rows
from jaxmc.core.checks import describe, returned_scalar
from jaxmc.core.function import Function, evaluated
from jaxmc.core.position import as_position, from_vector, to_vector, vector_type
from jaxmc.core.types import Key, Position
from jaxmc.kernels.entries import entries_of, get_entry
from jaxmc.kernels.space import Constraints, Space, as_space, by_entry, integer_range
from jaxmc.kernels.transport import Transport, in_type
from jaxmc.particles.population import Generator, Particles, joined
from jaxmc.random.threefry import KEY_TYPE
from jaxmc.sampling.deadline import Deadline, OutOfTime
from jaxmc.sampling.hosts import agreed
from jaxmc.sampling.initialise import key_orders

_BATCH_ON_CPU, _BATCH_ON_ACCELERATOR = 512, 8192

# A density that computes this many numbers is worth a second program, for the last few particles.
_COSTLY = 2000

# Under a deadline: the length of a call, and the evaluation that a rough answer may take past it.
_SECONDS_A_CALL, _FEWEST_ROWS, _MOST_OVERTIME = 0.05, 4, 0.25

_NUDGE = 1e-6  # of the way from a draw to one that is inside the support


def drawn(draw: Function, key: Key) -> Position:
    return as_position(draw(key))


def require_constants(logdensity: Function, example: Position) -> None:
    for function in program(evaluated, logdensity, example).executable.host_functions:
        if function.dropped_constants:
            raise ValueError(f"An evidence needs every constant, and {function.dropped_constants}")


class Coordinates(Node):
    """The map from free vectors to positions.

    An integer is the floor of a real number, so its mass is spread over a cell of volume 1.
    """

    space: Space
    free: Position  # an example, in the types of the position
    lows: Position
    highs: Position
    transport: Transport | None = None
    log_volume: Array | float = 0.0  # what the transport leaves out of its log Jacobian

    def vector(self, position: Position) -> Array:
        free = to_vector(self.space.unconstrain(position))
        return free if self.transport is None else self.transport.backward(free)

    def position(self, vector: Array) -> tuple[Position, Array]:
        """Also the log Jacobian, which is −inf outside the constraints."""
        vector, of_map = (vector, 0) if self.transport is None else self.transport.forward(vector)
        reals = from_vector(vector, jax.tree.map(lambda x: x.astype(vector.dtype), self.free))
        inside = jnp.isfinite(vector).all()

        def typed(real: Array, like: Array, low: Array, high: Array) -> Array:
            nonlocal inside
            if not is_float(like):
                inside &= jnp.all((real >= low) & (real <= high))
                real = jnp.clip(real, low, high)
            return real.astype(like.dtype)

        free = jax.tree.map(typed, reals, self.free, self.lows, self.highs)
        position, log_jacobian = self.space.constrain(free)
        return position, jnp.where(inside, log_jacobian + of_map + self.log_volume, -jnp.inf)


def _coordinates(example: Position, constraints: Constraints) -> Coordinates:
    declared = by_entry({} if constraints is None else constraints)
    declared = dict(declared) if isinstance(declared, Mapping) else {None: declared}
    ranges = {}
    for name in [name for name in declared if name is None or name in (entries_of(example) or {})]:
        if hasattr(value := get_entry(example, name), "dtype") and not is_float(value):
            ranges[id(value)] = integer_range(name, value, declared.pop(name))
    space = as_space(declared.get(None, declared))
    space.prepare(example)
    shapes = shapes_from(Space.unconstrain, space, example)
    free = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)

    def end(leaf: Array, side: str, sign: int) -> np.ndarray:
        if is_float(leaf):
            return np.array(sign * np.inf, np.float32)
        given = getattr(ranges.get(id(leaf)) or integer_range(None, leaf, None), side)
        widest = np.iinfo(leaf.dtype if leaf.dtype != bool else np.int8)
        given = (widest.max if sign > 0 else widest.min) if given is None else given
        return np.asarray(given, vector_type(free))

    ends = (
        [end(x, *side) for x in jax.tree.leaves(example)] for side in (("low", -1), ("high", 1))
    )
    lows, highs = (jax.tree.unflatten(jax.tree.structure(free), each) for each in ends)
    return Coordinates(space=space, free=free, lows=lows, highs=highs)


Functions = tuple[Coordinates, Function, Function | None]  # with the reference and the log density


def terms(functions: Functions, vector: Array) -> tuple[Array, Array]:
    """The reference with the Jacobian, and the log likelihood."""
    coordinates, reference, logdensity = functions
    position, log_jacobian = coordinates.position(vector)
    prior = returned_scalar("reference", reference(position))
    base = jnp.where(log_jacobian > -jnp.inf, prior + log_jacobian, -jnp.inf)
    if logdensity is None:
        return base, jnp.zeros_like(base)
    if calls_host(logdensity, position):  # it skips a position that is not finite
        position = jax.tree.map(
            lambda x: jnp.where(base > -jnp.inf, x, jnp.nan) if is_float(x) else x, position
        )
    return base, returned_scalar("logdensity", logdensity(position)) - prior


def _densities(functions: Functions, vectors: Array) -> Array:
    return map_chains(lambda vector: terms(functions, vector), vectors, axis=-1)


def _like(example: np.ndarray, value: Array) -> np.ndarray:
    return np.broadcast_to(np.asarray(value, example.dtype), example.shape)


def _vectors(coordinates: Coordinates, positions: Position) -> Array:
    return map_chains(coordinates.vector, positions)


def _draws(shared: tuple[Coordinates, Function, Key], numbers: Array) -> Array:
    coordinates, draw, key = shared

    def one(number: Array) -> Array:
        own = random.fold_in(random.fold_in(key, number[0]), number[1])
        return coordinates.vector(drawn(draw, own))

    return map_chains(one, numbers, axis=-1)


def _draws_nudged(shared: tuple[Coordinates, Function, Key, Position], numbers: Array) -> Array:
    coordinates, draw, key, inside = shared

    def nudged(x: Array, towards: Array) -> Array:
        return jnp.where(jnp.isinf(x), towards, x + _NUDGE * (towards - x)) if is_float(x) else x

    def one(number: Array) -> Array:
        return coordinates.vector(
            jax.tree.map(nudged, drawn(draw, random.fold_in(key, number)), inside)
        )

    return map_chains(one, numbers)


def _round_trips(coordinates: Coordinates, vectors: Array) -> Array:
    return map_chains(lambda x: coordinates.vector(coordinates.position(x)[0]), vectors)


def _positions(coordinates: Coordinates, vectors: Array) -> Position:
    return map_chains(lambda vector: coordinates.position(vector)[0], vectors)


class FlatModel:
    """It adds to `counts` its evaluations of the log density, and those that were NaN or +inf."""

    def __init__(
        self,
        key: Key,
        logdensity: Function,
        reference: Function,
        draw: Function,
        constraints: Constraints,
        devices: Iterable[jax.Device] | None,
        counts: np.ndarray,
        deadline: Deadline,
    ) -> None:
        shapes = shapes_from(drawn, draw, KEY_TYPE)
        self.example = example = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), shapes)
        logdensity, reference = with_orders((logdensity, reference), key_orders(draw))
        self.logdensity = logdensity
        require_constants(logdensity, example)
        self.coordinates = coordinates = _coordinates(example, constraints)
        self.dtype = vector_type(coordinates.free)
        leaves = jax.tree.leaves(coordinates.free)
        self.integers = np.repeat([not is_float(x) for x in leaves], [x.size for x in leaves])
        self.size, self.counts = len(self.integers), counts
        self.on_host = calls_host(logdensity, example)
        self.layout = Layout.over_devices(_BATCH_ON_ACCELERATOR, devices)
        self.takes_gradients, self._deadline, self._given = False, deadline, (reference, draw, key)
        self._make_programs()

    def under(self, transport: Transport | None) -> "FlatModel":
        """The same model for particles that move by gradients, in the coordinates of any map."""
        other = copy.copy(self)
        other.takes_gradients = True
        if transport is not None:
            other.coordinates = self.coordinates.replace(
                transport=in_type(transport, self.dtype, np.asarray),
                log_volume=np.asarray(transport.basis.log_volume(), self.dtype),
            )
            other._make_programs()
        return other

    def _make_programs(self) -> None:
        (reference, draw, key), logdensity = self._given, self.logdensity
        self.functions = self.layout.replicate((self.coordinates, reference, logdensity))
        self._prior = (*self.functions[:2], None)
        self._source = self.layout.replicate((self.coordinates, draw, key))
        self.key = self._source[2]

        def made(shared: PyTree, count: int) -> Program:
            shape = self.size, count * self.layout.devices
            return program(_densities, shared, jax.ShapeDtypeStruct(shape, self.dtype))

        share = _BATCH_ON_CPU if on_cpu() or self.on_host else _BATCH_ON_ACCELERATOR
        share = largest_batch(share, lambda count: made(self.functions, count))
        self.batch = share * self.layout.devices
        numbers = jax.ShapeDtypeStruct((2, self.batch), np.uint32)
        self._draw = program(_draws, self._source, numbers)
        self._programs = {self.batch: made(self.functions, share)}
        self._reference = {self.batch: made(self._prior, share)}
        self._overtime, self._has_run = 0.0, False
        self._rows = _FEWEST_ROWS if self.on_host else self.batch
        self.is_costly = self.on_host or foreign_cost(logdensity) > _COSTLY
        if self.is_costly and not self.on_host and on_cpu() and share > 8:
            self._programs[share // 8 * self.layout.devices] = made(self.functions, share // 8)
        if self.layout.mesh is None:
            for each in (self._draw, *self._reference.values(), *self._programs.values()):
                each.compile_ahead()

    def placed(self, columns: np.ndarray) -> np.ndarray | Array:
        return self.layout.put(columns) if self.layout.mesh else columns

    def _floored(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.integers, np.floor(points), points) if self.integers.any() else points

    def _apply(self, programs: dict[int, Program], shared: PyTree, points: np.ndarray) -> Particles:
        vectors, first, parts = self._floored(points), 0, []
        while (left := len(points) - first) > 0:
            size = self.batch if 2 * left > self.batch else min(programs)
            columns = np.empty((self.size, size), self.dtype)
            columns[:, :left] = vectors[first : first + size].T
            columns[:, left:] = np.nan if self.on_host else columns[:, :1]
            parts.append(programs[size](shared, self.placed(columns)))
            first += size
        base, slope = (
            np.concatenate(list(map(fetched, each)), dtype=float)[: len(points)]
            for each in zip(*parts, strict=True)
        )
        inside = np.isfinite(base)
        valid = slope < np.inf
        if shared is self.functions:
            self.counts[0] += np.count_nonzero(inside) if self.on_host else len(points)
            self.counts[1] += np.count_nonzero(inside & ~valid)
        return Particles(
            points, np.where(inside, base, -np.inf), np.where(inside & valid, slope, -np.inf)
        )

    def evaluate(self, points: np.ndarray) -> Particles:
        """With the reference as the base, and the log likelihood as the slope.

        Under a deadline it goes in short calls, and raises `OutOfTime` once that is well past.
        """
        if not self._deadline.is_set or not len(points):
            return self._apply(self._programs, self.functions, points)
        parts: list[Particles] = []
        while len(rest := points[sum(len(x.base) for x in parts) :]):
            if agreed(self._overtime > _MOST_OVERTIME):
                self._deadline.has_cut = True
                raise OutOfTime(joined(*parts) if parts else None)
            was_past, began = self._deadline.is_past(), time.monotonic()
            parts.append(self._apply(self._programs, self.functions, rest[: self._rows]))
            seconds = max(time.monotonic() - began, 1e-6)
            self._overtime += seconds * (was_past and self._has_run)  # the first call compiles
            affordable = int(len(parts[-1].base) * _SECONDS_A_CALL / seconds)
            fewest = _FEWEST_ROWS if self.on_host else self.batch
            self._rows, self._has_run = agreed(max(fewest, min(affordable, 2**20))), True
        return joined(*parts)

    def check_time(self) -> None:
        if self._deadline.is_past():
            self._deadline.has_cut = True
            raise OutOfTime(None)

    def evaluate_reference(self, points: np.ndarray) -> Particles:
        """As if the likelihood were 1."""
        return self._apply(self._reference, self._prior, points)

    def draw(self, rng: Generator, count: int) -> np.ndarray:
        """Points from the reference. One that rounding put on a boundary is not finite."""
        numbers = rng.integers(
            2**32, size=(-(-count // self.batch), 2, self.batch), dtype=np.uint32
        )
        parts = [self._draw(self._source, self.placed(each)) for each in numbers]
        points = np.concatenate([fetched(part).T for part in parts], dtype=float)[:count]
        if self.integers.any():
            points += self.integers * rng.random(points.shape)
        return points

    def draw_nudged(self, count: int, inside: np.ndarray) -> np.ndarray:
        """Draws moved a little towards a point `inside` the support, and so off its boundary."""
        shared = *self._source, rows(self.positions(inside[None]), 0)
        return np.asarray(
            once_in_batches(_draws_nudged, shared, np.arange(count, dtype=np.uint32)), float
        )

    def rounding(self, points: np.ndarray) -> np.ndarray:
        """How far each coordinate moves on its way to a position and back."""
        vectors = self._floored(points).astype(self.dtype)
        return np.abs(
            np.asarray(once_in_batches(_round_trips, self.coordinates, vectors)) - vectors
        )

    def points(self, positions: Sequence[Position]) -> np.ndarray:
        """The inverse of `positions`, for a list of them."""
        points = np.zeros((len(positions), self.size))
        for point, position in zip(points, positions, strict=True):
            try:
                typed = jax.tree.map(_like, self.example, as_position(position))
            except (TypeError, ValueError):
                raise ValueError(
                    f"Each of guesses must be a position, {describe(self.example)}, but one is "
                    f"{describe(position)}."
                ) from None
            point[:] = called_once(Coordinates.vector)(self.coordinates, typed) + self.integers / 2
        if len(points) and not np.isfinite(self.evaluate_reference(points).base).all():
            raise ValueError("One of guesses is outside the support of the reference.")
        return points

    def vectors(self, positions: Position) -> np.ndarray:
        """The same for floats with a leading axis."""
        typed = jax.tree.map(lambda x, like: x.astype(like.dtype), positions, self.example)
        return np.asarray(once_in_batches(_vectors, self.coordinates, typed), float)

    def positions(self, points: np.ndarray) -> Position:
        vectors = self._floored(points).astype(self.dtype)
        return once_in_batches(_positions, self.coordinates, vectors)
