"""What a NumPyro model says of its observations: their axes, their likelihood and new draws."""

import operator
import warnings
import zlib
from collections.abc import Collection
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmc import random
from jaxmc.backend.compiling import jaxpr_of
from jaxmc.backend.jaxprs import opened, sources
from jaxmc.core.function import evaluated, hold
from jaxmc.core.types import Key
from jaxmc.interop import elimination
from jaxmc.interop.elimination import Step
from jaxmc.interop.extension import given_known, refusal
from jaxmc.interop.numpyro import density
from jaxmc.interop.numpyro.sites import (
    Model,
    Place,
    Site,
    Sites,
    given,
    is_latent,
    notes_of,
    numpyro,
    run,
    unwrapped,
)
from jaxmc.results.model import Draw

_NORMAL = (
    "CAR",
    "GaussianRandomWalk",
    "LowRankMultivariateNormal",
    "MatrixNormal",
    "MultivariateNormal",
)


def _is_factor(site: Site) -> bool:
    return isinstance(unwrapped(site["fn"]), numpyro().distributions.Unit)


def _observed(sites: Sites, factors: bool = False) -> list[str]:
    seen = (name for name, x in sites.items() if x["type"] == "sample" and x["is_observed"])
    return [name for name in seen if _is_factor(sites[name]) == factors]


def _run_at(model: Model, position: Draw) -> Sites:
    """Each observed site notes its value, which unlike NumPyro's stack of a `scan` is unchanged."""
    return run(model, lambda site, place: (given(position, site, place), site["value"]))


def observed_data(model: Model, position: Draw) -> Draw:
    sites = _run_at(model, position)
    return {name: jnp.asarray(notes_of(sites[name])) for name in _observed(sites)}


def _axes(site: Site) -> list[str | None]:
    shape = jnp.shape(site["value"])
    batch = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    axes: list[str | None] = [None] * len(shape)
    for plate in site.get("cond_indep_stack", ()):
        if batch + plate.dim >= 0 and shape[batch + plate.dim] == plate.size:
            axes[batch + plate.dim] = plate.name
    events = list(site.get("infer", {}).get("event_dims", ()))  # ArviZ's convention
    return axes[:batch] + events if len(events) == len(shape) - batch else axes


def dims(model: Model, position: Draw) -> dict[str, list[str | None]]:
    """The name of the plate along each axis of each site."""
    sites = _run_at(model, position).items()
    return {name: _axes(x) for name, x in sites if x["type"] in ("sample", "deterministic")}


def _fits(site: Site, place: Place, value: Array) -> bool:
    """Whether a draw has the shape of this site, in a `scan` for any number of steps."""
    own = site["fn"].shape(site["kwargs"]["sample_shape"])
    return value.ndim == len(place.steps) + len(own) and value.shape[len(place.steps) :] == own


def _pointwise(model: Model, steps: tuple[Step, ...], is_new: bool, draw: Draw) -> Draw:
    """The labels of single observations are summed out, so that each has its marginal."""
    labels = {name: jnp.zeros(x.shape, int) for x in steps for name in x.values}
    position = draw | labels

    def check(name: str, fits: bool) -> None:
        if is_new and not fits:
            raise ValueError(
                f"On the new data the latent site {name!r} has another shape than its draws, "
                f"{position[name].shape}, so they give no likelihood for it."
            )

    def visit(site: Site, place: Place) -> tuple[Array | None, None]:
        if (value := given(position, site, place)) is not None:
            check(site["name"], _fits(site, place, position[site["name"]]))
        return value, None

    sites = run(model, visit)
    for name, site in sites.items():  # the lengths of scans only show now
        check(name, not is_latent(site) or jnp.size(site["value"]) == position[name].size)
    # A likelihood that was written by hand is in factors.
    names = _observed(sites) or _observed(sites, factors=True)
    terms = partial(density.terms, model, {}, scaled=False)

    def without_data(position: Draw) -> Draw:
        return {k: jnp.zeros_like(x) if k in names else x for k, x in terms(position).items()}

    joint = elimination.summed(steps, terms)(draw)
    marginal = {step.into for step in steps}
    # A label's own weights need not add up to 1, as under a mask.
    prior = elimination.summed(steps, without_data)(draw) if steps else {}
    return {name: joint[name] - prior[name] if name in marginal else joint[name] for name in names}


