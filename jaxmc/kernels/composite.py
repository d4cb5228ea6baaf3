"""What kernels made of other kernels have in common."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import jax
from jax import Array

from jaxmc.backend.compiling import compiled
from jaxmc.backend.pytree import PyTree, same_structure, static
from jaxmc.core import traits
from jaxmc.core.accept import DensityKernel
from jaxmc.core.clock import advance_clocks
from jaxmc.core.function import Function, as_function
from jaxmc.core.kernel import Events, Kernel, Tree, with_position, without_position
from jaxmc.core.plain import as_kernel
from jaxmc.core.position import Position, take
from jaxmc.core.traits import Traits
from jaxmc.core.types import KernelLike, KernelState, LogDensity, Numbers


def name_parts(combinator: str, kernels: Sequence[Any], named: Mapping[str, Any]) -> dict[str, Any]:
    """The `parts` and `names` of a `Composite`, from positional and keyword arguments."""
    if not kernels and not named:
        raise TypeError(f"{combinator} needs at least one kernel.")
    if "on" in named:
        raise TypeError(f"{combinator} takes no on=. Give it to the kernels inside.")
    parts: dict[str, Kernel] = {}
    for number, argument in enumerate(kernels, start=1):
        kernel = as_kernel(argument, f"Argument {number} of {combinator}")
        name, copies = traits.label(kernel), 1
        while name in parts or name in named:
            copies += 1
            name = f"{traits.label(kernel)}_{copies}"
        parts[name] = kernel
    parts |= {name: as_kernel(kernel, f"{name}= of {combinator}") for name, kernel in named.items()}
    return {"parts": tuple(parts.values()), "names": tuple(parts)}


class Composite(Kernel):
    """Several named kernels, each tuned on its own. A state has theirs in the dict `parts`."""

    parts: tuple[Kernel, ...]
    names: tuple[str, ...] = static()

    def named_parts(self) -> dict[str, Kernel]:
        return dict(zip(self.names, self.parts, strict=True))

    def prepare(self, position: Position) -> Position:
        # Twice, so that every part sees the types that the others asked for.
        for part in self.parts * 2:
            position = part.prepare(position)
        return position

    def validate(self, positions: Position) -> None:
        for part in self.parts:
            part.validate(positions)

    def start_parts(self, position: Position) -> dict[str, Any]:
        states = {}
        for number, (name, part) in enumerate(self.named_parts().items(), start=1):
            state = without_position(part.start(position))
            # Clocks that started together would make the same choices.
            states[name] = advance_clocks(state, state, by=number * 0x3C6EF372 % 2**32)
        return states

    def refresh(self, state: KernelState, position: Position) -> KernelState:
        return state.replace(position=position)  # each part is refreshed when its turn comes

    def step_part(self, name: str, key: jax.Array, state: KernelState) -> KernelState:
        part = self.named_parts()[name]
        moved = part(key, part.refresh(state.parts[name], state.position))
        return state.replace(
            position=moved.position, parts={**state.parts, name: without_position(moved)}
        )

    def of_part(self, name: str, state: KernelState, tally: PyTree) -> PyTree:
        """A part's events or signals, as they count for the last step."""
        return tally

    def events(self, state: KernelState) -> Events:
        parts = self.named_parts().items()
        return {"parts": {n: self.of_part(n, state, k.events(state.parts[n])) for n, k in parts}}

    def signals(self, state: KernelState) -> Tree:
        parts = self.named_parts().items()
        return {n: self.of_part(n, state, k.signals(state.parts[n])) for n, k in parts}

    def tunables(self, position: Position) -> Tree:
        return {name: part.tunables(position) for name, part in self.named_parts().items()}

    def tuned(self, values: Tree) -> Self:
        return self.replace(parts=tuple(k.tuned(values[n]) for n, k in self.named_parts().items()))

    def traits(self) -> Traits:
        judge = next((n for n, k in self.named_parts().items() if traits.offers_restarts(k)), None)
        return Traits(
            parts=self.named_parts(),
            moved_by=self.parts,
            shift_invariant=True,
            restarts=None if judge is None else partial(self.part_for_restarts, judge),
        )

    def part_for_restarts(self, name: str, states: KernelState) -> tuple[Array, PyTree] | None:
        """`traits.for_restarts` of one part, from what its last step cached."""
        own = with_position(states.parts[name], states.position)
        return traits.for_restarts(self.named_parts()[name], own)


