"""A PyMC model's densities, transforms and samplers, as JAX functions of natural values."""

import math
import pickle
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.derivatives import unless
from jaxmc.backend.pytree import all_finite
from jaxmc.core.loops import loop_while
from jaxmc.core.types import KernelState, Key, Numbers, Position
from jaxmc.interop.extension import given_known, refusal
from jaxmc.interop.pymc.conversion import (
    Converted,
    Transform,
    Variable,
    backend,
    drawn_once,
    known,
    module,
    without_compilers,
)
from jaxmc.interop.pymc.parts import Parts
from jaxmc.results.model import Draw

# A draw from the prior is repeated until it is inside the transforms' ranges, at most this often.
_MOST_TRIES = 100_000

_NORMAL = ("normal", "multivariate_normal", "precision_multivariate_normal", "matrixnormal", "car")
_IMPROPER = ("flat", "half_flat", "icar")


def _total(terms: Collection[Array]) -> Array:
    """−inf wins over the NaN that an impossible value may cause in another term."""
    sums = jnp.stack([jnp.sum(each) for each in terms])
    return unless((sums == -jnp.inf).any(), sums.sum())


def _is_sortable(variable: Variable, transform: Transform) -> bool:
    """Whether it is ordered, with elements that are otherwise independent and alike."""
    op, last = variable.owner.op, getattr(transform, "transform_list", [transform])[-1]
    return (
        isinstance(last, module("pymc.distributions.transforms").Ordered)
        and getattr(last, "ascending", True)
        and not getattr(last, "positive", False)
        and getattr(op, "ndim_supp", None) == 0
        and hasattr(op, "dist_params")
        and all(all(x.type.broadcastable[-1:]) for x in op.dist_params(variable.owner))
    )


def _is_normal(variable: Variable) -> bool:
    """Whether its elements are jointly normal, given its parameters."""
    op, inputs = variable.owner.op, variable.owner.inputs
    if type(op).__name__ == "RandomWalkRV":  # its start, and its steps
        return all(map(_is_normal, inputs[:2]))
    if type(op).__name__ == "AutoRegressiveRV":
        return _is_normal(inputs[2])
    return getattr(op, "name", None) in _NORMAL


class Known(NamedTuple):
    """A variable's `values`, of which only those `where` true are known."""

    values: Array
    where: np.ndarray


def _unpickled(parts: bytes) -> "Graphs":
    return Graphs(pickle.loads(parts))


