"""Models of different dimension, as one log density of one fixed-shape position."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxmc.backend.pytree import Node, is_traced, static, under_trace
from jaxmc.core.checks import check_choice, check_positive, check_scalar, describe, returned_scalar
from jaxmc.core.function import Function, as_function
from jaxmc.core.loops import branch
from jaxmc.core.plain import as_kernel
from jaxmc.core.position import Position, as_position, conform
from jaxmc.core.types import LogDensity, Numbers
from jaxmc.kernels.composite import as_builder
from jaxmc.kernels.jumps.jump import Jump, check_dimensions, check_inverse
from jaxmc.kernels.random_walk import random_walk

INDEX = "model"


class Model(Node):
    logdensity: Function
    start: Position
    inner: Function
    probability: Numbers


def model(
    logdensity: LogDensity,
    start: Position,
    inner: Callable[[Callable[[Position], Array]], Any] = random_walk,
    *,
    probability: float = 1.0,
) -> Model:
    """One model of a `space`.

    Args:
        logdensity: the likelihood times the prior, *with every constant*, since constants decide
            between models.
        start: a point of its support, which also gives the shapes of its parameters.
        inner: makes the kernel that moves within the model, from its log density.
        probability: its prior probability, up to a factor common to all models.

    Returns:
        The model, for `space`.

    >>> import jaxmc
    >>> from jax.scipy.stats import norm
    >>> flat = jaxmc.jumps.model(norm.logpdf, 0.0, probability=0.2)
    """
    logdensity, inner = as_function("logdensity", logdensity), as_builder(inner)
    return Model(
        logdensity=logdensity,
        start=as_kernel(inner(logdensity)).prepare(as_position(start)),
        inner=inner,
        probability=check_scalar("probability", check_positive("probability", probability)),
    )


class Space(Node):
    """A log density of `{"model": index, name: parameters, ...}`; other models' entries are 0."""

    names: tuple[str, ...] = static()
    models: tuple[Model, ...]
    jumps: tuple[Jump, ...]

    def position(self, name: str, parameters: Position = None) -> Position:
        """The position in the model `name`, at `parameters` or else at its start."""
        index = self.names.index(check_choice("name", name, self.names))
        start = self.models[index].start
        value = (
            start
            if parameters is None
            else conform("parameters", as_position(parameters), start, name)
        )
        return self.padded(index, value)

    def padded(self, index: int, parameters: Position) -> Position:
        slots = {
            name: jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), each.start)
            for name, each in zip(self.names, self.models, strict=True)
        }
        return {**slots, INDEX: np.int32(index), self.names[index]: parameters}

    @property
    def priors(self) -> Array:
        weights = jnp.stack([each.probability for each in self.models])
        return weights / weights.sum()

    def __call__(self, position: Position) -> Array:
        def within(index: int) -> Callable[[Position], Array]:
            def density(position: Position) -> Array:
                name = self.names[index]
                value = returned_scalar(
                    f"The log density of {name!r}", self.models[index].logdensity(position[name])
                )
                return value + jnp.log(self.priors[index]).astype(value.dtype)

            return density

        if not is_traced(position[INDEX]):
            return within(int(position[INDEX]))(position)
        return branch(
            position[INDEX], list(map(within, range(len(self.names)))), position, position
        )

    def ends(self) -> list[tuple[int, int]]:
        """The source and target of each move: every jump up, then down."""
        pairs = [
            (self.names.index(each.up.model), self.names.index(each.down.model))
            for each in self.jumps
        ]
        return [pair for up in pairs for pair in (up, up[::-1])]

    def chances(self) -> list[Any]:
        """For each of `ends`, the probability that a step in its source tries it."""
        sources = [source for source, _ in self.ends()]
        return [
            0.5 / sources.count(source)
            if (given := self.jumps[move // 2].probabilities) is None
            else given[move % 2]
            for move, source in enumerate(sources)
        ]


def _check_graph(built: Space) -> None:
    linked = np.zeros((len(built.names),) * 2)
    for ends, chance in zip(built.ends(), built.chances(), strict=True):
        linked[ends] += 1e-9 if is_traced(chance) else chance
    for index in np.flatnonzero(linked.sum(axis=1) > 1 + 1e-6)[:1]:
        raise ValueError(
            f"The probabilities of the jumps from {built.names[index]!r} add up to "
            f"{linked[index].sum():g}, which is more than 1."
        )
    labels = scipy.sparse.csgraph.connected_components(linked > 0)[1]
    for index in np.flatnonzero(labels != labels[0])[:1]:
        raise ValueError(
            f"No jumps lead from {built.names[0]!r} to {built.names[index]!r}. Add one."
        )


def space(models: Mapping[str, Model], jumps: Sequence[Jump]) -> Space:
    """Join models and the jumps between them into the target of `jaxmc.reversible_jump`.

    It is checked here that every model can be reached, that each jump's dimensions match, and that
    its inverse is the inverse.

    Args:
        models: two or more of `model`, by name.
        jumps: the moves between them, each from `jump`.

    Returns:
        A log density of the position `{"model": index, name: parameters, ...}`. Its
        `position(name)` is a start.

    >>> import jaxmc
    >>> from jax.scipy.stats import norm
    >>> from jaxmc.jumps import jump, model, space
    >>> narrow, wide = model(norm.logpdf, 0.0), model(lambda y: norm.logpdf(y, 0, 3), 0.0)
    >>> models = {"narrow": narrow, "wide": wide}
    >>> target = space(models, [jump("narrow", "wide", lambda x: 3 * x, lambda y: y / 3)])
    >>> int(target.position("wide")["model"])
    1
    """
    if (
        not isinstance(models, Mapping)
        or len(models) < 2
        or not all(isinstance(m, Model) for m in models.values())
    ):
        raise TypeError(
            f"models must be a dict of two or more jaxmc.jumps.model, not {describe(models)}."
        )
    if INDEX in models or not all(isinstance(name, str) for name in models):
        raise ValueError(f"Each model needs a string for a name, other than {INDEX!r}.")
    if not isinstance(jumps, Sequence) or not all(isinstance(each, Jump) for each in jumps):
        raise TypeError(f"jumps must be a list of jaxmc.jumps.jump, not {describe(jumps)}.")
    starts = {name: each.start for name, each in models.items()}
    for each in jumps:
        check_choice("source", each.up.model, models)
        check_choice("target", each.down.model, models)
        check_dimensions(each, starts)
        if not each.trusted and not under_trace(each, dict(models)):
            check_inverse(each, starts, {name: m.logdensity for name, m in models.items()})
    built = Space(names=tuple(models), models=tuple(models.values()), jumps=tuple(jumps))
    _check_graph(built)
    return built
