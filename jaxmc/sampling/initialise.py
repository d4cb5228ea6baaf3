"""From the `init` of `sample` to every chain's first state."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxmc.backend.batching import map_chains
from jaxmc.backend.calls import returned_orders
from jaxmc.backend.compiling import shapes_from
from jaxmc.backend.function import Order, dict_orders
from jaxmc.backend.layout import map_numbers
from jaxmc.backend.memory import check_room, once_in_batches
from jaxmc.backend.pytree import Node, PyTree, one_chain, select, size_of
from jaxmc.core.checks import SamplingWarning
from jaxmc.core.function import Function, hold
from jaxmc.core.kernel import Kernel
from jaxmc.core.position import as_position
from jaxmc.core.starts import are_poor, check_caches, check_positions
from jaxmc.core.types import KernelState, Key, Numbers, Position
from jaxmc.kernels.dispersed import draw_start
from jaxmc.random.bits import Stream, step_key
from jaxmc.random.threefry import KEY_TYPE

_PER_CHAIN = "If its rows are one start for each chain, pass init=jaxmc.per_chain(starts)."

# Starts are drawn this often at most, or at least while none is valid.
_MOST_ATTEMPTS, _FEWEST_ATTEMPTS = 20, 4


@dataclass(frozen=True)
class PerChain:
    positions: Position
    orders: tuple[Order, ...]

    def count_with(self, chains: int | None) -> int:
        """The number of starts, which `chains` must not contradict."""
        count = len(jax.tree.leaves(self.positions)[0])
        if chains not in (None, count):
            raise ValueError(f"chains is {chains:,}, but init has starts for {count:,} chains.")
        return count


def per_chain(positions: Position) -> PerChain:
    """One start for each chain, as the `init` of `sample` or `fit`. It sets the number of chains.

    Args:
        positions: an array `(chains, ...)`, as emcee takes it, or a dict or other pytree of them.

    >>> import jax, numpy as np, jaxmc
    >>> starts = jaxmc.per_chain(np.random.default_rng(0).normal(size=(32, 3)))
    >>> kernel = jaxmc.random_walk(lambda x: -0.5 * x @ x)
    >>> jaxmc.sample(jax.random.key(0), kernel, starts, warmup=0, draws=10).draws.shape
    (32, 10, 3)
    """
    if isinstance(positions, list) and all(
        isinstance(row, np.ndarray | Array) for row in positions
    ):
        positions = np.array(positions)
    starts = PerChain(as_position(positions), dict_orders(positions))
    shapes = [leaf.shape for leaf in jax.tree.leaves(starts.positions)]
    if len({shape[:1] for shape in shapes}) > 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            f"per_chain needs arrays with one leading axis for the chains, but got shapes {shapes}."
        )
    return starts


def is_start_function(init: PyTree) -> bool:
    """A callable that holds arrays, such as an Equinox module, is a position."""
    if isinstance(init, jax.tree_util.Partial | Function):
        return True
    return callable(init) and jax.tree_util.treedef_is_leaf(jax.tree.structure(init))


def _held(init: PyTree) -> Function:
    return init if isinstance(init, Function) else hold(init)


def key_orders(init: PyTree) -> tuple[Order, ...]:
    """The order in which the user wrote the keys of each dict in the position."""
    if isinstance(init, PerChain):
        return init.orders
    return returned_orders(_held(init), KEY_TYPE) if is_start_function(init) else dict_orders(init)


class HalfAt(Node):
    """Starts at `point` for the first `count` chains, and from `draw` for the others."""

    point: Position
    draw: Function
    count: np.ndarray


def _position(key: Key, init: PyTree, index: Array, attempt: Numbers) -> Position:
    if isinstance(init, HalfAt):
        return select(index < init.count, init.point, _position(key, init.draw, index, attempt))
    if not isinstance(init, Function):
        return init
    return _drawn(init, step_key(key, np.uint32(Stream.START), index, attempt))


def chain_start(key: Key, init: PyTree, index: Array) -> Position:
    """That of one chain, from any `init` but one `per_chain`."""
    held = _held(init) if is_start_function(init) else init
    return _position(key, held, index, np.uint32(0))


def _spare(shared: PyTree, indices: Array) -> Position:
    (key, init), attempt = shared, np.uint32(_MOST_ATTEMPTS)
    return map_chains(lambda index: _position(key, init, index, attempt), indices)


def spare_starts(key: Key, init: PyTree, count: int) -> Position:
    """From a start function, by keys that no chain's start has."""
    found = once_in_batches(_spare, (key, _held(init)), np.arange(count, dtype=np.uint32))
    return jax.tree.map(np.asarray, found)


def _is_dispersed(init: PyTree) -> bool:
    return is_start_function(init) and getattr(_held(init).as_given(), "func", None) is draw_start


