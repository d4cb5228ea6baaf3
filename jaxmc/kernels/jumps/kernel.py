"""Reversible-jump Markov chain Monte Carlo (Green 1995)."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import Node, PyTree, select, static
from jaxmc.core import tally
from jaxmc.core.accept import Decision, MetropolisKernel, MetropolisState
from jaxmc.core.checks import describe
from jaxmc.core.clock import advance_clocks
from jaxmc.core.function import Function, as_function
from jaxmc.core.kernel import Events, Kernel, Tree, without_position
from jaxmc.core.loops import branch
from jaxmc.core.plain import as_kernel
from jaxmc.core.position import Position, conform, dimension
from jaxmc.core.traits import Traits
from jaxmc.core.types import KernelState, Key, Numbers
from jaxmc.kernels.composite import logdensity_after
from jaxmc.kernels.jumps.report import ModelReport, model_report
from jaxmc.kernels.jumps.space import INDEX, Space
from jaxmc.kernels.metropolis_hastings import nan_unless_finite
from jaxmc.kernels.tempering import Tempered


class JumpState(MetropolisState):
    """`jumping` says that the last step tried a jump, and `decision` how that went. Otherwise the
    kernel of the chain's `model` took the step, and `parts[name]` is what it learned."""

    model: Array
    jumping: Array
    parts: dict[str, Any]


def _space_of(logdensity: Any) -> Any:
    return _space_of(logdensity.target) if isinstance(logdensity, Tempered) else logdensity


class WithinModel(Node):
    """One model's log density. `beta` is 1 unless it is tempered."""

    space: Space
    whole: Function
    beta: Numbers
    index: int = static()

    def __call__(self, parameters: Position) -> Array:
        return self.whole(self.space.padded(self.index, parameters))


class Stay(Kernel):
    """The kernel within a model that has no parameters."""

    def step(self, key: Key, state: KernelState) -> Any:
        return state


