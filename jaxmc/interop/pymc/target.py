"""A PyMC model as a target."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxmc import random
from jaxmc.backend.calls import one_call
from jaxmc.backend.compiling import called_once, shapes_from
from jaxmc.backend.pytree import PyTree, is_traced
from jaxmc.constraints import Constraint, Interval
from jaxmc.core.function import Function, hold
from jaxmc.core.kernel import State
from jaxmc.core.types import Key, Position
from jaxmc.interop import target as base
from jaxmc.interop.numpyro.supports import VaryingSupports
from jaxmc.interop.pymc.conversion import Data, Model, Variable, inputs_of, known, module
from jaxmc.interop.pymc.graphs import Graphs, Known
from jaxmc.interop.pymc.parts import Labels, Parts
from jaxmc.interop.search import Faults
from jaxmc.results.model import Draw
from jaxmc.results.summary.table import listed

# The first and last values of a discrete distribution, from its parameters. They only spare the
# kernels work: outside its support a PyMC density is −inf in any case.
_ENDS: dict[str, Callable[..., tuple[Variable, Variable]]] = {
    "bernoulli": lambda p: (0, 1),
    "categorical": lambda p: (0, p.shape[-1] - 1),
    "discrete_uniform": lambda low, high: (low, high),
    "binomial": lambda n, p: (0, n),
    "beta_binomial": lambda n, alpha, beta: (0, n),
    "poisson": lambda mean: (0, None),
    "negative_binomial": lambda n, p: (0, None),
    "geometric": lambda p: (1, None),
}

# Of draws from the prior, to find the share that the transforms allow.
_BATCH, _MOST_BATCHES, _ENOUGH_INSIDE = 2048, 1024, 40_000


def _integer_range(variable: Variable, data: Data) -> Interval | None:
    op = variable.owner.op
    if "multinomial" in (kind := str(getattr(op, "name", "")).lower()):
        raise ValueError(
            f"{variable.name!r} holds counts with a fixed sum, which cannot change one at a time. "
            "Write it as Categorical or Binomial variables."
        )

    def value(end: Variable | int | None) -> np.ndarray | int | None:
        try:
            return end if isinstance(end, int | None) else known([end], data)[0]
        except module("pymc.exceptions").NotConstantValueError:
            return None

    if kind not in _ENDS:
        return None
    low, high = map(value, _ENDS[kind](*op.dist_params(variable.owner)))
    return None if low is None and high is None else Interval(low=low, high=high)


def _applied(function: Function, *args: PyTree) -> PyTree:
    return function(*args)


def _plus(constant: float, density: Function, position: Position) -> Array:
    return density(position) + constant


class Target(base.Target):
    """A PyMC model with its data. Its position is a dict of the free variables, untransformed.

    Attributes:
        logdensity: the log joint density, with the potentials.
        prior, draw_prior: the log density of the free variables and its sampler, which are the
            `reference` and `draw_reference` of `jaxmc.tempering`.
        record: `state -> dict` of the free and the deterministic variables, for `record=`.
        example, constraints: PyMC's initial point and transforms, for `jaxmc.auto_kernel`.
    """

    def __init__(self, graphs: Graphs, fitted_labels: Mapping[str, Labels] | None = None) -> None:
        """On new data, `fitted_labels` are those of any draws that it is given."""
        self._graphs, self._fitted_labels = graphs, fitted_labels
        self.logdensity, self.record = hold(graphs.log_joint), hold(graphs.record)
        self.prior, self.draw_prior = hold(graphs.log_prior), hold(graphs.draw_prior)

    @cached_property
    def example(self) -> dict[str, Array]:  # type: ignore[override]
        point = self._graphs.initial_point()
        free = {name: point[name] for name in self._graphs.parts.transforms}
        return point | called_once(_applied)(hold(self._graphs.constrain), point, free)[0]

    @cached_property
    def constraints(self) -> dict[str, Constraint]:  # type: ignore[override]
        graphs = self._graphs
        maps = VaryingSupports(forward=hold(graphs.constrain), inverse=hold(graphs.unconstrain))
        found: dict[str, Constraint] = dict.fromkeys(graphs.parts.transforms, maps)
        found |= graphs.parts.angles
        for name, variable in graphs.parts.latent.items():
            if np.dtype(variable.dtype).kind != "f" and (
                ends := _integer_range(variable, graphs.parts.data)
            ):
                found[name] = ends
        return found

    @cached_property
    def _example_is_valid(self) -> bool:  # type: ignore[override]
        return bool(np.isfinite(called_once(_applied)(self.logdensity, self.example)))

    def _faults(self) -> Faults:
        return hold(self._graphs.faults)

    @one_call()
    def normalised(self) -> "Target":
        """With `prior` and `logdensity` divided by the prior mass that the transforms allow.

        PyMC leaves that out, though an ordered pair, for one, has half of its prior's mass. It is
        exact for ordered variables that are otherwise alike, and else estimated to about 0.5%.
        """
        graphs, changed, shares = self._graphs, self._copy(), [1.0]
        if graphs.parts.transforms:
            shares = []
            for key in random.split(jax.random.key(0), _MOST_BATCHES):
                keys = random.split(key, _BATCH)
                shares.append(float(called_once(_applied)(hold(graphs.share_inside), keys)))
                if shares == [1] or sum(shares) * _BATCH > _ENOUGH_INSIDE:
                    break
        if not sum(shares):
            raise ValueError("The model's transforms allow none of the draws from its prior.")
        constant = graphs.log_orderings() - float(np.log(np.mean(shares)))
        changed.prior = hold(Partial(_plus, constant, hold(graphs.log_prior)))
        changed.logdensity = hold(Partial(_plus, constant, hold(graphs.log_joint)))
        return changed

    @property
    def dims(self) -> Mapping[str, Sequence[str | None]]:
        """The model's `dims`."""
        return self._graphs.parts.dims

    @property
    def coords(self) -> Mapping[str, ArrayLike]:
        """The model's `coords`."""
        return self._graphs.parts.coords

    @property
    def observed_data(self) -> Mapping[str, ArrayLike]:
        """The value of each observed variable."""
        return self._graphs.observations

    @property
    def constant_data(self) -> Mapping[str, ArrayLike]:
        """Each `pm.Data` that is not merely observed."""
        parts = self._graphs.parts
        kinds = parts.latent | parts.observed | parts.deterministics | parts.potentials
        left_out = set(inputs_of([*parts.outcomes.values()])) - set(inputs_of([*kinds.values()]))
        return {name: parts.data[x] for name, x in parts.containers.items() if x not in left_out}

    def _relabelled(self, draw: Draw) -> tuple[Draw, dict[str, Known]]:
        """The draw with each variable's elements in the order of today's labels; and apart from it,
        the variables that have new labels too."""
        parts, before, draw, partly = self._graphs.parts, self._fitted_labels or {}, dict(draw), {}
        for name in parts.latent.keys() & draw.keys():
            value = jnp.asarray(draw[name])
            known = np.ones(value.shape, bool)
            for axis, dim in enumerate(parts.dims.get(name, ())):
                if dim in before and dim in parts.coords and len(before[dim]) == value.shape[axis]:
                    places = {label: place for place, label in enumerate(before[dim])}
                    if list(before[dim]) != list(parts.coords[dim]):
                        picked = np.array(
                            [places.get(label, -1) for label in parts.coords[dim]], int
                        )
                        value = jnp.take(value, np.maximum(picked, 0), axis)
                        is_old = np.expand_dims(picked >= 0, tuple(range(1, value.ndim - axis)))
                        known = known.take(picked, axis) & is_old
            draw[name] = value
            if not known.all():
                partly[name] = Known(draw.pop(name), known)
        return draw, partly

    def pointwise(self, draw: Draw) -> Draw:
        """The log likelihood of each observation, by variable, for one draw."""
        draw, partly = self._relabelled(draw)
        for name in partly:
            raise ValueError(
                f"The variable {name!r} has labels that its draws lack, so they give no likelihood."
            )
        terms = self._graphs.terms(draw)
        return {name: terms[name] for name in self._graphs.parts.observed}

    def log_priors(self, draw: Draw) -> Draw:
        """The log prior of each free variable's elements, for one draw."""
        terms = self._graphs.terms(draw)
        return {name: terms[name] for name in self._graphs.parts.latent if terms[name].size}

    def draw_predictive(self, key: Key, draw: Draw) -> Draw:
        """New values of the observed variables, and of what depends on them, for one draw."""
        shapes, (draw, partly) = self._graphs.shapes.items(), self._relabelled(draw)
        kept = {name: draw[name] for name, x in shapes if name in draw and draw[name].shape == x}
        for name in sorted(self._graphs.shapes.keys() & draw.keys() - kept.keys()):
            warnings.warn(
                f"On the new data the variable {name!r} has another shape than its draws, so it is "
                "drawn from its prior.",
                stacklevel=1,
            )
        partly = {
            name: x
            for name, x in partly.items()
            if x.where.any() and x.where.shape == self._graphs.shapes[name]
        }
        drawn = self._graphs.draw(key, kept, partly)
        if self._fitted_labels is None:
            return drawn | self._graphs.derived(kept | drawn, drawn)
        parts = self._graphs.parts
        changed = {
            dim
            for dim, x in self._fitted_labels.items()
            if list(x) != list(parts.coords.get(dim, x))
        }
        moved = {name: x for name, x in kept.items() if changed & set(parts.dims.get(name, ()))}
        return moved | drawn | self._graphs.derived(kept | drawn)

    def draw_prior_predictive(self, key: Key) -> tuple[Draw, Draw]:
        """One draw from the prior, and observations given it."""
        if potentials := list(self._graphs.parts.potentials):
            warnings.warn(
                f"Draws from the prior ignore the Potential {listed(potentials)}.", stacklevel=1
            )
        return super().draw_prior_predictive(key)

    def simulate(self, key: Key) -> tuple[Position, Draw]:
        """A position from the prior, and observations given it."""
        drawn = self._graphs.draw(key, {})
        position = {name: drawn.pop(name) for name in self._graphs.parts.latent}
        return position, drawn

    def logdensity_given(self, position: Position, observations: Draw) -> Array:
        """`logdensity` with other values of the observed variables, which may be traced."""
        return self._graphs.log_joint_given(position, observations)

    def _with_traced(self, values: Mapping[str, ArrayLike]) -> "Target":
        """As `jaxmc.fit_many` asks for it. It starts where this one does, and has its shapes."""
        parts = self._graphs.parts
        traced = {parts.containers[name]: jnp.asarray(x) for name, x in values.items()}
        if any(x.shape != np.shape(parts.data[container]) for container, x in traced.items()):
            raise TypeError("The model must be built with data of the shapes that it is given.")
        changed = Target(Graphs(parts, traced))
        changed.example, changed._example_is_valid = self.example, True
        return changed

    def with_data(
        self,
        values: Mapping[str, ArrayLike] | None = None,
        /,
        *,
        coords: Mapping[str, Labels] | None = None,
        **by_name: ArrayLike,
    ) -> "Target":
        """The target as it would be after `pm.set_data`. The model is left as it is.

        Args:
            values: new values of `pm.Data` variables, by name.
            coords: new labels, by dimension. Each also sets the length of its dimension. In a
                prediction a known label keeps its draws, and a new one is drawn given the rest.
            **by_name: more new values.
        """
        if not isinstance(values, Mapping | None):
            raise TypeError(
                "A PyMC model takes new data by the names of its pm.Data, as in x=x_new."
            )
        parts = self._graphs.parts
        values = {**(values or {}), **by_name}
        if is_traced(values) and not coords:
            return self._with_traced(values)
        changed = parts.with_data(values, coords or {})
        return Target(Graphs(changed), parts.coords)


