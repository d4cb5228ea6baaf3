"""A NumPyro model as a target."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax.tree_util import Partial

from jaxmc.backend.compiling import called_once
from jaxmc.backend.pytree import PyTree
from jaxmc.core.function import Function, hold
from jaxmc.core.kernel import State
from jaxmc.core.types import Key, Numbers, Position
from jaxmc.interop import target as base
from jaxmc.interop.numpyro import density, noncentring
from jaxmc.interop.numpyro.sites import Model
from jaxmc.interop.numpyro.supports import (
    VaryingSupports,
    as_constraint,
    constrain_sites,
    is_real,
    unconstrain_sites,
)
from jaxmc.interop.numpyro.survey import at_origin, survey
from jaxmc.results.model import Draw


@called_once
def _result_of(function: Callable[[], PyTree]) -> PyTree:
    return function()


def _takes_traced_data(model: Model, example: Position) -> bool:
    """NumPyro leaves data concrete, and a model may rely on that, as `np.unique(groups)` does."""
    record = hold(Partial(density.record, model, ()))
    try:
        if jax.tree.leaves(record):
            jax.eval_shape(lambda f, position: f(State(position=position)), record, example)
    except Exception:
        return False
    return True


class Target(base.Target):
    """A NumPyro model with its data. Its position is a dict of the latent sites.

    Attributes:
        logdensity: the log joint density.
        prior, draw_prior: the normalised log prior and its sampler, which are the `reference` and
            `draw_reference` of `jaxmc.tempering`.
        record: `state -> dict` of the latent and the deterministic sites, for `record=`.
        example, constraints: a position and the sites' supports, as `jaxmc.auto_kernel` takes them.
    """

    def __init__(self, model: Model, centred: "Target | None" = None) -> None:
        self._model, self._centred = model, centred
        found = survey(model)
        origin, ends, self._example_is_valid = _result_of(hold(Partial(at_origin, model)))
        self.example = {name: origin[name] for name in found.names}
        self._hides_data = not _takes_traced_data(model, self.example)
        hidden = tuple(name for name in found.names if centred and name not in centred.example)
        bounded = {name: x for name, x in found.fixed.items() if jax.tree.leaves(x)}
        self.logdensity = self._function(density.log_joint, bounded)
        self.prior = self._function(density.log_prior)
        self.draw_prior = self._function(density.draw_prior)
        self.record = self._function(density.record, hidden)

        varying = VaryingSupports(
            forward=self._function(constrain_sites), inverse=self._function(unconstrain_sites)
        )
        self.constraints = {}
        for name in found.names:
            if name in found.ends:
                if (interval := found.integer_range(name, ends)) is not None:
                    self.constraints[name] = interval
            elif name not in found.fixed:
                self.constraints[name] = varying
            elif not is_real(found.fixed[name]):
                self.constraints[name] = as_constraint(found.fixed[name])

    def _function(self, piece: Callable[..., PyTree], *args: PyTree) -> Function:
        held = hold(Partial(piece, self._model, *args))
        # A Partial's function is no leaf, so a user's own `jit` leaves the data inside it alone.
        return hold(Partial(held)) if self._hides_data else held

    def _faults(self) -> Function:
        return self._function(density.faults)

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
        centred = self._centred or self
        model, sites = centred._model, noncentring.candidates(centred._model)
        centrings: noncentring.Centrings = dict.fromkeys(sites)
        if sites and draws is not None:
            centrings = noncentring.learned(model, sites, draws, centred.example)
        if not centrings:
            return None
        names, degrees = tuple(centrings), tuple(centrings.values())
        target = Target(Partial(noncentring.noncentred_model, model, names, degrees), centred)
        return target.starting_at(
            {k: x for k, x in self._held_values.items() if k in target.example}
        )

    @property
    def observed_data(self) -> Mapping[str, Numbers]:
        raise NotImplementedError

    def pointwise(self, draw: Draw) -> Draw:
        raise NotImplementedError

    def draw_predictive(self, key: Key, draw: Draw) -> Draw:
        raise NotImplementedError

    def with_data(self, *args: Any, **kwargs: Any) -> "Target":
        raise NotImplementedError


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
