"""A NumPyro model as a target."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmc.automatic.auto_kernel import assemble, plan, show
from jaxmc.backend.pytree import is_float, is_traced, static
from jaxmc.constraints import Constraint, interval
from jaxmc.core.extras import require
from jaxmc.core.function import Function, hold
from jaxmc.core.kernel import Kernel
from jaxmc.core.position import Position
from jaxmc.kernels.dispersed import dispersed
from jaxmc.kernels.gradient.hmc import hmc


def _numpyro() -> Any:
    return require("numpyro", "numpyro")


class Support(Constraint):
    """A site's support, with NumPyro's own map onto it."""

    support: Any
    words: str = static()

    def _transform(self) -> Any:
        return _numpyro().distributions.biject_to(self.support)

    def constrain(self, free: Array) -> tuple[Array, Any]:
        value = self._transform()(free)
        return value, jnp.sum(self._transform().log_abs_det_jacobian(free, value))

    def unconstrain(self, value: Array) -> Array:
        return self._transform().inv(value)

    def contains(self, value: Array) -> Array:
        return super().contains(value) & jnp.all(self.support(value))

    def survives_rounding(self, value: Array) -> Array:
        return super().contains(value)

    @property
    def description(self) -> str:
        return self.words


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _support(site: dict[str, Any]) -> Any:
    support = site["fn"].support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def _value(site: dict[str, Any]) -> Array:
    """Some discrete distributions, such as the geometric, draw floats."""
    value = jnp.asarray(site["value"])
    return value.astype(int) if site["fn"].support.is_discrete and is_float(value) else value


def _site_logdensity(site: dict[str, Any]) -> Array:
    # NumPyro cannot compare NumPy data with a support whose ends are traced.
    value, distribution = jnp.asarray(site["value"]), site["fn"]
    terms = distribution.log_prob(value)
    total = jnp.sum(terms if site["scale"] is None else site["scale"] * terms)
    if not _is_latent(site):
        return total
    # NumPyro's own check can be off, and kernels for integers or for hot rungs leave the support.
    return jnp.where(jnp.all(distribution.support(value)), total, -jnp.inf)


def _trace(call: Function, position: Position, key: Any = None) -> dict[str, Any]:
    handlers = _numpyro().handlers
    seeded = handlers.seed(call, jax.random.key(0) if key is None else key)
    with _numpyro().validation_enabled(False):
        return handlers.trace(handlers.substitute(seeded, data=position)).get_trace()


def _total(sites: Iterable[dict[str, Any]]) -> Array:
    terms = [_site_logdensity(site) for site in sites if site["type"] == "sample"]
    outside = jnp.any(jnp.stack(terms) == -jnp.inf)
    return jnp.where(outside, -jnp.inf, sum(terms))


def _logdensity(call: Function, position: Position) -> Array:
    return _total(_trace(call, position).values())


def _logprior(call: Function, position: Position) -> Array:
    return _total(filter(_is_latent, _trace(call, position).values()))


def _draw_prior(call: Function, key: Array) -> Position:
    return {name: _value(site) for name, site in _trace(call, {}, key).items() if _is_latent(site)}


def _record(call: Function, state: Any) -> Position:
    sites = _trace(call, state.position).items()
    derived = {name: site["value"] for name, site in sites if site["type"] == "deterministic"}
    return {**state.position, **derived}


def _as_constraint(site: dict[str, Any]) -> Support:
    words = f"in its support, {type(_support(site)).__name__.strip('_')}"
    return Support(support=site["fn"].support, words=words)


def _support_at(call: Function, example: Position, name: str, position: Position) -> Support:
    return _as_constraint(_trace(call, {**example, **position})[name])


def _refuse_subsampling(site: dict[str, Any]) -> None:
    if site["type"] == "plate" and site["value"] is None:
        raise ValueError(
            f"The plate {site['name']!r} draws a subsample, so the model has no fixed log density. "
            "Remove its subsample_size."
        )


def _survey(call: Function) -> tuple[Position, dict[str, Any]]:
    """A point inside every support, and each site's constraint, in the model's order."""
    numpyro = _numpyro()

    def inside(site: dict[str, Any]) -> Any:
        _refuse_subsampling(site)
        # The image of 0, which unlike a draw exists for an improper or a very diffuse prior.
        if not _is_latent(site) or site["fn"].support.is_discrete:
            return None
        transform = numpyro.distributions.biject_to(site["fn"].support)
        return transform(
            jnp.zeros(transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"])))
        )

    model = numpyro.handlers.substitute(numpyro.handlers.seed(call, 0), substitute_fn=inside)
    sites = numpyro.handlers.trace(model).get_trace()
    found = {name: site for name, site in sites.items() if _is_latent(site)}
    if not found:
        raise ValueError("The model has no latent site: every numpyro.sample has an obs=.")
    example = {name: _value(site) for name, site in found.items()}
    varying: set[str] = set()

    def probe(position: Position) -> None:
        traced = _trace(call, position)
        varying.update(name for name in position if is_traced(traced[name]["fn"].support))

    # Under vmap only what depends on another site becomes a tracer.
    jax.vmap(probe)(jax.tree.map(lambda value: value[None], example))
    constraints: dict[str, Any] = {}
    for name, site in found.items():
        support = _support(site)
        if not is_float(example[name]):
            ends = (
                (0, 1)
                if support is numpyro.distributions.constraints.boolean
                else (getattr(support, "lower_bound", None), getattr(support, "upper_bound", None))
            )
            if not hasattr(support, "lower_bound") and ends == (None, None) and support.event_dim:
                raise ValueError(
                    f"The latent site {name!r} is a vector of counts with a fixed total, which no "
                    "automatic kernel moves. Observe it, or sum it out."
                )
            if name not in varying and any(end is not None for end in ends):
                constraints[name] = interval(*ends)
        elif name in varying:
            constraints[name] = Partial(_support_at, call, example, name)
        elif support is not numpyro.distributions.constraints.real:
            constraints[name] = _as_constraint(site)
    return example, constraints


class Target:
    """A NumPyro model with its data. Its position is a dict of the latent sites.

    Attributes:
        logdensity: the log joint density.
        prior, draw_prior: the normalised log prior and its sampler, which are the `reference` and
            `draw_reference` of `jaxmc.tempering`.
        init: `key -> position`, dispersed starts for `jaxmc.sample`.
        record: `state -> dict` of the latent and the deterministic sites, for `record=`.
    """

    def __init__(self, call: Function) -> None:
        self._example, self._constraints = _survey(call)
        self.logdensity = Partial(_logdensity, call)
        self.prior = Partial(_logprior, call)
        self.draw_prior = Partial(_draw_prior, call)
        self.record = Partial(_record, call)
        continuous = {
            name: c for name, c in self._constraints.items() if is_float(self._example[name])
        }
        if any(map(is_float, self._example.values())):
            self.init = dispersed(self._example, constraints=continuous, logdensity=self.logdensity)
        else:
            self.init = self.draw_prior

    def inner(
        self, gradient: Callable[..., Kernel] = hmc, *, quiet: bool = False
    ) -> Callable[[Any], Kernel]:
        """The function from a log density to this model's kernel, as `jaxmc.tempering` takes it."""
        blocks = plan(self.logdensity, self._example, self._constraints, gradient)
        if not quiet:
            show(blocks)
        return partial(assemble, tuple(maker for maker, _ in blocks.values()))

    def kernel(self, gradient: Callable[..., Kernel] = hmc, *, quiet: bool = False) -> Kernel:
        """The kernel that `jaxmc.auto_kernel` chooses for the model's sites and supports."""
        return self.inner(gradient, quiet=quiet)(self.logdensity)


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Target:
    """The posterior of `model(*args, **kwargs)`, discrete latent sites included.

    New data of the same shapes does not recompile, unless the model needs its values in Python, as
    `len(np.unique(groups))` does. Then the data is compiled in.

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
    call = hold(Partial(model, *args, **kwargs))
    target = Target(call)
    try:
        jax.eval_shape(_logdensity, call, target._example)
    except (TypeError, IndexError):  # NumPyro leaves data concrete, and models rely on that
        return Target(hold(partial(model, *args, **kwargs)))
    return target