def checked(parts: Parts) -> Target:
    """So that a model is refused here, and not in the middle of a fit."""
    made = Target(Graphs(parts))
    _ = made.observed_data, made.constraints
    shapes_from(_applied, made.logdensity, made.example)
    shapes_from(_applied, made.record, State(position=made.example))
    return made


@one_call()
def from_pymc(model: Model | None = None) -> Target:
    """The posterior of a PyMC model, discrete variables and missing data included.

    The model is converted by PyTensor's JAX backend, **which switches JAX to float64** for the rest
    of the process, unless PyTensor's `floatX` is float32, which leaves the setting alone. The
    target keeps the data that the model has now. An operation that has no JAX form is refused, with
    the variable that uses it.

    Args:
        model: a `pymc.Model`; by default that of the enclosing `with` block.

    Returns:
        A `Target`, for `jaxmc.fit`, or whose `kernel()`, `init` and `record` go to `jaxmc.sample`.
    """
    pymc = module("pymc")
    model = pymc.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pymc.Model):
        raise TypeError(
            "from_pymc takes a pymc.Model, or is called inside a `with model:` block, but it got "
            f"{'neither' if model is None else f'a {type(model).__name__}'}."
        )
    if not model.free_RVs:
        raise ValueError("The model has no free variables, so there is nothing to sample.")
    return checked(Parts.of(model))
