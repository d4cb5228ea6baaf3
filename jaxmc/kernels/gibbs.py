"""Gibbs steps: a draw from a conditional distribution (Geman and Geman 1984)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import is_float, is_traced
from jaxmc.core.accept import DensityKernel
from jaxmc.core.checks import describe
from jaxmc.core.function import Function, as_function
from jaxmc.core.kernel import Events, Kernel, State
from jaxmc.core.position import On, Position, check_on, conform, put, take
from jaxmc.core.traits import Traits, label
from jaxmc.core.types import Key, LogDensity, Numbers
from jaxmc.kernels.choice import element, pick


class Conditional(Kernel):
    draw: Function

    def step(self, key: Key, state: State) -> State:
        position = state.position
        value = conform(
            "The conditional", self.draw(key, position), take(position, self.on), self.on
        )
        return State(position=put(position, self.on, value))

    def traits(self) -> Traits:
        return Traits(stays_finite=False)


class DiscreteGibbsState(State):
    """`invalid` counts the values whose log density was NaN or +inf in the last step."""

    logdensity: Array
    invalid: Array


class DiscreteGibbs(DensityKernel):
    values: Numbers

    def prepare(self, position: Position) -> Position:
        part = take(position, self.on)
        if getattr(part, "shape", None) != self.values.shape[1:]:
            raise ValueError(
                f"values has rows of shape {self.values.shape[1:]}, but the kernel moves "
                f"{describe(part)}. Pick one entry with on=; to update a vector one element at a "
                "time, use jaxmc.coordinatewise or jaxmc.in_parallel."
            )
        if is_float(self.values) and not is_float(part):
            return put(position, self.on, part.astype(float))
        return position

    def validate(self, positions: Position) -> None:
        part = take(positions, self.on)
        allowed = {
            row.tobytes() for row in np.asarray(self.values).astype(part.dtype) + part.dtype.type(0)
        }
        rows, chains = np.unique(part + part.dtype.type(0), axis=0, return_index=True)
        for chain, row in sorted(zip(chains, rows, strict=True), key=lambda pair: pair[0]):
            if row.tobytes() not in allowed:
                raise ValueError(
                    f"Chain {chain} starts with {label(self)} = {row}, which is not among values=. "
                    "Start it at one of them."
                )

    def start(self, position: Position) -> DiscreteGibbsState:
        invalid = jnp.zeros((), np.int32)
        return DiscreteGibbsState(
            position=position, logdensity=self.evaluate(position), invalid=invalid
        )

    def can_move(self, part: Array, logs: Array) -> Array:
        """Whether some value has mass, and a draw could lead back to `part`."""
        values = jnp.asarray(self.values).astype(part.dtype)
        listed = (values == part).reshape(len(values), -1).all(axis=1).any()
        return listed & (logs.max() > -jnp.inf)

    def step(self, key: Key, state: DiscreteGibbsState) -> DiscreteGibbsState:
        part = take(state.position, self.on)
        values = jnp.asarray(self.values).astype(part.dtype)
        logs = jax.vmap(lambda value: self.evaluate_at(state.position, value))(values)
        valid = logs < jnp.inf
        logs = jnp.where(valid, logs, -jnp.inf)
        moves = self.can_move(part, logs)
        index = pick(random.uniform(key, (), logs.dtype), jnp.exp(logs - logs.max()))
        return DiscreteGibbsState(
            position=put(state.position, self.on, jnp.where(moves, element(values, index), part)),
            logdensity=jnp.where(moves, element(logs, index), state.logdensity),
            invalid=jnp.sum(~valid, dtype=np.int32),
        )

    def events(self, state: DiscreteGibbsState) -> Events:
        return {"invalid": state.invalid}


def conditional(draw: Callable[[Array, Position], Any], on: On = None) -> Kernel:
    """A Gibbs step: replace the entries in `on` with `draw(key, position)`.

    A conditional with other entries integrated out (collapsed Gibbs) is valid if those entries are
    redrawn before anything reads them.

    Args:
        draw: `(key, position) -> value`, a draw given the other entries. For one name it returns
            that entry's new value; for a tuple of names, a dict or tuple of values.
        on: the entries of a dict position to move; by default all.

    Returns:
        A kernel whose state is the position alone.

    Reference:
        Geman and Geman (1984); Gelfand and Smith (1990).

    >>> import jax, jaxmc
    >>> kernel = jaxmc.conditional(lambda key, p: p["y"] / 2 + jaxmc.random.normal(key), on="x")
    >>> float(kernel(jax.random.key(0), kernel.init({"x": 0.0, "y": 1.0})).position["y"])
    1.0
    """
    return Conditional(draw=as_function("draw", draw), on=check_on(on))


def discrete_gibbs(logdensity: LogDensity, values: Numbers, on: On = None) -> Kernel:
    """Draw one entry from its conditional, by evaluating `logdensity` at each of `values`.

    A chain must start at one of the values. While another kernel has it at any other, it stays put.

    Args:
        logdensity: `position -> scalar`, up to a constant, `-inf` outside the support.
        values: the values to draw from, once each; a row each if the entry is an array.
        on: the entry of a dict position to move.

    Returns:
        A kernel that draws v with probability π(v, rest) / Σᵤ π(u, rest). Its state has
        `logdensity`, and counts the `invalid` values.

    >>> import jax, jaxmc
    >>> kernel = jaxmc.discrete_gibbs(lambda m: -100.0 * (m - 3) ** 2, range(10))
    >>> int(kernel(jax.random.key(0), kernel.init(0)).position)
    3
    """
    values = jnp.asarray(values) if is_traced(values) else np.asarray(values)
    if values.ndim == 0 or len(values) == 0 or values.dtype.kind not in "biuf":
        raise ValueError(
            f"values must list the numbers that the entry can take, such as range(10), "
            f"but it is {describe(values)}."
        )
    if not is_traced(values) and len(np.unique(values, axis=0)) < len(values):
        raise ValueError("values must not repeat a value, which would count its probability twice.")
    return DiscreteGibbs(
        logdensity=as_function("logdensity", logdensity), values=values, on=check_on(on)
    )
