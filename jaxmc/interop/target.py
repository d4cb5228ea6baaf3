"""What the models of all other libraries have in common."""

import abc
import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxmc import random
from jaxmc.automatic.auto_kernel import Maker, assemble, plan, show
from jaxmc.backend.precision import widened
from jaxmc.backend.pytree import is_float, is_traced
from jaxmc.constraints import Constraint
from jaxmc.core.checks import check_count
from jaxmc.core.function import Function, hold
from jaxmc.core.kernel import Kernel, State
from jaxmc.core.types import Key, Numbers, Position
from jaxmc.interop.search import Faults, valid_positions
from jaxmc.kernels.dispersed import as_scatter, draw_start
from jaxmc.kernels.gradient.hmc import hmc
from jaxmc.random.bits import check_key
from jaxmc.results.model import Draw, Predictor
from jaxmc.results.per_draw import prior_draws

_SPREAD = 2.0


def _whole_density(logdensity: Function, position: Position) -> tuple[dict[str, Array], Array]:
    value = logdensity(position)
    return {"logdensity": jnp.sum(~jnp.isfinite(value))}, jnp.where(jnp.isfinite(value), value, 0)


class Target(abc.ABC):
    """A model with its data. Its position is a dict of the latent variables, in natural terms.

    A subclass sets the attributes below, and writes `observed_data`, `pointwise`,
    `draw_predictive` and `with_data`, which `jaxmc.results.model.Model` describes, and
    `logdensity_given`. The rest has defaults. Its functions are held by `core.function.hold`.

    Attributes:
        logdensity: the log joint density.
        prior, draw_prior: the normalised log prior and its sampler, which are the `reference` and
            `draw_reference` of `jaxmc.tempering`.
        record: `state -> dict` of the latent and the deterministic sites, for `record=`.
        example, constraints: a position and the sites' supports, as `jaxmc.auto_kernel` takes them.
            The starts are spread around `example`.
        remarks: sentences for the summary of a fit.
    """

    logdensity: Function
    prior: Function
    draw_prior: Function
    record: Function
    example: dict[str, Array]
    constraints: dict[str, Constraint]
    remarks: tuple[str, ...] = ()
    hidden_sites: tuple[str, ...] = ()
    generated_sites: tuple[str, ...] = ()
    log_likelihood_sites: tuple[str, ...] | None = None

    # Whether the density is finite at `example`. If not, `init` searches for valid starts.
    _example_is_valid: bool | Array = True
    _held_values: Mapping[str, Numbers] = {}

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the recorded entries that are sampled, and not derived from others."""
        return tuple(self.example)

    def _copy(self) -> Self:
        changed = copy.copy(self)
        vars(changed).pop("init", None)
        return changed

    def _faults(self) -> Faults:
        """What guides the search for valid starts. A count for each site guides it better."""
        return hold(Partial(_whole_density, self.logdensity))

    @functools.cached_property
    def init(self) -> Callable[[Key], Position]:
        """`key -> position`: valid starts for `jaxmc.sample`, spread over every site's support.

        They are those of `jaxmc.dispersed` with `integers=True`. Where few of those are valid, as
        with a latent count that must exceed the data, valid ones are searched for first.
        """
        held = dict(self._held_values)
        spread = {name: 0.0 if name in held else _SPREAD for name in self.example}
        constraints = {name: x for name, x in self.constraints.items() if name not in held}
        centre, scatter = as_scatter({**self.example, **held}, spread, constraints, integers=True)
        valid, example_is_valid = None, self._example_is_valid
        if not is_traced(example_is_valid) and (
            held or not example_is_valid or not all(map(is_float, centre.values()))
        ):
            valid = valid_positions(centre, scatter, self._faults(), self.draw_prior, held)
        return Partial(draw_start, centre, scatter, self.logdensity, valid)

    def starting_at(self, values: Mapping[str, Numbers]) -> Self:
        """The same target, with an `init` that starts these sites here and disperses the others.

        Args:
            values: by site, a value of its shape or one that broadcasts to it.
        """
        if not isinstance(values, Mapping) or set(values) - set(self.example):
            given = list(values) if isinstance(values, Mapping) else type(values).__name__
            raise ValueError(
                f"values must be a dict of latent sites, among {list(self.example)}, not {given}."
            )
        changed = self._copy()
        changed._held_values = dict(self._held_values) | {
            name: conformed(name, value, self.example[name]) for name, value in values.items()
        }
        return changed

    def inner(self, gradient: Maker = hmc, *, quiet: bool = False) -> Maker:
        """The function from a log density to this model's kernel, as `jaxmc.tempering` takes it.

        Args:
            gradient: makes the kernel of the continuous sites from their log density.
            quiet: whether to leave out the printed choice of kernels.
        """
        blocks = plan(self.logdensity, self.example, self.constraints, gradient)
        if not quiet:
            show(blocks)
        return functools.partial(assemble, tuple(maker for maker, _ in blocks.values()))

    def kernel(self, gradient: Maker = hmc, *, quiet: bool = False) -> Kernel:
        """The kernel that `jaxmc.auto_kernel` chooses for the model's sites and supports."""
        return self.inner(gradient, quiet=quiet)(self.logdensity)

    def noncentred(self, draws: Mapping[str, Numbers] | None = None) -> "Target | None":
        """The same posterior in coordinates without funnels, or None if there are no such."""
        return None

    def summed_out(self) -> "Target":
        """The same posterior with discrete sites summed out, where that can be done."""
        return self

    def widened(self) -> Self:
        """A copy whose arrays are float64, while jaxmc works in that."""
        changed = self._copy()
        changed.example, changed.constraints = widened(self.example), widened(self.constraints)
        return changed

    def normalised(self) -> "Target":
        """The same posterior with a `prior` that integrates to 1, as `jaxmc.evidence` needs."""
        return self

    def simulate(self, key: Key) -> tuple[Position, Draw]:
        """A position from the prior, and observations given it."""
        prior_key, data_key = random.split(key)
        position = self.draw_prior(prior_key)
        return position, self.draw_predictive(data_key, self.record(State(position=position)))

    @abc.abstractmethod
    def logdensity_given(self, position: Position, observations: Draw) -> Array:
        """`logdensity` with other values of the observed variables, which may be traced."""

    def prior_predictive(self, key: Key, draws: int = 1000) -> dict[str, np.ndarray]:
        """Draws of all variables from the prior, the observed ones included, with a leading axis.

        Args:
            key: a JAX key.
            draws: how many.
        """
        check_key(key)
        prior, data = prior_draws(self.draw_prior_predictive, key, (check_count("draws", draws),))
        return prior | data

    @property
    def dims(self) -> Mapping[str, Sequence[str | None]]:
        """For each variable, a name or None for each of its axes."""
        return {}

    @property
    def coords(self) -> Mapping[str, ArrayLike]:
        """The labels along some of the named axes."""
        return {}

    @property
    @abc.abstractmethod
    def observed_data(self) -> Mapping[str, ArrayLike]:
        """The value of each observed variable."""

    @property
    def constant_data(self) -> Mapping[str, ArrayLike]:
        """Named inputs that have no distribution."""
        return {}

    @abc.abstractmethod
    def pointwise(self, draw: Draw) -> Draw:
        """The log likelihood of each observation, by variable, for one draw."""

    @abc.abstractmethod
    def draw_predictive(self, key: Key, draw: Draw) -> Draw:
        """New values of the observed variables, for one draw."""

    def derived(self, draw: Draw) -> Draw:
        """The deterministic variables, from the latent ones of one draw."""
        recorded = self.record(State(position={name: draw[name] for name in self.example}))
        return {name: x for name, x in recorded.items() if name not in self.example}

    def log_priors(self, draw: Draw) -> Draw:
        """The log prior of each latent variable's elements, for one draw, if the model tells."""
        return {}

    def draw_prior_predictive(self, key: Key) -> tuple[Draw, Draw]:
        """One draw from the prior, and observations given it."""
        prior_key, data_key = random.split(key)
        draw = self.record(State(position=self.draw_prior(prior_key)))
        return draw, self.draw_predictive(data_key, draw)

    @abc.abstractmethod
    def with_data(self, *args: Any, **kwargs: Any) -> Predictor:
        """The same model on other data, for a result's predictions and log likelihood."""

    @property
    def summed_sites(self) -> Mapping[str, tuple[int, ...]]:
        """The shape of each discrete site that is summed out of `logdensity`."""
        return {}

    def draw_summed(self, key: Key, draw: Draw) -> Draw:
        """The `summed_sites` given one draw of the others and the data."""
        return {}


def conformed(name: str, value: Numbers, like: jax.Array | np.ndarray) -> np.ndarray:
    try:
        array = np.broadcast_to(np.asarray(value, float), like.shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"The start of {name!r} must be numbers of the shape {like.shape}, not {value!r}."
        ) from None
    if not np.isfinite(array).all() or not (is_float(like) or np.all(array == array.round())):
        kind = "finite" if is_float(like) else "whole numbers"
        raise ValueError(f"The start of {name!r} must be {kind}, but it is {value}.")
    return array.astype(float if is_float(like) else like.dtype)
