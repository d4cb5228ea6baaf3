"""A NumPyro model as a target."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax.tree_util import Partial

from jaxmc.backend.captured import without_resolution_check
from jaxmc.backend.fallback import falling_back
from jaxmc.backend.pytree import PyTree
from jaxmc.core.function import Function, hold
from jaxmc.core.kernel import State
from jaxmc.core.types import Key, Numbers, Position
from jaxmc.interop import target as base
from jaxmc.interop.elimination import Step
from jaxmc.interop.numpyro import density, noncentring, observations, summing
from jaxmc.interop.numpyro.observations import Observations
from jaxmc.interop.numpyro.sites import Model, evaluated, numpyro
from jaxmc.interop.numpyro.summing import Summation
from jaxmc.interop.numpyro.supports import (
    VaryingSupports,
    as_constraint,
    constrain_sites,
    is_real,
    unconstrain_sites,
)
from jaxmc.interop.numpyro.survey import at_origin, survey
from jaxmc.interop.search import Faults
from jaxmc.results.model import Draw, Predictor
from jaxmc.results.summary.table import listed


def _takes_traced_data(model: Model, example: Position) -> bool:
    """NumPyro leaves data concrete, and a model may rely on that, as `np.unique(groups)` does."""
    record = hold(Partial(density.record, model, (), {}))
    with falling_back("trace the model's data"):
        if jax.tree.leaves(record):
            jax.eval_shape(lambda f, position: f(State(position=position)), record, example)
        return True
    return False


def _log_joint_given(
    model: Model, steps: tuple[Step, ...], position: Position, observations: Draw
) -> jax.Array:
    observed = numpyro().handlers.substitute(model, jax.tree.map(jax.numpy.asarray, observations))
    return summing.log_joint(observed, {}, steps, position)


class Target(base.Target):
    """A NumPyro model with its data. Its position is a dict of the latent sites.

    Attributes:
        logdensity: the log joint density.
        prior, draw_prior: the normalised log prior and its sampler, which are the `reference` and
            `draw_reference` of `jaxmc.tempering`.
        record: `state -> dict` of the latent and the deterministic sites, for `record=`.
        example, constraints: a position and the sites' supports, as `jaxmc.auto_kernel` takes them.
    """

    @without_resolution_check()  # which the sampler makes, if it works in 32 bits
    def __init__(self, model: Model, original: "Target | None" = None) -> None:
        """`original` is the user's own, if `model` is a reparameterised one."""
        self._model, self._original, self._summation = model, original, Summation()
        self._centrings: noncentring.Centrings = {}
        found = survey(model)
        origin, ends, self._example_is_valid = evaluated(Partial(at_origin, model))
        self.example = {name: origin[name] for name in found.names}
        self._hides_data = not _takes_traced_data(model, self.example)
        self._bounded = {name: x for name, x in found.fixed.items() if jax.tree.leaves(x)}
        self.constraints = {}
        for name in found.names:
            if name in found.ends:
                if (interval := found.integer_range(name, ends)) is not None:
                    self.constraints[name] = interval
            elif name in found.angles:
                self.constraints[name] = found.angles[name]
            elif name in found.fixed and not is_real(found.fixed[name]):
                self.constraints[name] = as_constraint(found.fixed[name])
        self._varying = tuple(x for x in found.names if x not in found.ends | found.fixed)
        self._define({})

    def _define(self, held: Position) -> None:
        """Make the functions. `held` has a value for each summed site, to run the model with."""
        steps, dependents = self._summation
        hidden = [name for name in self.example if name not in (self._original or self).example]
        hidden += [name for name in dependents if name not in self.example]
        self.logdensity = (
            self._function(summing.log_joint, self._bounded, steps)
            if steps
            else self._function(density.log_joint, self._bounded)
        )
        self.prior = (
            self._function(summing.log_prior, steps) if steps else self._function(density.log_prior)
        )
        self.draw_prior = self._function(density.draw_prior, tuple(held))
        self.record = self._function(density.record, tuple(hidden), held)
        varying = VaryingSupports(
            forward=self._function(constrain_sites, held),
            inverse=self._function(unconstrain_sites, held),
        )
        known = self.constraints | dict.fromkeys(self._varying, varying)
        self.constraints = {name: known[name] for name in self.example if name in known}

    def _function(self, piece: Callable[..., PyTree], *args: PyTree) -> Function:
        held = hold(Partial(piece, self._model, *args))
        # A Partial's function is no leaf, so a user's own `jit` leaves the data inside it alone.
        return hold(Partial(held)) if self._hides_data else held

    def logdensity_given(self, position: Position, observations: Draw) -> jax.Array:
        """`logdensity` with other values of the observed sites, which may be traced."""
        return self._function(_log_joint_given, self._summation.steps)(position, observations)

    def _faults(self) -> Faults:
        return super()._faults() if self._summation.steps else self._function(density.faults)

    def noncentred(self, draws: Mapping[str, Numbers] | None = None) -> "Target | None":
        """The same posterior in coordinates that remove the funnels of a hierarchical model.

        Each latent location-scale site whose scale depends on other latent sites is replaced in
        the position by `{name}_noncentred`, which loses any starting value that it was given.
        The new target's `record` has the model's own sites.

        Args:
            draws: of the latent sites, such as `result.draws`; rough ones will do. Each element is
                then non-centred to the degree that suits it (Gorinova, Moore and Hoffman 2020),
                since one with plenty of data is best left centred. Without them, x = μ + σ·z.

        Returns:
            The new target, or None if no site would change.
        """
        original, summation = self._original or self, self._summation
        model, sites = original._model, noncentring.candidates(original._model)
        # The draws could not hold a site that is computed from a summed one.
        sites = {name: x for name, x in sites.items() if name not in summation.dependents}
        centrings = noncentring.wholly(sites, original.example) or None
        if sites and draws is not None:
            held = {name: original.example[name] for name in summation.shapes}
            present = self._centrings
            centrings = noncentring.learned(model, sites, present, draws, original.example, held)
        if centrings is None:
            return None
        names, degrees = tuple(centrings), tuple(centrings.values())
        target = Target(Partial(noncentring.noncentred_model, model, names, degrees), original)
        target._centrings = centrings
        target = target._summing(summation, self.remarks)
        return target.starting_at(
            {k: x for k, x in self._held_values.items() if k in target.example}
        )

    def summed_out(self) -> "Target":
        """The same posterior over fewer sites: those with finitely many values are summed out.

        That takes labels of which every term of the density reads at most one, as in a mixture, or
        two neighbours along the first axis, as in a hidden Markov model. The traced model shows
        whether that holds, so it needs no plate or annotation. A site that was given a starting
        value is kept, and `remarks` says why any other is. `jaxmc.fit` calls this itself.

        Returns:
            A target whose `prior` is summed over them too. `result.with_model(target, key)` draws
            them back.
        """
        if self._summation.steps:
            return self
        if self._model is not (self._original or self)._model:
            raise ValueError("Sum out first, and then call noncentred().")
        found, refused = summing.plan(
            self._model, self.example, self.constraints, self._held_values
        )
        by_reason = {x: [name for name in refused if refused[name] == x] for x in refused.values()}
        remarks = [f"{listed(x)} could not be summed out: {why}." for why, x in by_reason.items()]
        return self._summing(found, tuple(remarks)) if found.steps or remarks else self

    def normalised(self) -> "Target":
        """With the discrete sites summed out too, of the prior as of the density."""
        return self if self._original else self.summed_out()

    def _summing(self, summation: Summation, remarks: tuple[str, ...]) -> "Target":
        changed, names = self._copy(), tuple(summation.shapes)
        changed._original, changed._summation = self._original or self, summation
        changed.remarks = remarks
        if names:
            changed.example = {k: x for k, x in self.example.items() if k not in names}
            changed._define({name: self.example[name] for name in names})
        return changed

    @property
    def summed_sites(self) -> Mapping[str, tuple[int, ...]]:
        """The shape of each discrete site that is summed out of `logdensity`."""
        return self._summation.shapes

    def draw_summed(self, key: Key, draw: Draw) -> Draw:
        """The `summed_sites` given one draw of the others and the data."""
        return (self._original or self)._function(summing.drawn_back, self._summation)(key, draw)

    @property
    def dims(self) -> Mapping[str, Sequence[str | None]]:
        """For each site, the name of the plate along each of its axes, or None."""
        original, found = self._original or self, {}
        axes = original._function(observations.dims)
        jax.eval_shape(lambda position: found.update(axes(position)), original.example)
        return found

    @property
    def observed_data(self) -> Mapping[str, Numbers]:
        """The value of each observed site."""
        original = self._original or self
        return evaluated(Partial(observations.observed_data, original._model, original.example))

    @property
    def _observations(self) -> Observations:
        steps, model = self._summation.pointwise, (self._original or self)._model
        labels = tuple(name for step in steps for name in step.values)
        return Observations(model, steps, labels, tuple(self.summed_sites))

    def pointwise(self, draw: Draw) -> Draw:
        """The log likelihood of each observation, by site, for one draw.

        A summed label of a single observation stays summed out. Other sites are taken from `draw`.
        """
        return self._observations.pointwise(draw)

    def draw_predictive(self, key: Key, draw: Draw) -> Draw:
        """New values of the observed sites, for one draw. Each gets a new label, if it has one."""
        return self._observations.draw_predictive(key, draw)

    def log_priors(self, draw: Draw) -> Draw:
        """The log prior of each latent site's elements, for one draw."""
        original = self._original or self
        terms = original._function(density.prior_terms)({x: draw[x] for x in original.example})
        return {name: terms[name] for name in original.example if name not in self.summed_sites}

    def derived(self, draw: Draw) -> Draw:
        """The deterministic sites, from the latent ones of one draw."""
        original = self._original or self
        return base.Target.derived(original, {**original.example, **draw})

    def draw_prior_predictive(self, key: Key) -> tuple[Draw, Draw]:
        """One draw from the prior, and observations given it."""
        return base.Target.draw_prior_predictive(self._original or self, key)

    def with_data(self, *args: Any, **kwargs: Any) -> Predictor:
        """The model with other arguments, for a result's predictions and log likelihood."""
        fitted: Any = self._observations
        model, found = Partial(fitted.model.func, *args, **kwargs), Summation()
        if fitted.steps:
            with contextlib.suppress(ValueError):  # outcomes that are left out may be refused
                found = Target(model).summed_out()._summation
        steps = tuple(step for step in found.pointwise if set(step.values) <= set(fitted.labels))
        original = self._original or self
        indexed = observations.indexed_sites(original._model, original.example)
        return fitted._replace(model=model, steps=steps, is_new=True, indexed=indexed)


def from_numpyro(model: Callable[..., object], /, *args: Any, **kwargs: Any) -> Target:
    """The posterior of `model(*args, **kwargs)`, discrete latent sites included.

    The model gets its arguments as they were given, and new data of the same shapes does not
    recompile. A site that cannot be sampled is refused by name.

    Args:
        model: a NumPyro model function.
        *args: its positional arguments.
        **kwargs: its keyword arguments.

    Returns:
        A `Target`, for `jaxmc.fit`, or whose `kernel()`, `init` and `record` go to `jaxmc.sample`.

    >>> import jax, jaxmc, numpyro, numpyro.distributions as dist
    >>> def coin(heads):
    ...     p = numpyro.sample("p", dist.Beta(1, 1))
    ...     numpyro.sample("heads", dist.Binomial(10, p), obs=heads)
    >>> target = jaxmc.interop.from_numpyro(coin, 8)
    >>> result = jaxmc.sample(jax.random.key(0), target.kernel(quiet=True), target.init, chains=64)
    >>> round(result.summary()["p"].mean, 2)
    0.75
    """
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model function, not a {type(model).__name__}.")
    return Target(Partial(model, *args, **kwargs))