def indexed_sites(model: Model, example: Draw) -> tuple[str, ...]:
    """The latent sites whose elements the data pick by index, as group effects are picked.

    For those an index is a label, which means the same on other data.
    """
    names = sorted(example)
    found: set[str] = set()

    def visit(eqn: Any, *operands: frozenset[str]) -> None:
        if eqn.primitive.name == "gather" and not operands[1]:
            shape, axes = eqn.invars[0].aval.shape, eqn.params["dimension_numbers"].start_index_map
            lengths = {shape[axis] for axis in axes}
            found.update(name for name in operands[0] if lengths & set(example[name].shape))

    program = jaxpr_of(evaluated, hold(Partial(density.log_joint, model, {})), example)
    inputs = [frozenset(names[i : i + 1]) for i in range(len(opened(program).invars))]
    sources(program, inputs, visit)
    return tuple(sorted(found))


def _extended(site: Site, fresh: Array, known: Array) -> Array:
    """A site that has grown: its `known` first elements, and the others given those."""
    first = tuple(map(slice, known.shape))
    is_known, values = np.zeros(fresh.shape, bool), fresh.at[first].set(known.astype(fresh.dtype))
    is_known[first], events = True, unwrapped(site["fn"]).event_dim
    if not events or known.shape[-events:] == fresh.shape[-events:]:
        return values
    if type(unwrapped(site["fn"])).__name__ not in _NORMAL:
        raise refusal(site["name"])
    return given_known(site["fn"].log_prob, fresh, values, is_known)


def _has_grown(site: Site, value: Array) -> bool:
    own = site["fn"].shape(site["kwargs"]["sample_shape"])
    return len(own) == value.ndim and all(map(operator.ge, own, value.shape))


def _predictive(
    model: Model,
    summed: Collection[str],
    indexed: Collection[str],
    is_new: bool,
    key: Key,
    draw: Draw,
) -> Draw:
    fresh = set()

    def sample(site: Site, place: Place) -> Array:
        fresh.add(site["name"])
        own_key = random.fold_in(key, zlib.crc32(site["name"].encode()))
        own_key = reduce(random.fold_in, place.steps, own_key)
        return site["fn"].sample(own_key, site["kwargs"]["sample_shape"])

    def value_of(site: Site, place: Place) -> Array | None:
        name, fn = site["name"], site["fn"]
        if not is_latent(site):
            if _is_factor(site):
                return None
            # Data may broadcast against its distribution, where there is no plate.
            site["fn"] = fn.expand(density.batch_shape(fn, jnp.shape(site["value"])))
            site["kwargs"]["sample_shape"] = ()
            drawn, data = sample(site, place), jnp.asarray(site["value"])
            return drawn.astype(data.dtype) if place.steps and fn.support.is_discrete else drawn
        if name not in draw:
            return sample(site, place)
        if not _fits(site, place, draw[name]):
            if name in indexed and not place.steps and _has_grown(site, draw[name]):
                return _extended(site, sample(site, place), draw[name])
            if name not in summed:
                warnings.warn(
                    f"On the new data the latent site {name!r} has another shape than its draws, "
                    "so it is drawn from its prior.",
                    stacklevel=1,
                )
            return sample(site, place)
        value = place.this_step(draw[name])
        if not (is_new and place.steps):
            return value
        # A longer series goes on from where the fitted one ends.
        known = jnp.all(jnp.stack(place.steps) < jnp.array(draw[name].shape[: len(place.steps)]))
        return jnp.where(known, value, sample(site, place).astype(value.dtype))

    sites = run(model, lambda site, place: (value := value_of(site, place), value))
    values = {name: notes_of(x) for name, x in sites.items() if name in fresh}
    if not is_new:
        return {name: values[name] for name in _observed(sites)}
    return values | {name: x["value"] for name, x in sites.items() if x["type"] == "deterministic"}


class Observations(NamedTuple):
    """A model on the data that it was fitted to, or on other data.

    Attributes:
        steps: those that sum out the labels of single observations, on this data.
        labels: such sites in the fit, whose draws say nothing of another observation.
        summed: all sites that the fit summed out.
        indexed: the sites whose elements keep their draws if other data give them more.
    """

    model: Model
    steps: tuple[Step, ...]
    labels: tuple[str, ...]
    summed: tuple[str, ...]
    is_new: bool = False
    indexed: tuple[str, ...] = ()

    def _without_labels(self, draw: Draw) -> Draw:
        return {name: x for name, x in draw.items() if name not in self.labels}

    def pointwise(self, draw: Draw) -> Draw:
        held = hold(Partial(_pointwise, self.model, self.steps, self.is_new))
        return held(self._without_labels(draw))

    def draw_predictive(self, key: Key, draw: Draw) -> Draw:
        held = hold(Partial(_predictive, self.model, self.summed, self.indexed, self.is_new))
        return held(key, self._without_labels(draw))