class Wrapper(Kernel):
    """A kernel around one other, whose events it gives as its own."""

    def wrapped(self) -> Kernel:
        raise NotImplementedError

    def traits(self) -> Traits:
        return Traits(wraps=self.wrapped())


def transparent(inner: Kernel) -> Traits:
    """The traits of a wrapper that passes for `inner`, whose state it keeps in `.inner`."""

    def restarts(states: KernelState) -> tuple[Array, PyTree] | None:
        return traits.for_restarts(inner, states.inner)

    return Traits(
        label=traits.label(inner),
        wraps=inner,
        moved_by=(inner,),
        shift_invariant=True,
        restarts=restarts if traits.offers_restarts(inner) else None,
    )


@compiled
def restarts_at(kernel: Kernel, positions: Position) -> tuple[Array, PyTree] | None:
    """`traits.for_restarts` of chains that start afresh at `positions`."""
    found: PyTree = traits.for_restarts(kernel, jax.vmap(kernel.start)(positions))
    return found and tuple(x for x in found if not isinstance(x, traits.Judged))


@compiled
def values_and_gradients(kernel: DensityKernel, positions: Position) -> tuple[Array, PyTree]:
    def at(position: Position) -> tuple[Array, PyTree]:
        part = take(position, kernel.on)
        value, gradient = jax.value_and_grad(partial(kernel.evaluate_at, position))(part)
        return value, {kernel.on: gradient} if isinstance(kernel.on, str) else gradient

    return jax.vmap(at)(positions)


def along_lines(kernel: DensityKernel, inner: Kernel) -> Traits:
    """The traits of a `kernel` that hands `inner` its own log density along one line at a time."""

    def restarts(states: KernelState) -> tuple[Array, PyTree]:
        return values_and_gradients(kernel, states.position)

    return Traits(wraps=inner, restarts=restarts if traits.offers_restarts(inner) else None)


class Builder(Wrapper):
    """A kernel that makes its inner kernel anew for each density that it needs to sample.

    `inner` maps a log density to a kernel. `settings` holds tuned values for that kernel's
    tunables, or is None until there has been a warmup.
    """

    inner: Function
    settings: PyTree = None

    def build(self, logdensity: LogDensity, settings: Tree | None = None) -> Kernel:
        kernel = as_kernel(self.inner(logdensity), "What inner(logdensity) returns")
        return kernel.tuned(settings) if settings else kernel

    def wrapped(self) -> Kernel:
        return self.build(lambda position: 0.0)

    def tuned(self, values: Tree) -> Self:
        return self.replace(settings=values)


def caches_density(kernel: Kernel, logdensity: LogDensity) -> bool:
    """Whether the `logdensity` that `kernel` caches in its state is this very one."""
    if not isinstance(kernel, DensityKernel):
        return False
    pair = as_function("logdensity", logdensity), kernel.logdensity
    return same_structure(*pair) and all(map(operator.is_, *map(jax.tree.leaves, pair)))


def refresh_with_known(
    kernel: Kernel, state: KernelState, position: Position, logdensity: LogDensity, known: Numbers
) -> KernelState:
    """`kernel.refresh`, spared an evaluation where `logdensity` is `known` at `position`."""
    state = kernel.refresh(state, position)
    if caches_density(kernel, logdensity):
        return state.replace(logdensity=known.astype(state.logdensity.dtype))
    return state


def logdensity_after(kernel: Kernel, state: KernelState, logdensity: LogDensity) -> Any:
    """`logdensity` at the position of `state`, from its cache if it has it."""
    return state.logdensity if caches_density(kernel, logdensity) else logdensity(state.position)


def as_builder(inner: Callable[..., KernelLike]) -> Function:
    if isinstance(inner, Kernel):
        raise TypeError(
            "inner must be a function that makes a kernel from a log density, not a kernel: pass "
            "jaxmc.random_walk itself, or lambda logdensity: jaxmc.random_walk(logdensity, 0.5)."
        )
    return as_function("inner", inner)
