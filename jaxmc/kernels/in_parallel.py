"""Update conditionally independent rows all at once, each with its own accept step."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmc import random
from jaxmc.backend.pytree import PyTree
from jaxmc.core import tally, traits
from jaxmc.core.accept import DensityKernel
from jaxmc.core.checks import returned_scalar
from jaxmc.core.function import Function, as_function, hold
from jaxmc.core.kernel import Events, Kernel, State, Tree, with_position, without_position
from jaxmc.core.position import On, Position, check_on, entry_names, put, take
from jaxmc.core.traits import Traits
from jaxmc.core.types import KernelState, Key
from jaxmc.kernels.composite import Builder, as_builder, values_and_gradients


class InParallelState(State):
    """`rows` holds the inner kernel's state for each row."""

    rows: KernelState


class InParallel(Builder):
    logconditional: Function

    def _each_row(
        self, function: Callable[..., PyTree], position: Position, *rows: PyTree
    ) -> PyTree:
        """Map `function(kernel, value, *row)` over the rows of the moving entries."""
        part = take(position, self.on)
        # A conditional that read the other rows would be wrong in silence, so they are withheld.
        rest = self.on and {k: v for k, v in position.items() if k not in entry_names(self.on)}

        def on_row(index: Array, settings: Tree | None, value: Position, *row: PyTree) -> PyTree:
            def density(value: Position) -> Array:
                try:
                    return returned_scalar(
                        "logconditional", self.logconditional(value, index, rest)
                    )
                except KeyError as error:
                    if error.args[0] not in entry_names(self.on):
                        raise
                    raise ValueError(
                        f"logconditional read {error} from the position. Rows that depend on each "
                        "other cannot move at once: use its first argument, or coordinatewise."
                    ) from None

            return function(self.build(density, settings), value, *row)

        return jax.vmap(on_row)(jnp.arange(self._count(position)), self.settings, part, *rows)

    def _count(self, position: Position) -> int:
        return len(jax.tree.leaves(take(position, self.on))[0])

    def prepare(self, position: Position) -> Position:
        part = take(position, self.on)
        shapes = [leaf.shape for leaf in jax.tree.leaves(part)]
        if len({shape[:1] for shape in shapes}) > 1 or () in shapes:
            raise ValueError(
                f"in_parallel needs entries with one leading axis of rows, not the shapes {shapes}."
            )
        return put(position, self.on, jax.vmap(self.wrapped().prepare)(part))

    def validate(self, positions: Position) -> None:
        part = take(positions, self.on)
        for row in range(jax.tree.leaves(part)[0].shape[1]):
            self.wrapped().validate(jax.tree.map(lambda leaf, row=row: leaf[:, row], part))

    def start(self, position: Position) -> InParallelState:
        rows = self._each_row(lambda kernel, value: without_position(kernel.start(value)), position)
        return InParallelState(position=position, rows=rows)

    def refresh(self, state: InParallelState, position: Position) -> InParallelState:
        def renew(kernel: Kernel, value: Position, row: KernelState) -> KernelState:
            return without_position(kernel.refresh(row, value))

        return InParallelState(position=position, rows=self._each_row(renew, position, state.rows))

    def step(self, key: Key, state: InParallelState) -> InParallelState:
        def update(kernel: Kernel, value: Position, key: Key, row: KernelState) -> PyTree:
            moved = kernel(key, with_position(row, value))
            return moved.position, without_position(moved)

        keys = random.split(key, self._count(state.position))
        part, rows = self._each_row(update, state.position, keys, state.rows)
        return InParallelState(position=put(state.position, self.on, part), rows=rows)

    def traits(self) -> Traits:
        # A row's conditional may omit terms in the other entries, which differ between chains.
        inner = self.wrapped()
        comparable = self.on is None and traits.offers_restarts(inner)
        restarts = partial(_for_restarts, self) if comparable else None
        return Traits(wraps=inner, restarts=restarts)

    def events(self, state: InParallelState) -> Events:
        if not jax.tree.leaves(state.rows):
            return self.wrapped().events(state.rows)
        return tally.over_rows(
            jax.vmap(lambda row: tally.countable(self.wrapped().events(row)))(state.rows)
        )

    def tunables(self, position: Position) -> Tree:
        return self._each_row(lambda kernel, value: kernel.tunables(value), position)

    def signals(self, state: InParallelState) -> Tree:
        if not jax.tree.leaves(state.rows):
            return self.wrapped().signals(state.rows)

        def of_row(settings: Tree | None, row: KernelState) -> Tree:
            return self.build(lambda value: 0.0, settings).signals(row)

        return jax.vmap(of_row)(self.settings, state.rows)


def _joint(logconditional: Function, position: Position) -> Array:
    """The log density, where the rows are the whole position."""
    rows = jnp.arange(len(jax.tree.leaves(position)[0]))
    return jax.vmap(lambda x, row: logconditional(x, row, None))(position, rows).sum()


def _for_restarts(kernel: InParallel, states: InParallelState) -> tuple[PyTree, ...]:
    whole = DensityKernel(logdensity=hold(Partial(_joint, kernel.logconditional)))
    return *values_and_gradients(whole, states.position), traits.Judged(whole, states.position)


def in_parallel(
    logconditional: Callable[[Position, Array, Position], Any],
    inner: Callable[[Callable[[Position], Array]], Any],
    *,
    on: On = None,
) -> Kernel:
    """Update all rows of some entries at once, when they are independent given the rest.

    These are the per-group parameters of a hierarchical model. A sweep costs one pass over the
    data, not one for each group.

    Args:
        logconditional: `(value, index, rest) -> scalar`, the log density of row `index` at `value`,
            given the dict `rest` of the position's other entries.
        inner: makes a kernel from one row's log density. Warmup tunes it for each row.
        on: the entries whose leading axis counts the rows.

    Returns:
        A kernel whose state has each row's own in `rows`.

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> y = jnp.array([1.0, -2.0, 0.5])
    >>> def logconditional(theta, j, rest):
    ...     return -0.5 * ((theta - rest["mu"]) ** 2 + (y[j] - theta) ** 2)
    >>> kernel = jaxmc.in_parallel(logconditional, jaxmc.random_walk, on="theta")
    >>> kernel(jax.random.key(0), kernel.init({"mu": 0.0, "theta": y})).rows.accepted.shape
    (3,)
    """
    return InParallel(
        logconditional=as_function("logconditional", logconditional),
        inner=as_builder(inner),
        on=check_on(on),
    )
