"""Update a vector one coordinate at a time, by any scalar kernel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import PyTree, is_float, static
from jaxmc.core import tally
from jaxmc.core.accept import DensityKernel
from jaxmc.core.checks import check_choice, check_positive
from jaxmc.core.clock import advance_clocks
from jaxmc.core.function import as_function
from jaxmc.core.kernel import Events, Kernel, State, Tree, without_position
from jaxmc.core.loops import loop_for
from jaxmc.core.position import (
    On,
    Position,
    check_on,
    from_vector,
    map_setting,
    per_coordinate,
    put,
    take,
    to_vector,
)
from jaxmc.core.traits import Traits, label
from jaxmc.core.tunables import is_tunable
from jaxmc.core.types import KernelState, Key, LogDensity, Numbers, PerCoordinate
from jaxmc.kernels.choice import with_element
from jaxmc.kernels.composite import (
    Builder,
    along_lines,
    as_builder,
    logdensity_after,
    refresh_with_known,
)


class CoordinatewiseState(State):
    """`events` adds up the last sweep; `signals` has one row for each coordinate."""

    logdensity: Array
    inner: KernelState
    events: Events
    signals: Tree


class Coordinatewise(Builder, DensityKernel):
    scale: Numbers
    shuffled: bool = static()

    def prepare(self, position: Position) -> Position:
        inner = self.wrapped()

        def typed(leaf: Array) -> Array:
            scalar = jax.ShapeDtypeStruct((), leaf.dtype)
            return leaf.astype(jax.eval_shape(inner.prepare, scalar).dtype)

        part = jax.tree.map(typed, take(position, self.on))
        if len(set(map(is_float, jax.tree.leaves(part)))) > 1:
            raise TypeError(
                "coordinatewise cannot move floats and integers together. Use on=, and a cycle."
            )
        return put(position, self.on, part)

    def validate(self, positions: Position) -> None:
        for leaf in jax.tree.leaves(take(positions, self.on)):
            for column in leaf.reshape(len(leaf), -1).T:
                self.wrapped().validate(column)

    def _conditional(
        self, position: Position, x: Array, index: int | Array
    ) -> Callable[[Array], Array]:
        part = take(position, self.on)
        return lambda value: self.evaluate_at(
            position, from_vector(with_element(x, index, value), part)
        )

    def tunables(self, position: Position) -> Tree:
        part = take(position, self.on)
        x = to_vector(part, exact=True)

        def of_coordinate(index: Array, settings: Tree | None) -> Tree:
            return self.build(self._conditional(position, x, index), settings).tunables(x[index])

        tunables = jax.vmap(of_coordinate)(jnp.arange(len(x)), self.settings)
        if self.scale is None or self.settings is not None:
            return tunables
        if "scale" not in tunables:
            raise ValueError(
                f"scale= needs an inner kernel with a step size; {label(self.wrapped())} has none."
            )
        old = tunables["scale"].value
        scale = per_coordinate("scale", self.scale, part).reshape(-1, *[1] * (old.ndim - 1))
        return {
            **tunables,
            "scale": tunables["scale"].replace(value=jnp.broadcast_to(scale, old.shape)),
        }

    def start(self, position: Position) -> CoordinatewiseState:
        x = to_vector(take(position, self.on), exact=True)
        kernel = self.build(self._conditional(position, x, 0))
        inner = without_position(kernel.start(x[0]))
        rows = jax.tree.map(
            lambda row: jnp.zeros((len(x), *row.shape), row.dtype),
            tally.countable(kernel.signals(inner)),
        )
        return CoordinatewiseState(
            position=position,
            logdensity=self.evaluate(position),
            inner=inner,
            events=tally.nothing(kernel.events(inner)),
            signals=rows,
        )

    def refresh(self, state: CoordinatewiseState, position: Position) -> CoordinatewiseState:
        return state.replace(position=position, logdensity=self.evaluate(position))

    def step(self, key: Key, state: CoordinatewiseState) -> CoordinatewiseState:
        position = state.position
        part = take(position, self.on)
        vector = to_vector(part, exact=True)
        settings = self.settings
        if settings is None and self.scale is not None:
            settings = jax.tree.map(
                lambda each: each.value, self.tunables(position), is_leaf=is_tunable
            )

        def update(turn: Array, carry: PyTree) -> PyTree:
            order, now = carry
            own_key, index, x = random.fold_in(key, turn), turn, now.position
            if self.shuffled:  # one step of the Fisher-Yates shuffle
                own_key, order_key = random.split(own_key)
                other = random.randint(order_key, (), turn, len(x), np.int32)
                index, order = order[other], with_element(order, other, order[turn])
            density = self._conditional(position, x, index)
            kernel = self.build(
                density, jax.tree.map(lambda rows: jnp.asarray(rows)[index], settings)
            )
            moved = kernel(
                own_key, refresh_with_known(kernel, now.inner, x[index], density, now.logdensity)
            )
            signals = tally.countable(kernel.signals(moved))
            return order, CoordinatewiseState(
                position=with_element(x, index, moved.position),
                logdensity=logdensity_after(kernel, moved, density),
                inner=without_position(moved),
                events=tally.add(now.events, tally.countable(kernel.events(moved))),
                signals=jax.tree.map(
                    lambda rows, row: with_element(rows, index, row), now.signals, signals
                ),
            )

        order = jnp.arange(len(vector), dtype=np.int32) if self.shuffled else None
        first = state.replace(position=vector, events=tally.nothing(state.events))
        last = loop_for(len(vector), update, (order, first), key)[1]
        # Keep the ticks in a sweep odd, or a coordinate would always see even times, or always odd.
        inner = advance_clocks(last.inner, last.inner, by=1 - len(vector) % 2)
        return last.replace(
            position=put(position, self.on, from_vector(last.position, part)), inner=inner
        )

    def traits(self) -> Traits:
        return along_lines(self, self.wrapped())

    def events(self, state: CoordinatewiseState) -> Events:
        return state.events

    def signals(self, state: CoordinatewiseState) -> Tree:
        return state.signals


def coordinatewise(
    logdensity: LogDensity,
    inner: Callable[[Callable[[Array], Array]], Any],
    *,
    order: str = "systematic",
    scale: PerCoordinate = None,
    on: On = None,
) -> Kernel:
    """Update each number in turn from its conditional: Metropolis within Gibbs, and its kin.

    Args:
        logdensity: of the whole position; it is evaluated for every coordinate.
        inner: makes a kernel from a scalar's log density, such as `jaxmc.random_walk`. Warmup
            tunes it for each coordinate.
        order: `"systematic"`, or `"random"` for a fresh permutation in each sweep of each chain.
        scale: the inner kernel's step size for each coordinate, shaped like the entries.
        on: the entries of a dict position to move; by default all.

    Returns:
        A kernel whose state has `logdensity`, and the sweep's summed `events`.

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> kernel = jaxmc.coordinatewise(lambda x: -0.5 * jnp.sum(x**2), jaxmc.random_walk)
    >>> int(kernel(jax.random.key(0), kernel.init(jnp.zeros(3))).events["proposed"])
    3
    """
    return Coordinatewise(
        logdensity=as_function("logdensity", logdensity),
        inner=as_builder(inner),
        shuffled=check_choice("order", order, ("systematic", "random")) == "random",
        scale=None if scale is None else map_setting(check_positive, "scale", scale),
        on=check_on(on),
    )
