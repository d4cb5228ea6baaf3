"""A NumPyro model's log density, prior and recorded values."""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.derivatives import unless
from jaxmc.backend.pytree import PyTree, is_float, is_traced
from jaxmc.core.types import KernelState, Key, Position
from jaxmc.interop.numpyro.sites import (
    Distribution,
    Model,
    NumPyroSupport,
    Place,
    Site,
    Sites,
    given,
    is_latent,
    notes_of,
    numpyro,
    run,
    unmasked,
    unwrapped,
    validation,
)
from jaxmc.interop.numpyro.supports import (
    inside,
    is_real,
    is_simplex,
    overstates_support,
    same_support,
)


def _possible(fn: Distribution, value: Array) -> Array:
    """For each member of the batch, whether it is in the support or masked."""
    fn, mask = unmasked(fn)
    if isinstance(fn, numpyro().distributions.Independent) or overstates_support(fn):
        for transform in reversed(getattr(fn, "transforms", ())):
            value = transform.inv(value)
        flags = _possible(fn.base_dist, value)
        flags = flags.all(axis=tuple(range(fn.base_dist.event_dim - fn.event_dim, 0)))
    else:
        flags = inside(fn.support, value)
    return flags | jnp.logical_not(mask)


class Notes(NamedTuple):
    """`inside` says where the value is in its support, or is None if that needs no check.

    In a `scan`, the others hold one step's distribution and value, and a scalar whose stacked
    shape is that of the steps.
    """

    inside: Array | None
    fn: Distribution = None
    value: Array | None = None
    steps: Array | None = None


def _inside(site: Site, place: Place, value: Array) -> Array | None:
    """NumPyro's own check can be switched off, and is lost in a `scan`. Kernels for integers and
    for high temperatures do leave the support, and a support can move away from the data."""
    fn = site["fn"]
    if is_real(fn.support) and not overstates_support(fn):
        return None
    if is_latent(site):
        return _possible(unwrapped(fn), value)
    # The branches of a `cond` must agree on whether there is a check.
    may_move = is_traced(fn.support) or overstates_support(fn) or place.branched
    return _possible(fn, value) if may_move else None


def batch_shape(fn: Distribution, shape: tuple[int, ...]) -> tuple[int, ...]:
    return jnp.broadcast_shapes(fn.batch_shape, shape[: max(len(shape) - fn.event_dim, 0)])


def with_notes(site: Site, place: Place, latent: Array | None) -> tuple[Array | None, Notes]:
    """What a visitor returns so that `total` can be taken. `latent` is None if it is observed."""
    # NumPyro cannot compare NumPy data with a support whose ends are traced.
    fn, value = site["fn"], jnp.asarray(site["value"]) if latent is None else latent
    flags = _inside(site, place, value)
    if not place.steps:
        return latent, Notes(flags)
    # Any mask on the stacked site is then one around the whole `scan`.
    site["fn"] = unmasked(fn)[0].expand(batch_shape(fn, value.shape))
    site["kwargs"]["sample_shape"] = ()
    return latent, Notes(flags, fn, value, jnp.zeros((), bool))


def _run_at(model: Model, position: Position, fixed: Mapping[str, NumPyroSupport]) -> Sites:
    """`fixed` has the supports that the constraints were made from."""

    def visit(site: Site, place: Place) -> tuple[Array | None, Notes]:
        name, support = site["name"], site["fn"].support
        comparable = name in fixed and not is_traced((support, fixed[name]))
        if comparable and not same_support(support, fixed[name]):
            raise ValueError(
                f"The support of the site {name!r} was {fixed[name]}, and is now {support}: "
                "something that the model reads has changed. Call from_numpyro again."
            )
        return with_notes(site, place, given(position, site, place))

    return run(model, visit)


def _for_each_step(site: Site, function: Callable[[Distribution, Array], PyTree]) -> PyTree:
    """`function` of the site's distribution and value. NumPyro's own stack of a scanned site would
    broadcast the steps of a scalar parameter against the last axis of a vector value."""
    _, fn, value, steps = notes_of(site)
    if steps is None:
        return function(site["fn"], jnp.asarray(site["value"]))
    mask = unmasked(site["fn"])[1]
    if not isinstance(mask, bool):
        mask = jnp.broadcast_to(mask, steps.shape + batch_shape(fn, value.shape[steps.ndim :]))

    def one(fn: Distribution, value: Array, own: Array | None) -> PyTree:
        return function(fn.mask(mask if own is None else own), value)

    for _ in steps.shape:
        one = jax.vmap(one)
    return one(fn, value, None if isinstance(mask, bool) else mask)


def _log_prob(site: Site, choose: Callable[[Distribution], Distribution] = lambda fn: fn) -> Array:
    # A mixture's density relies on its components' checks of their supports. A family that NumPyro
    # itself defines by a formula needs none beyond that of `_inside`.
    is_plain = type(unwrapped(site["fn"])).__module__ == "numpyro.distributions.continuous"
    checks = validation(not is_plain and not is_simplex(site["fn"].support))
    with checks if is_latent(site) else contextlib.nullcontext():
        return _for_each_step(site, lambda fn, value: choose(fn).log_prob(value))