class ReversibleJump(MetropolisKernel):
    settings: PyTree = None

    @property
    def space(self) -> Space:
        return _space_of(self.logdensity.wrapped)

    def _within(self, index: int) -> tuple[Kernel, Callable[[Position], Array]]:
        """One model's kernel and density; the index is static, so no other model is evaluated."""
        space, whole = self.space, self.logdensity.wrapped
        density = WithinModel(
            space=space, whole=self.logdensity, beta=getattr(whole, "beta", 1.0), index=index
        )
        if dimension(space.models[index].start) == 0:
            return Stay(), density
        kernel = as_kernel(space.models[index].inner(density))
        return kernel.tuned(self.settings[space.names[index]]) if self.settings else kernel, density

    def named_parts(self) -> dict[str, Kernel]:
        return {name: self._within(index)[0] for index, name in enumerate(self.space.names)}

    def prepare(self, position: Position) -> Position:
        like = self.space.position(self.space.names[0])
        if not isinstance(position, Mapping) or set(position) != set(like):
            raise TypeError(
                f"reversible_jump starts from space.position(name), not from {describe(position)}."
            )
        return conform("The start", dict(position), like, None)

    def validate(self, positions: Position) -> None:
        index, count = positions[INDEX], len(self.space.names)
        for chain in np.flatnonzero((index < 0) | (index >= count))[:1]:
            raise ValueError(
                f"Chain {chain} starts in model {index[chain]}, but they are 0 to {count - 1}."
            )

    def start(self, position: Position) -> JumpState:
        parts = {
            name: without_position(kernel.start(each.start))
            for (name, kernel), each in zip(
                self.named_parts().items(), self.space.models, strict=True
            )
        }
        return JumpState(
            **vars(super().start(position)),
            model=position[INDEX],
            jumping=jnp.zeros((), bool),
            parts=parts,
        )

    def refresh(self, state: JumpState, position: Position) -> JumpState:
        return state.replace(position=position, logdensity=self.evaluate(position))

    def _parameters(self, index: int, position: Position) -> Position:
        """One model's parameters, or its start if the chain is in another model.

        Under `vmap` every model's move runs on every chain, and on padding a loop might not end.
        """
        return select(
            position[INDEX] == index,
            position[self.space.names[index]],
            self.space.models[index].start,
        )

    def _move_within(self, index: int, key: Key, state: JumpState) -> JumpState:
        name, (kernel, density) = self.space.names[index], self._within(index)
        moved = kernel(
            key, kernel.refresh(state.parts[name], self._parameters(index, state.position))
        )
        return state.replace(
            position={**state.position, name: moved.position},
            logdensity=logdensity_after(kernel, moved, density).astype(state.logdensity.dtype),
            parts={**state.parts, name: without_position(moved)},
        )

    def _propose(self, move: int, key: Key, position: Position) -> tuple[Position, Array]:
        space = self.space
        (source, target), each, chances = (
            space.ends()[move],
            space.jumps[move // 2],
            space.chances(),
        )
        here, there = (each.down, each.up) if move % 2 else (each.up, each.down)
        y, correction = here.propose(
            key, there, space.models[target].start, self._parameters(source, position)
        )
        correction += jnp.log(chances[move ^ 1] / chances[move])
        return jax.tree.map(jnp.asarray, space.padded(target, y)), nan_unless_finite(
            y, correction
        ).astype(float)

    def _jump(self, move: Array, key: Key, state: JumpState) -> JumpState:
        proposals = [
            partial(self._propose, m, random.fold_in(key, 0)) for m in range(len(self.space.ends()))
        ]
        return self.decide(key, state, *branch(move, proposals, state.position, key))

    def step(self, key: Key, state: JumpState) -> JumpState:
        space, model, own_key = self.space, state.position[INDEX], random.fold_in(key, 0)
        sources = np.array([source for source, _ in space.ends()])
        chances = jnp.where(model == sources, jnp.stack(space.chances()), 0)
        move = jnp.sum(jnp.cumsum(chances) <= random.uniform(key), dtype=np.int32)
        jumping = move < len(sources)
        moves = [partial(self._move_within, index, own_key) for index in range(len(space.names))]
        moves.append(partial(self._jump, move, own_key))
        # A move within a model does not update `terms`; None tells `tempering` to recompute them.
        state = state.replace(terms=None, decision=Decision.none(state.logdensity.dtype))
        moved = branch(jnp.where(jumping, len(moves) - 1, model), moves, state, key)
        return advance_clocks(moved, state).replace(model=moved.position[INDEX], jumping=jumping)

    def _of_parts(self, state: JumpState, report: Callable[[Kernel, Any], Any]) -> dict[str, Any]:
        return {
            name: tally.only_if(
                ~state.jumping & (state.model == index), report(kernel, state.parts[name])
            )
            for index, (name, kernel) in enumerate(self.named_parts().items())
        }

    def events(self, state: JumpState) -> Events:
        return {
            "parts": self._of_parts(state, lambda kernel, part: kernel.events(part)),
            "visits": state.model == np.arange(len(self.space.names)),
            "jumps_tried": state.jumping,
            "jumps": state.accepted,
            "invalid": state.invalid,
        }

    def tunables(self, position: Position) -> Tree:
        pairs = zip(self.named_parts().items(), self.space.models, strict=True)
        return {name: kernel.tunables(each.start) for (name, kernel), each in pairs}

    def signals(self, state: JumpState) -> Tree:
        return self._of_parts(state, lambda kernel, part: kernel.signals(part))

    def tuned(self, values: Tree) -> Self:
        return self.replace(settings=values)

    def presence(self, positions: Position) -> Position:
        index = np.asarray(positions[INDEX])
        return {
            name: jax.tree.map(lambda _, i=i: index == i, positions[name])
            for i, name in enumerate(self.space.names)
        }

    def models(self, totals: Events) -> ModelReport:
        priors = np.array([float(each.probability) for each in self.space.models])
        return model_report(self.space.names, priors / priors.sum(), totals)

    def concerns(self, totals: Events) -> list[str]:
        if (
            np.any(np.count_nonzero(totals["visits"], axis=1) > 1)
            or totals["jumps_tried"].sum() < 100
        ):
            return []
        return [
            "No chain changed model, so the model probabilities only reflect the starts. Make the "
            "jumps' proposals more like the posterior, or use jaxmc.tempering."
        ]

    def traits(self) -> Traits:
        # No restarts: densities in models of different dimension are not comparable.
        remark = "Each model's rows use only the draws in that model; see result.models()."
        return Traits(parts=self.named_parts(), presence=self.presence, remarks=lambda _: [remark])


def reversible_jump(logdensity: Any) -> Kernel:
    """Sample the models of a `jaxmc.jumps.space` together with their parameters.

    A step either tries one of its model's jumps or applies its model's own kernel, which warmup
    tunes. A jump is accepted with probability

        min(1, π(y)·q(v)·p(back) / (π(x)·q(u)·p(there)) · |∂(y, v)/∂(x, u)|).

    `result.models()` has the posterior probabilities. To temper it, use
    `jaxmc.tempering(space, jaxmc.reversible_jump)`.

    Args:
        logdensity: a `jaxmc.jumps.space` or `jaxmc.jumps.nested`, or a rung of a ladder on one.

    Returns:
        A kernel whose state has the index of its `model`, and whether it was `jumping`.

    Reference:
        Green (1995).

    >>> import jax, jaxmc
    >>> from jax.scipy.stats import norm
    >>> target = jaxmc.jumps.nested(
    ...     lambda x: norm.logpdf(x).sum(), [0.0, 0.0],
    ...     lambda key, x: jaxmc.random.normal(key), lambda u, x: norm.logpdf(u))
    >>> kernel = jaxmc.reversible_jump(target)
    >>> int(kernel(jax.random.key(0), kernel.init(target.position("size_1"))).model) in (0, 1)
    True
    """
    if not isinstance(_space_of(logdensity), Space):
        raise TypeError(
            f"reversible_jump needs a jaxmc.jumps.space or nested, not {describe(logdensity)}."
        )
    return ReversibleJump(logdensity=as_function("logdensity", logdensity))
