"""A NumPyro model with its discrete sites summed out."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmc.backend.dependence import largest_marks
from jaxmc.backend.pytree import PyTree, is_float
from jaxmc.constraints import Constraint, Interval
from jaxmc.core.kernel import State
from jaxmc.core.types import Key
from jaxmc.interop import elimination
from jaxmc.interop.elimination import Step, Values
from jaxmc.interop.numpyro import density
from jaxmc.interop.numpyro.sites import Model, NumPyroSupport, evaluated
from jaxmc.interop.numpyro.supports import VaryingSupports, unconstrain_sites

# Each site is one more level of `vmap` to trace.
_MOST_SITES = 16


class Summation(NamedTuple):
    """`dependents` are the other sites, deterministic ones too, that read the summed ones."""

    steps: tuple[Step, ...] = ()
    dependents: tuple[str, ...] = ()

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: step.shape for step in self.steps for name in step.values}

    @property
    def pointwise(self) -> tuple[Step, ...]:
        return tuple(step for step in self.steps if step.is_pointwise)


def _values(example: Array, constraint: Constraint | None) -> np.ndarray | None:
    """All values of a discrete site, if it has few enough."""
    if is_float(example) or not example.size or not isinstance(constraint, Interval):
        return None
    if constraint.low is None or constraint.high is None:
        return None
    low, high = np.min(constraint.low), np.floor(np.max(constraint.high))
    if not high - low < elimination.MOST_EVALUATIONS:
        return None
    return np.arange(low, high + 1).astype(example.dtype)


def _marks(model: Model, varying: tuple[str, ...], example: Values, marks: Values) -> PyTree:
    def outputs(position: Values) -> PyTree:
        natural = {name: position[name] for name in varying}
        free = unconstrain_sites(model, {}, position, natural) if varying else {}
        recorded = density.record(model, tuple(position), {}, State(position=position))
        return density.terms(model, {}, position), recorded, free

    return largest_marks(outputs, example, marks)


def plan(
    model: Model, example: Values, constraints: Mapping[str, Constraint], kept: Collection[str]
) -> tuple[Summation, dict[str, str]]:
    """How to sum out all sites that allow it, but those `kept`; and why each other is left."""
    finite = {name: _values(x, constraints.get(name)) for name, x in example.items()}
    values = {name: x for name, x in finite.items() if x is not None and name not in kept}
    if len(values) > _MOST_SITES:
        reason = f"the model has over {_MOST_SITES} discrete sites, where one in a scan would do"
        return Summation(), dict.fromkeys(values, reason)
    if not values:
        return Summation(), {}
    shapes = {name: example[name].shape for name in values}
    varying = tuple(name for name, x in constraints.items() if isinstance(x, VaryingSupports))
    found = evaluated(Partial(_marks, model, varying, example, elimination.marks_for(shapes)))
    terms, recorded, free = ({k: np.asarray(x) for k, x in each.items()} for each in found)

    def reads(marks: np.ndarray, names: Collection[str]) -> bool:
        return any(marks[2 * row].any() for row, name in enumerate(shapes) if name in names)

    refused = {
        name: f"the support of {other!r} depends on it"
        for name in values
        for other, marks in free.items()
        if reads(marks, [name])
    }
    values = {name: x for name, x in values.items() if name not in refused}
    planner = elimination.Planner(values, shapes, terms, terms.keys() - example.keys())
    steps = planner.steps
    if sum(len(step.values) for step in steps) == len(example):
        steps = steps[:-1]  # the chains need something to move
    names = {name for step in steps for name in step.values}
    dependents = [name for name, x in (terms | recorded).items() if reads(x, names)]
    return Summation(tuple(steps), tuple(dependents)), refused | planner.refused


def log_joint(
    model: Model, fixed: Mapping[str, NumPyroSupport], steps: tuple[Step, ...], position: Values
) -> Array:
    terms = elimination.summed(steps, partial(density.terms, model, fixed))(position)
    return density.add_up([jnp.sum(each) for each in terms.values()])


def log_prior(model: Model, steps: tuple[Step, ...], position: Values) -> Array:
    terms = elimination.summed(steps, partial(density.prior_terms, model))(position)
    return density.add_up([jnp.sum(each) for each in terms.values()])


def drawn_back(model: Model, summation: Summation, key: Key, draw: Values) -> Values:
    """The summed sites given a draw of the others, and the deterministic sites that read them."""
    terms = partial(density.terms, model, {})
    position = elimination.drawn_back(summation.steps, terms, key, draw)
    return density.record(model, tuple(draw), {}, State(position=position))
