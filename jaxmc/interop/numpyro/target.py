"""A NumPyro model as a target."""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import numpy as np
from jax.tree_util import Partial

from jaxmc.automatic.auto_kernel import Maker, assemble, plan, show
from jaxmc.backend.compiling import called_once
from jaxmc.backend.pytree import PyTree, is_float, is_traced
from jaxmc.constraints import Constraint
from jaxmc.core.function import Function, hold
from jaxmc.core.kernel import Kernel, State
from jaxmc.core.types import Key, Numbers, Position
from jaxmc.interop.numpyro import density, noncentring
from jaxmc.interop.numpyro.search import valid_positions
from jaxmc.interop.numpyro.sites import Model
from jaxmc.interop.numpyro.supports import (
    VaryingSupports,
    as_constraint,
    constrain_sites,
    is_real,
    unconstrain_sites,
)
from jaxmc.interop.numpyro.survey import at_origin, survey
from jaxmc.kernels.dispersed import as_scatter, draw_start
from jaxmc.kernels.gradient.hmc import hmc

_SPREAD = 2.0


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


class Target:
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
        self._held_values: dict[str, Numbers] = {}
        found = survey(model)
        origin, ends, self._origin_is_valid = _result_of(hold(Partial(at_origin, model)))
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
        self.constraints: dict[str, Constraint] = {}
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

    @functools.cached_property
    def init(self) -> Callable[[Key], Position]:
        """`key -> position`: valid starts for `jaxmc.sample`, spread over every site's support.

        They are those of `jaxmc.dispersed` with `integers=True`. Where few of those are valid, as
        with a latent count that must exceed the data, valid ones are searched for first.
        """
        held = self._held_values
        spread = {name: 0.0 if name in held else _SPREAD for name in self.example}
        constraints = {name: x for name, x in self.constraints.items() if name not in held}
        centre, scatter = as_scatter({**self.example, **held}, spread, constraints, integers=True)
        valid, origin_is_valid = None, self._origin_is_valid
        if not is_traced(origin_is_valid) and (
            held or not origin_is_valid or not all(map(is_float, centre.values()))
        ):
            faults = self._function(density.faults)
            valid = valid_positions(centre, scatter, faults, self.draw_prior, held)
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
        changed = copy.copy(self)
        vars(changed).pop("init", None)
        changed._held_values = self._held_values | {
            name: _conformed(name, value, self.example[name]) for name, value in values.items()
        }
        return changed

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


def _conformed(name: str, value: Numbers, like: jax.Array) -> np.ndarray:
    try:
        array = np.broadcast_to(np.asarray(value, float), like.shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"The start of {name!r} must be numbers of the shape {like.shape}, not {value!r}."
        ) from None
    if not np.isfinite(array).all() or not (is_float(like) or np.all(array == array.round())):
        kind = "finite" if is_float(like) else "whole numbers"
        raise ValueError(f"The start of {name!r} must be {kind}, but it is {value}.")
    return array.astype(like.dtype)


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
