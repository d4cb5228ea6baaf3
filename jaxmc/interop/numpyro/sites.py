"""Run a NumPyro model with values of our choosing at its latent sites, inside `scan` too."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.compiling import called_once
from jaxmc.backend.pytree import PyTree
from jaxmc.core.extras import require
from jaxmc.core.function import hold
from jaxmc.core.types import Key

# A model with its arguments bound.
Model: TypeAlias = Callable[[], object]

# A model, or the function of a `scan` or `cond` in it.
Body: TypeAlias = Callable[..., object]

# NumPyro's message about one `sample`, `deterministic`, `plate` or `scan` statement.
Site: TypeAlias = dict[str, Any]
Sites: TypeAlias = Mapping[str, Site]

# NumPyro's classes, which cannot be named without importing it.
Distribution: TypeAlias = Any
NumPyroSupport: TypeAlias = Any
Transform: TypeAlias = Any


# NumPyro keeps its handlers, and whether it validates, in variables that all threads share.
_lock = threading.RLock()


@contextlib.contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Whether NumPyro checks values, for this thread alone."""
    with _lock, numpyro().validation_enabled(enabled):
        yield


def numpyro() -> ModuleType:
    return require("numpyro", "numpyro")


@called_once
def _result_of(function: Callable[[], PyTree]) -> PyTree:
    return function()


def evaluated(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, without compiling each of its operations as an eager call would."""
    return _result_of(hold(function))


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_nested(site: Site) -> bool:
    """Whether a site of a finished run was inside a `scan` or a `cond`."""
    return site.get("_control_flow_done", False)


def unwrapped(fn: Distribution) -> Distribution:
    """The distribution without its plates, masks and `to_event`."""
    kinds = numpyro().distributions
    while isinstance(fn, kinds.ExpandedDistribution | kinds.MaskedDistribution | kinds.Independent):
        fn = fn.base_dist
    return fn


def unmasked(fn: Distribution) -> tuple[Distribution, Array | bool]:
    """The distribution without its plates and masks, and which members of the batch count."""
    kinds, mask = numpyro().distributions, True
    while isinstance(fn, kinds.ExpandedDistribution | kinds.MaskedDistribution):
        mask, fn = mask & getattr(fn, "_mask", True), fn.base_dist
    return fn, mask


class Place:
    """The control flow around the statement that is being run: for each `scan` the index of its
    present step, and for each `cond` None."""

    def __init__(self) -> None:
        self.levels: list[Array | None] = []

    @property
    def steps(self) -> tuple[Array, ...]:
        return tuple(level for level in self.levels if level is not None)

    @property
    def branched(self) -> bool:
        return any(level is None for level in self.levels)

    def this_step(self, values: Array) -> Array:
        return jnp.asarray(values)[self.steps] if self.steps else jnp.asarray(values)


# From a `sample` site to its value, or None to leave it, and to any arrays to note about it.
Visitor: TypeAlias = Callable[[Site, Place], tuple[Array | None, PyTree]]


def _is_scan(site: Site) -> bool:
    return site["fn"].__name__ == "scan_wrapper"


def within_control_flow(site: Site, handler: Callable[[Body], Body]) -> None:
    """Put the bodies of a `scan` or `cond` under a handler: NumPyro hides them from most."""
    bodies = (0,) if _is_scan(site) else (1, 2)
    site["args"] = tuple(handler(x) if i in bodies else x for i, x in enumerate(site["args"]))


def handled(process: Callable[[Site], None], body: Body) -> Body:
    """`body` under a NumPyro handler that calls `process` on every message."""
    handler = numpyro().primitives.Messenger()
    handler.fn, handler.process_message = body, process
    return handler


def _follow(place: Place, site: Site) -> None:
    """Keep `place` up to date in the bodies of control flow, however deep."""
    if site["type"] == "plate" and site["value"] is None:
        raise ValueError(
            f"The plate {site['name']!r} draws a subsample, so the model has no fixed log density. "
            "Remove its subsample_size."
        )
    if site["type"] != "control_flow":
        return

    def entered(body: Body, level: Array | None, *args: PyTree) -> object:
        place.levels.append(level)
        try:
            return handled(partial(_follow, place), body)(*args)
        finally:
            place.levels.pop()

    if not _is_scan(site):
        within_control_flow(site, lambda body: partial(entered, body, None))
        return
    body, carry, xs, length, reverse = site["args"]
    steps = jnp.arange(len(jax.tree.leaves(xs)[0]) if length is None else length)
    site["args"] = (
        lambda carry, pair: entered(body, pair[0], carry, pair[1]),
        *(carry, (steps, xs), length, reverse),
    )


def _visited(visit: Visitor, place: Place, site: Site) -> Array | None:
    if site["type"] != "sample" or is_nested(site):
        return None
    value, notes = visit(site, place)
    if value is not None or site["value"] is not None:
        # The one field in which a `scan` stacks arrays, and which no other handler changes.
        site["intermediates"] = {"notes": notes}
    return value


def _process(visit: Visitor, place: Place, site: Site) -> None:
    _follow(place, site)
    if site["type"] == "control_flow":
        site["kwargs"]["substitute_stack"].append(("substitute", partial(_visited, visit, place)))
    elif (value := _visited(visit, place, site)) is not None:
        site["value"] = value


def run(model: Model, visit: Visitor, key: Key | None = None) -> Sites:
    """The model's sites in order. `visit` sees a scanned site for one step, with that step's
    distribution; the result has all steps stacked. `key` draws whatever `visit` leaves."""
    handlers = numpyro().handlers
    visited = handled(partial(_process, visit, Place()), model)
    seeded = handlers.seed(visited, jax.random.key(0) if key is None else key)
    with validation(False):
        return handlers.trace(seeded).get_trace()


def notes_of(site: Site) -> PyTree:
    """What the visitor noted about a site whose value it chose, or that is observed."""
    return site["intermediates"]["notes"]


def given(position: Mapping[str, Array], site: Site, place: Place) -> Array | None:
    """The value in `position` of a latent site, and None for an observed one."""
    if not is_latent(site):
        return None
    if site["name"] not in position:
        raise ValueError(
            f"The model samples the site {site['name']!r}, but the position has only "
            f"{', '.join(map(repr, position))}."
        )
    return place.this_step(position[site["name"]])