class Graphs:
    """Each function is converted when it is first needed: on new data there may be no density."""

    def __init__(self, parts: Parts, traced: Mapping[Variable, Numbers] | None = None) -> None:
        """`traced` data take the place of the model's own, which have their shapes."""
        backend()  # now, since the precision must not change while JAX traces
        self.parts, self._converted = parts, partial(Converted, parts.data, traced or {})
        self.is_traced = bool(traced)
        self._names = {x: name for name, x in (parts.latent | parts.observed).items()}

    def __reduce__(self) -> tuple[Callable[[bytes], "Graphs"], tuple[bytes]]:
        return _unpickled, (module("cloudpickle").dumps(self.parts),)

    @property
    def observations(self) -> Position:
        """Traced ones belong to whichever trace asks, so they are not remembered."""
        return self._traced_observations({}) if self.is_traced else self._fixed_observations

    @cached_property
    def _traced_observations(self) -> Converted:
        return self._converted(self.parts.outcomes, {}, "the observed values of {!r}")

    @cached_property
    def _fixed_observations(self) -> Position:
        outcomes = self.parts.outcomes
        try:
            return dict(zip(outcomes, known([*outcomes.values()], self.parts.data), strict=True))
        except module("pymc.exceptions").NotConstantValueError:
            raise ValueError(
                "Some observed values are random, as a pm.Minibatch is, so the model has no fixed "
                "log density. Observe all of the data."
            ) from None

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {
            name: tuple(map(int, known(list(x.shape), self.parts.data)))
            for name, x in self.parts.latent.items()
        }

    def _densities(self, fixed: Mapping[str, Variable]) -> Converted:
        """The `fixed` observations are constants, which some densities need."""
        values = {
            x: fixed[name] if name in fixed else x.type(name) for x, name in self._names.items()
        }
        with without_compilers():
            terms = module("pymc.logprob").conditional_logp(values, warn_rvs=False)
        outputs = {x.name: terms[value] for x, value in values.items()} | self.parts.potentials
        names = {value: x.name for x, value in values.items() if x.name not in fixed}
        return self._converted(outputs, names | self._names, "the density of {!r}")

    @cached_property
    def _own_densities(self) -> Converted:
        return self._densities(self.parts.outcomes)

    @cached_property
    def _other_densities(self) -> Converted:
        return self._densities({})

    def terms(self, position: Draw) -> Draw:
        """For each variable and potential, its log density element by element."""
        return self._own_densities({**position, **self.observations})

    def log_joint(self, position: Draw) -> Array:
        return _total(self.terms(position).values())

    def log_joint_given(self, position: Draw, observations: Draw) -> Array:
        return _total(self._other_densities({**position, **observations}).values())

    def log_prior(self, position: Draw) -> Array:
        terms = self.terms(position)
        for name in self.parts.latent:
            if position[name].size and not terms[name].size:
                raise ValueError(
                    f"{name!r} has no prior of its own, since PyMC gives it one density with the "
                    "observed part of its variable."
                )
        return _total([terms[name] for name in self.parts.latent])

    def faults(self, position: Draw) -> tuple[dict[str, Array], Array]:
        """How many of each variable's terms are not finite, and the sum of all others."""
        terms = self.terms(position)
        rest = _total([jnp.where(jnp.isfinite(x), x, 0) for x in terms.values()])
        return {name: jnp.sum(~jnp.isfinite(x)) for name, x in terms.items()}, rest

    @cached_property
    def _deterministics(self) -> dict[str, Converted]:
        what = "the deterministic {!r}"
        return {
            name: self._converted({name: x}, self._names, what)
            for name, x in self.parts.deterministics.items()
        }

    def derived(self, values: Draw, changed: Collection[str] | None = None) -> Draw:
        """The deterministics, or those of them that read a `changed` variable."""
        return {
            name: function(values)[name]
            for name, function in self._deterministics.items()
            if changed is None or not function.reads.isdisjoint(changed)
        }

    def record(self, state: KernelState) -> Draw:
        return {**state.position, **self.derived({**state.position, **self.observations})}

    @cached_property
    def _maps(self) -> dict[str, tuple[Converted, Converted]]:
        """To free coordinates, and back with the log Jacobian. Both may read other variables."""
        maps, what = {}, "the transform of {!r}"
        for name, transform in self.parts.transforms.items():
            variable, inputs = self.parts.latent[name], self.parts.latent[name].owner.inputs
            forward = transform.forward(variable, *inputs)
            free = forward.type()
            backward = {
                name: transform.backward(free, *inputs),
                f"{name}'s Jacobian": transform.log_jac_det(free, *inputs).sum(),
            }
            maps[name] = (
                self._converted({name: forward}, self._names, what),
                self._converted(backward, self._names | {free: name}, what),
            )
        return maps

    def constrain(self, others: Draw, free: Draw) -> tuple[Draw, Array]:
        """In the model's order, since a variable's bounds may read those before it."""
        values, total = {**self.observations, **others, **free}, jnp.zeros(())
        for name in (name for name in self.parts.transforms if name in free):
            values[name], log_jacobian = self._maps[name][1](values).values()
            total += log_jacobian
        natural = {name: values[name].astype(x.dtype) for name, x in free.items()}
        rounded_out = ~all_finite(self.unconstrain(*jax.lax.stop_gradient((others, natural))))
        return natural, jnp.where(rounded_out, -jnp.inf, total)

    def unconstrain(self, others: Draw, natural: Draw) -> Draw:
        values = {**self.observations, **others, **natural}
        return {
            name: self._maps[name][0](values)[name].astype(x.dtype) for name, x in natural.items()
        }

    def initial_point(self) -> Draw:
        """PyMC's own, with the transformed variables in free coordinates. Where it is on a
        boundary, as equal ordered values are, their origin stands in."""
        latent, transforms = self.parts.latent, self.parts.transforms
        with without_compilers(), np.errstate(all="ignore"):
            expressions = module("pymc.initial_point").make_initial_point_expression(
                free_rvs=list(latent.values()),
                rvs_to_transforms={x: transforms.get(name) for name, x in latent.items()},
                initval_strategies=self.parts.initial_values,
                return_transformed=True,
            )
            values = drawn_once(expressions, self.parts.data)
        return {
            k: np.nan_to_num(x, posinf=0, neginf=0) for k, x in zip(latent, values, strict=True)
        }

    @cached_property
    def _samplers(self) -> list[tuple[dict[str, Variable], Converted]]:
        """For the variables of each distribution, given the others; parents come first."""
        samplers = []
        for node in module("pytensor.graph.traversal").toposort(list(self._names)):
            if own := {x.name: x for x in node.outputs if x in self._names}:
                others = {x: name for x, name in self._names.items() if name not in own}
                samplers.append((own, self._converted(own, others, "a draw of {!r}", True)))
        return samplers

    def _beside(self, name: str, values: Draw, known: Known) -> Array:
        """A variable that was just drawn, as it is given that a part of it is `known`."""
        variable, fresh = self.parts.latent[name], values[name]
        events = range(fresh.ndim - getattr(variable.owner.op, "ndim_supp", 0), fresh.ndim)
        whole = known.where.all(tuple(events)) == known.where.any(tuple(events))
        if whole.all() and name not in self._ordered:
            return jnp.where(known.where, known.values, fresh)
        if name in self._ordered or not _is_normal(variable):
            raise refusal(name)
        value = variable.type(name)
        with without_compilers():
            term = module("pymc").logp(variable, value, warn_rvs=False)
        density = self._converted({name: term}, self._names | {value: name}, "the density of {!r}")
        return given_known(lambda x: density(values | {name: x})[name], fresh, *known)

    def _attempt(
        self, key: Key, given: Draw, partly: Mapping[str, Known] = {}
    ) -> tuple[Draw, Array]:
        """A draw of the variables not `given`, and whether it is inside the transforms' ranges."""
        values, transforms = dict(given), self.parts.transforms
        for number, (variables, sampler) in enumerate(self._samplers):
            for name in variables.keys() - values.keys():
                if getattr(variables[name].owner.op, "name", None) in _IMPROPER:
                    raise ValueError(
                        f"{name!r} has an improper prior, which cannot be drawn from. Give it a "
                        "proper one."
                    )
                values[name] = sampler(values, random.fold_in(key, number))[name]
                if name in self._sorted:
                    values[name] = jnp.sort(values[name])
                if name in partly:
                    values[name] = self._beside(name, values, partly[name])
        drawn = {name: x for name, x in values.items() if name not in given}
        confined = {name: x for name, x in drawn.items() if name in transforms}
        return drawn, all_finite(self.unconstrain(values, confined))

    def draw(self, key: Key, given: Draw, partly: Mapping[str, Known] = {}) -> Draw:
        """The variables that are not `given`, each from its distribution given its parents, and
        given any of its elements that are known.

        A transform may allow less than its distribution does, and then confines these draws too.
        They are NaN if it allows next to nothing.
        """
        if not (confined := self.parts.transforms.keys() - given.keys()):
            return self._attempt(key, given, partly)[0]

        def attempt(number: Array, _: object) -> tuple[Draw, Array]:
            return self._attempt(random.fold_in(key, number), given, partly)

        shapes = jax.eval_shape(attempt, jnp.int32(0), None)
        first = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        drawn, inside = loop_while(lambda last: ~last[1], attempt, first, _MOST_TRIES, key)
        return drawn | {name: jnp.where(inside, drawn[name], jnp.nan) for name in confined}

    def draw_prior(self, key: Key) -> Draw:
        return self.draw(key, self.observations)

    def share_inside(self, keys: Key) -> Array:
        return jax.vmap(lambda key: self._attempt(key, self.observations)[1])(keys).mean()

    @cached_property
    def _sorted(self) -> set[str]:
        transforms = self.parts.transforms.items()
        return {name for name, x in transforms if _is_sortable(self.parts.latent[name], x)}

    @cached_property
    def _ordered(self) -> set[str]:
        kind = module("pymc.distributions.transforms").Ordered
        chains = {k: getattr(x, "transform_list", [x]) for k, x in self.parts.transforms.items()}
        return {name for name, each in chains.items() if any(isinstance(x, kind) for x in each)}

    def log_orderings(self) -> float:
        """How many orders sorting a draw makes one of."""
        shapes = (self.shapes[name] for name in self._sorted)
        return sum(math.prod(x[:-1]) * math.lgamma(x[-1] + 1) for x in shapes)