def _drawn(init: Function, key: Key) -> Position:
    return as_position(init(key))


def start_shapes(init: PyTree) -> Position:
    """The shapes and types of one chain's start."""
    if isinstance(init, PerChain):
        return one_chain(init.positions)
    if isinstance(init, HalfAt):
        init = init.point
    elif _is_dispersed(init):
        init = _held(init).as_given().args[0]  # the centre, since the search is slow to trace
    elif is_start_function(init):
        return shapes_from(_drawn, _held(init), KEY_TYPE)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), as_position(init))


def _initialise(shared: PyTree, rows: PyTree) -> tuple[Position, KernelState]:
    key, kernel, init, attempt = shared

    def of_chain(index: Array, own: Position) -> tuple[Position, KernelState]:
        position = kernel.prepare(_position(key, init, index, attempt) if own is None else own)
        return position, kernel.init(position)

    return map_chains(of_chain, *rows)


def _may_be_rows(kernel: Kernel, init: PyTree) -> bool:
    """Whether `init` is a matrix whose rows the kernel would take as positions."""
    if getattr(init, "ndim", 0) != 2:
        return False
    try:
        shapes_from(Kernel.init, kernel, one_chain(init))
    except (TypeError, ValueError, IndexError):
        return False
    return True


def check_room_for_states(position: Position, chains: int) -> None:
    # A step holds a few arrays the size of the position, and some scalars.
    size = 4 * size_of(position) + 64
    check_room(size * chains, f"The states of {chains:,} chains", "Ask for fewer with chains=.")


def _started(kernel: Kernel, positions: Position) -> KernelState:
    return map_chains(kernel.init, positions)


def states_at(kernel: Kernel, positions: Position) -> KernelState:
    """The state at each of the positions, unchecked."""
    return once_in_batches(_started, kernel, positions)


def _redrawn(draw: Callable[[int], PyTree], first: PyTree, given: int) -> PyTree:
    """Positions and states, with those after the first `given` drawn again while they are poor.

    Any that are still so in the end are copies of others.
    """
    chains = np.arange(len(poor := are_poor(*first)))
    for attempt in range(1, _MOST_ATTEMPTS):
        if not poor[given:].any() or (poor.all() and attempt > _FEWEST_ATTEMPTS):
            break
        picked = np.where(poor & (chains >= given), chains + len(chains), chains)
        first = map_numbers(lambda *x, at=picked: np.concatenate(x)[at], first, draw(attempt))
        poor = are_poor(*first)
    if poor.all() or not poor[given:].any():
        return first
    picked = np.where(poor & (chains >= given), np.resize(chains[~poor], len(chains)), chains)
    return map_numbers(lambda x: np.asarray(x)[picked], first)


def first_states(
    key: Key, kernel: Kernel, init: PyTree, chains: int, redraws: bool = False
) -> KernelState:
    """Every chain's state at its start, checked.

    A start that we drew is drawn again if it has no finite density or gradient; and if it
    `redraws`, so is one from the user's own function.
    """
    redraws = (
        isinstance(init, HalfAt) or _is_dispersed(init) or (redraws and is_start_function(init))
    )
    check_room_for_states(start_shapes(init), chains)
    own = None
    if isinstance(init, PerChain):
        init, own = None, init.positions
    elif not isinstance(init, HalfAt):
        init = _held(init) if is_start_function(init) else as_position(init)

    def draw(attempt: int) -> tuple[Position, KernelState]:
        rows = np.arange(chains, dtype=np.uint32), own
        return once_in_batches(_initialise, (key, kernel, init, np.uint32(attempt)), rows)

    try:
        positions, states = draw(0)
    except (TypeError, ValueError) as error:
        if not _may_be_rows(kernel, init):
            raise
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{error} init is one position, of shape {init.shape}. {_PER_CHAIN}") from error
    looks_like_rows = getattr(init, "ndim", 0) == 2 and len(init) == chains != init.shape[1]
    if (
        looks_like_rows
        and np.any(np.asarray(init) != np.asarray(init)[0])
        and _may_be_rows(kernel, init)
    ):
        message = f"Every chain starts at the whole of init, of shape {init.shape}."
        warnings.warn(f"{message} {_PER_CHAIN}", SamplingWarning, stacklevel=5)
    if redraws:
        given = int(init.count) if isinstance(init, HalfAt) else 0
        if given:  # a fault in the user's point spoils the starts around it too
            own_starts = map_numbers(lambda x: np.asarray(x)[:given], (positions, states))
            check_positions(kernel, own_starts[0])
            check_caches(own_starts[1], kernel)
        positions, states = _redrawn(draw, (positions, states), given)
    check_positions(kernel, positions)
    check_caches(states, kernel)
    return states
