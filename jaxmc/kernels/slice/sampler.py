"""The slice sampler, along each axis in turn or along a random direction (Neal 2003)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import PyTree, select, static
from jaxmc.core.accept import DensityKernel
from jaxmc.core.checks import check_choice, check_count, check_positive
from jaxmc.core.function import as_function
from jaxmc.core.kernel import Events, Kernel, Tree
from jaxmc.core.loops import loop_for
from jaxmc.core.position import (
    On,
    Position,
    as_continuous,
    check_on,
    dimension,
    from_vector,
    map_setting,
    per_coordinate,
    put,
    require_integers,
    take,
    to_vector,
    vector_type,
)
from jaxmc.core.traits import Traits
from jaxmc.core.tunables import Mean, Move, Scale
from jaxmc.core.types import KernelState, Key, LogDensity, Numbers, PerCoordinate
from jaxmc.kernels.choice import with_element
from jaxmc.kernels.interval import Interval, as_interval
from jaxmc.kernels.metric import Preconditioned, step_settings
from jaxmc.kernels.slice.line import Effort, SliceState, slice_along, slice_concerns, slice_events

# The share of expansions among expansions and shrinks. One chain is quickest at ½; a batch waits
# for its longest search, and a wider start shortens that.
_EXPANSION_SHARE = 0.35

_LARGEST_DENSE = 32


class Slice(DensityKernel):
    scale: Numbers
    bounds: Interval
    max_steps: int = static()
    is_bounded: bool = static(default=False)

    def prepare(self, position: Position) -> Position:
        return as_continuous(position, self.on)

    def validate(self, positions: Position) -> None:
        self.bounds.validate(take(positions, self.on), self.on)

    def traits(self) -> Traits:
        return Traits(shift_invariant=not self.is_bounded)

    def tunable_width(self, width: Array) -> Tree:
        return {"scale": Scale(value=width, target=jnp.asarray(_EXPANSION_SHARE, width.dtype))}

    def signals(self, state: SliceState) -> Tree:
        return {
            "scale": Mean(state.effort.expansions, state.effort.expansions + state.effort.shrinks)
        }

    def events(self, state: SliceState) -> Events:
        return slice_events(state)

    def concerns(self, totals: Events) -> list[str]:
        return slice_concerns(totals)


class AxisSlice(Slice):
    """An integer n is sampled as n + u, u uniform, under a density constant on [n, n + 1)."""

    integers: bool = static()

    def prepare(self, position: Position) -> Position:
        if self.integers:
            return require_integers("slice_sampler(integers=True)", position, self.on)
        return super().prepare(position)

    def _widths(self, part: Position) -> Array:
        return jnp.broadcast_to(per_coordinate("width", self.scale, part), (dimension(part),))

    def start(self, position: Position) -> SliceState:
        effort = Effort.none(self._widths(take(position, self.on)).shape)
        return SliceState(position=position, logdensity=self.evaluate(position), effort=effort)

    def step(self, key: Key, state: SliceState) -> SliceState:
        part = take(state.position, self.on)
        widths = self._widths(part)
        low, high = (jnp.broadcast_to(end, widths.shape) for end in self.bounds.ends(part))
        # Another kernel may have left the chain outside, to where no step leads back.
        inside = self.bounds.contains(part)

        def update(index: int | Array, carry: PyTree) -> PyTree:
            x, current, efforts = carry
            own_key = random.fold_in(key, index)
            below, above = low[index] - x[index], high[index] - x[index]
            ends = (below, above)
            if self.integers:
                inset = random.uniform(random.split(own_key, 1)[0], (), widths.dtype)
                below, above = jnp.ceil(below), jnp.floor(above)
                ends = (below - inset, above + 1 - inset)

            def moved(offset: Array) -> Array:
                if self.integers:
                    jump = jnp.clip(jnp.floor(inset + offset), below, above).astype(x.dtype)
                    return with_element(x, index, x[index] + jump)
                return with_element(x, index, jnp.clip(x[index] + offset, low[index], high[index]))

            def along(offset: Array) -> Array:
                return self.evaluate_at(state.position, from_vector(moved(offset), part))

            offset, current, effort = slice_along(
                own_key, along, current, widths[index], self.max_steps, ends, inside
            )
            efforts = jax.tree.map(
                lambda counts, n: with_element(counts, index, n), efforts, effort
            )
            return moved(offset), current, efforts

        carry = (to_vector(part, exact=self.integers), state.logdensity, state.effort)
        x, logdensity, effort = (
            update(0, carry) if len(widths) == 1 else loop_for(len(widths), update, carry, key)
        )
        position = put(state.position, self.on, select(inside, from_vector(x, part), part))
        return SliceState(position=position, logdensity=logdensity, effort=effort)

    def tunables(self, position: Position) -> Tree:
        return self.tunable_width(self._widths(take(position, self.on)))


class DirectionSliceState(SliceState):
    jump: Array


class DirectionSlice(Preconditioned, Slice):
    def start(self, position: Position) -> DirectionSliceState:
        part = take(position, self.on)
        return DirectionSliceState(
            position=position,
            logdensity=self.evaluate(position),
            effort=Effort.none(),
            jump=jnp.zeros(dimension(part), vector_type(part)),
        )

    def step(self, key: Key, state: DirectionSliceState) -> DirectionSliceState:
        part = take(state.position, self.on)
        x = to_vector(part)
        white = random.normal(key, x.shape, x.dtype)
        direction = self.apply_factor(
            self.factor_for(part), white * jax.lax.rsqrt(jnp.sum(white**2))
        )
        low, high = self.bounds.ends(part)
        inside = self.bounds.contains(part)
        crossings = [(end - x) / direction for end in (low, high)]
        ends = jnp.nanmax(jnp.minimum(*crossings)), jnp.nanmin(jnp.maximum(*crossings))

        def moved(offset: Array) -> Position:
            return from_vector(jnp.clip(x + offset * direction, low, high), part)

        offset, logdensity, effort = slice_along(
            random.fold_in(key, 0),
            lambda offset: self.evaluate_at(state.position, moved(offset)),
            state.logdensity,
            jnp.asarray(self.scale, x.dtype),
            self.max_steps,
            ends,
            inside,
        )
        position = put(state.position, self.on, select(inside, moved(offset), part))
        return state.replace(
            position=position, logdensity=logdensity, effort=effort, jump=offset * direction
        )

    def tunables(self, position: Position) -> Tree:
        part = take(position, self.on)
        metric = self.metric_tunables(part, _LARGEST_DENSE) if dimension(part) > 1 else {}
        return {**self.tunable_width(jnp.asarray(self.scale, vector_type(part))), **metric}

    def signals(self, state: KernelState) -> Tree:
        metric = {"factor": Move(state.jump)} if len(state.jump) > 1 else {}
        return {**super().signals(state), **metric}


def slice_sampler(
    logdensity: LogDensity,
    width: PerCoordinate = 1.0,
    *,
    direction: str = "axes",
    bounds: tuple[Any, Any] | None = None,
    integers: bool = False,
    max_steps: int = 32,
    on: On = None,
) -> Kernel:
    """Draw a height under the density, then a point uniformly from where the density is above it.

    Args:
        logdensity: `position -> scalar`, up to a constant, `-inf` outside the support.
        width: the first interval's length: one number, or shaped like the entries. Warmup tunes
            it for each coordinate.
        direction: `"axes"` updates every coordinate in turn. `"random"` moves along one line a
            step, drawn from a covariance that warmup learns.
        bounds: `(low, high)`, each None, one number or shaped like the entries. A step never
            looks outside them, and stays put while another kernel has the chain there.
        integers: whether the entries are integers. Otherwise a start of `0` means `0.0`.
        max_steps: the interval grows to at most this many widths. The step is exact even then,
            and `state.bounded` says when it happened.
        on: the entries of a dict position to move; by default all.

    Returns:
        A kernel whose state has `logdensity`, `bounded`, and the counts of its search in `effort`.

    Reference:
        Neal (2003), figures 3 and 5.

    >>> import jax, jaxmc
    >>> kernel = jaxmc.slice_sampler(lambda x: -x, bounds=(0, None))
    >>> bool(kernel(jax.random.key(0), kernel.init(1.0)).position > 0)
    True
    """
    fields: dict[str, Any] = {
        "logdensity": as_function("logdensity", logdensity),
        "bounds": as_interval((None, None) if bounds is None else bounds),
        "is_bounded": bounds is not None,
        "max_steps": check_count("max_steps", max_steps, maximum=2**20),
        "on": check_on(on),
    }
    if check_choice("direction", direction, ("axes", "random")) == "axes":
        return AxisSlice(
            **fields, scale=map_setting(check_positive, "width", width), integers=bool(integers)
        )
    if integers:
        raise ValueError('integers=True needs direction="axes": a random line meets no integers.')
    return DirectionSlice(**fields, **step_settings("width", width, None, "auto"))