def _terms(site: Site, sites: Sites, scaled: bool = True) -> Array:
    terms = (
        site["scale"] * _log_prob(site) if scaled and site["scale"] is not None else _log_prob(site)
    )
    stem = site["name"].removesuffix("_unobserved")
    if is_latent(site) and stem != site["name"] and f"{stem}_observed" in sites:
        # `obs_mask` leaves unused values where there is data. Flat, they would drift for ever;
        # with their own normalised density they change nothing else.
        used = _for_each_step(site, lambda fn, _: jnp.broadcast_to(unmasked(fn)[1], fn.batch_shape))
        return jnp.where(used, terms, _log_prob(site, lambda fn: unmasked(fn)[0]))
    return terms


def _outside(site: Site) -> Array:
    """Which values are outside the support. A mask around a whole `scan` is only seen here."""
    if (flags := notes_of(site).inside) is None:
        return jnp.asarray(False)
    return ~flags if is_latent(site) else ~flags & unmasked(site["fn"])[1]


def _samples(sites: Sites) -> list[Site]:
    return [site for site in sites.values() if site["type"] == "sample"]


def add_up(sums: Sequence[Array], outside: Iterable[Array] = ()) -> Array:
    """−inf wins over the NaN that an impossible value may cause at a later site."""
    impossible = jnp.stack([*outside, *(each == -jnp.inf for each in sums)]).any()
    return unless(impossible, jnp.asarray(sum(sums)))


def _sum(sites: Iterable[Site], terms: Iterable[Array]) -> Array:
    sums = [jnp.sum(each) for each in terms]
    return add_up(sums, [_outside(x).any() for x in sites if notes_of(x).inside is not None])


def total(sites: Sites) -> Array:
    """The log joint density of a run whose visitor used `with_notes`."""
    return _sum(_samples(sites), (_terms(site, sites) for site in _samples(sites)))


def log_joint(model: Model, fixed: Mapping[str, NumPyroSupport], position: Position) -> Array:
    return total(_run_at(model, position, fixed))


def _within_support(site: Site, terms: Array) -> Array:
    inside, _, _, steps = notes_of(site)
    if inside is None:
        return jnp.asarray(terms)
    outside, first = _outside(site), 0 if steps is None else steps.ndim
    outside = jnp.expand_dims(outside, range(first, first + jnp.ndim(terms) - outside.ndim))
    return jnp.where(outside, -jnp.inf, terms)


def terms(
    model: Model, fixed: Mapping[str, NumPyroSupport], position: Position, scaled: bool = True
) -> Position:
    """For each site, the terms of its members in the log joint density; with its `scale`, or as
    NumPyro's `log_likelihood` has them."""
    sites = _run_at(model, position, fixed)
    return {x["name"]: _within_support(x, _terms(x, sites, scaled)) for x in _samples(sites)}


def prior_terms(model: Model, position: Position) -> Position:
    """As `terms`, for the density of `draw_prior`: an observed site has zeros."""
    sites, found = _run_at(model, position, {}), {}
    for site in _samples(sites):
        shape = jnp.shape(_terms(site, sites))
        if not is_latent(site):
            found[site["name"]] = jnp.zeros(shape)
            continue
        each = _within_support(site, _log_prob(site, unwrapped))
        found[site["name"]] = each.sum(tuple(range(len(shape), each.ndim)))
    return found


def faults(model: Model, position: Position) -> tuple[dict[str, Array], Array]:
    """How many of each site's terms are impossible or not finite, and the sum of all others."""
    sites, counts, rest = _run_at(model, position, {}), {}, jnp.zeros(())
    for site in _samples(sites):
        terms = _terms(site, sites)
        counts[site["name"]] = jnp.sum(~jnp.isfinite(terms)) + jnp.sum(_outside(site))
        rest += jnp.sum(jnp.where(jnp.isfinite(terms), terms, 0))
    return counts, rest


def log_prior(model: Model, position: Position) -> Array:
    """The density of `draw_prior`, on which masks and scales have no effect."""
    sites = list(filter(is_latent, _run_at(model, position, {}).values()))
    return _sum(sites, (_log_prob(site, unwrapped) for site in sites))


def latent_values(sites: Sites) -> Position:
    """Some discrete distributions, such as the geometric, draw floats: these become integers."""
    values = {name: jnp.asarray(site["value"]) for name, site in sites.items() if is_latent(site)}
    return {
        name: x.astype(int) if sites[name]["fn"].support.is_discrete and is_float(x) else x
        for name, x in values.items()
    }


def draw_prior(model: Model, hidden: tuple[str, ...], key: Key) -> Position:
    """The latent sites, but for those that are `hidden`."""
    improper = numpyro().distributions.ImproperUniform

    def visit(site: Site, place: Place) -> tuple[Array | None, None]:
        if is_latent(site) and isinstance(unwrapped(site["fn"]), improper):
            raise ValueError(
                f"The site {site['name']!r} has an improper prior, which cannot be drawn from. "
                "Give it a proper one."
            )
        return None, None

    return {k: x for k, x in latent_values(run(model, visit, key)).items() if k not in hidden}


def record(model: Model, hidden: tuple[str, ...], held: Position, state: KernelState) -> Position:
    position = {**state.position, **held}
    sites = run(model, lambda site, place: (given(position, site, place), None)).items()
    derived = {name: site["value"] for name, site in sites if site["type"] == "deterministic"}
    return {name: x for name, x in {**state.position, **derived}.items() if name not in hidden}
