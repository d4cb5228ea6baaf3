"""What `fit` needs to know of a model, whether it came as a log density or from `jaxmc.interop`."""

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple, Protocol, cast

import jax
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.batching import map_chains
from jaxmc.backend.function import with_orders
from jaxmc.backend.memory import once_in_batches
from jaxmc.backend.pytree import PyTree, is_float
from jaxmc.core.checks import returned_scalar
from jaxmc.core.function import Function, as_function
from jaxmc.core.position import as_position
from jaxmc.core.types import Key, LogDensity, Position
from jaxmc.kernels.dispersed import ALL_BUT_INFINITE, dispersed
from jaxmc.kernels.space import Constraints
from jaxmc.results import model as results
from jaxmc.sampling.initialise import PerChain, is_start_function, key_orders, start_shapes

# How far a hierarchical model's sites are centred.
Centring = Literal["given", "none", "learned"]


class Target(results.Model, Protocol):
    """A model from another library: see `jaxmc.interop.target.Target`."""

    logdensity: LogDensity
    example: Position
    constraints: Constraints
    record: Callable[..., PyTree]
    prior: LogDensity
    draw_prior: Callable[[Key], Position]
    remarks: tuple[str, ...]

    @property
    def init(self) -> Callable[[Key], Position]: ...

    def starting_at(self, values: Mapping[str, PyTree]) -> "Target": ...

    def normalised(self) -> "Target": ...

    def noncentred(self, draws: PyTree = None) -> "Target | None": ...

    def summed_out(self) -> "Target": ...


class Model(NamedTuple):
    """`init` is as `sample` takes it."""

    logdensity: Function
    example: Position
    constraints: Constraints
    init: PyTree
    record: PyTree = None
    target: Target | None = None
    centring: Centring = "given"


def summed_out(model: LogDensity | Target, init: PyTree) -> tuple[LogDensity | Target, PyTree]:
    """The model with its discrete sites summed out, except those that `init` starts, and what is
    then left of `init`."""
    if callable(model) or not hasattr(model, "summed_out") or not isinstance(init, Mapping | None):
        return model, init
    return (model.starting_at(init) if init else model).summed_out(), None


def as_model(model: LogDensity | Target, init: PyTree, constraints: Constraints) -> Model:
    if not callable(model) and hasattr(model, "logdensity"):
        if constraints is not None:
            raise ValueError("A model declares its own supports, so drop constraints=.")
        if isinstance(init, Mapping):
            model, init = model.starting_at(init), None
        init = model.init if init is None else init
        logdensity = as_function("logdensity", model.logdensity)
        return Model(logdensity, model.example, model.constraints, init, model.record, model)
    logdensity = as_function("logdensity", cast(LogDensity, model))
    if init is None:
        raise TypeError(
            "fit needs init: a position, which gives the parameters' names and shapes, or a "
            "function key -> position. For a NumPyro model, pass "
            "jaxmc.interop.from_numpyro(model, data) in place of the log density."
        )
    orders = key_orders(init)
    if isinstance(init, PerChain):
        example = jax.tree.map(lambda x: np.asarray(x)[0], init.positions)
    elif is_start_function(init):
        init = as_function("init", init)
        example = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), start_shapes(init))
    else:
        example = init = as_position(init)
    return Model(with_orders(logdensity, orders), example, constraints, init)


def noncentred(target: Target, draws: PyTree = None) -> Model | None:
    """The model without its funnels: wholly non-centred, or as far as suits the `draws`."""
    if (other := target.noncentred(draws)) is None:
        return None
    return as_model(other, None, None)._replace(centring="none" if draws is None else "learned")


def floats_in(model: Model) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(model.example) if is_float(leaf))


def _densities(logdensity: Function, positions: Position) -> Array:
    return map_chains(lambda x: returned_scalar("logdensity", logdensity(x)), positions)


def _candidates(shared: tuple[Key, Function], indices: Array) -> Position:
    key, draw = shared
    return map_chains(lambda index: draw(random.fold_in(key, index)), indices)


def spread_out(key: Key, model: Model, chains: int) -> PyTree:
    """Starts for a model that came with one position: half of the chains begin around it.

    Chains that all begin at one point agree whether or not they have found the whole target.
    """
    point = model.init
    if isinstance(point, PerChain) or is_start_function(point):
        return point
    if not all(map(is_float, jax.tree.leaves(point))):
        return dispersed(
            point, constraints=model.constraints, logdensity=model.logdensity, integers=True
        )
    draw = as_function("init", dispersed(point, constraints=model.constraints))
    others = once_in_batches(_candidates, (key, draw), np.arange(2 * chains, dtype=np.uint32))
    values = np.asarray(once_in_batches(_densities, model.logdensity, others))
    valid = np.flatnonzero(np.abs(values) < ALL_BUT_INFINITE)[: chains // 2]

    def starts(own: Array, other: Array) -> np.ndarray:
        copies = np.broadcast_to(own, (chains - len(valid), *own.shape))
        return np.concatenate([copies, np.asarray(other)[valid]])

    return PerChain(jax.tree.map(starts, point, others), ())
