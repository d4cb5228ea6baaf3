"""Find a NumPyro model's latent sites and their supports, by tracing it without running it."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmc.backend.jaxprs import sources
from jaxmc.backend.pytree import PyTree, instance_of, is_traced
from jaxmc.constraints import Circular, Interval, full_turn
from jaxmc.core.function import hold
from jaxmc.core.types import Numbers, Position
from jaxmc.interop.numpyro.density import Notes, latent_values, total, with_notes
from jaxmc.interop.numpyro.sites import (
    Distribution,
    Model,
    NumPyroSupport,
    Place,
    Site,
    Sites,
    is_latent,
    is_nested,
    numpyro,
    run,
    unwrapped,
)
from jaxmc.interop.numpyro.supports import bijection, elementary, overstates_support, same_support

Ends = tuple[Numbers | None, Numbers | None]

_MATRICES = ("lower_cholesky", "positive_definite", "corr_cholesky", "corr_matrix")


def _ends(support: NumPyroSupport) -> Ends:
    """The first and last values of a discrete support, or None."""
    support = elementary(support)
    if support is numpyro().distributions.constraints.boolean:
        return 0, 1
    return getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)


def _refuse_immovable(site: Site) -> None:
    name, support = site["name"], elementary(site["fn"].support)
    kinds = numpyro().distributions
    if isinstance(unwrapped(site["fn"]), kinds.Delta):
        raise ValueError(
            f"The latent site {name!r} is a Delta, which no kernel can move. Make it a "
            "numpyro.deterministic."
        )
    if support is kinds.constraints.complex:
        raise ValueError(f"The latent site {name!r} is complex. Split it into two real sites.")
    if support.is_discrete and support.event_dim:
        raise ValueError(
            f"The latent site {name!r} is a vector of counts with a fixed total, which no "
            "automatic kernel moves. Observe it, or sum it out."
        )


def _check_arguments(fn: Distribution) -> None:
    """NumPyro's own check of what is constant, in a distribution and its parts. It would learn
    nothing of a traced matrix, and compile each step of that test by itself."""
    kinds = numpyro().distributions
    if not isinstance(fn, kinds.Distribution):
        return
    for part in jax.tree.leaves(vars(fn), is_leaf=instance_of(kinds.Distribution)):
        _check_arguments(part)
    for_matrices = [getattr(kinds.constraints, name) for name in _MATRICES]
    matrices = [name for name, each in fn.arg_constraints.items() if each in for_matrices]
    if not is_traced([vars(fn).get(name) for name in matrices]):
        fn.validate_args(strict=False)


def central_value(site: Site, free: Array) -> Array:
    """The image of `free`, which unlike a draw exists for an improper or a very diffuse prior.
    For a discrete site it is the mean, or the first value if there is none."""
    fn = site["fn"]
    shape = fn.shape(site["kwargs"]["sample_shape"])
    if not fn.support.is_discrete:
        transform = bijection(site)
        return transform(jnp.full(transform.inverse_shape(shape), free))
    low, high = _ends(fn.support)
    try:
        mean = jnp.asarray(fn.mean, float)
    except NotImplementedError:
        mean = jnp.asarray(jnp.nan)
    value = jnp.where(jnp.abs(mean) < 2**30, jnp.round(mean), 0) + free
    return jnp.broadcast_to(jnp.clip(value, low, high), shape).astype(int)


def _discrete_ends(sites: Sites) -> dict[str, Ends]:
    latent = {name: site for name, site in sites.items() if is_latent(site) and not is_nested(site)}
    supports = {name: site["fn"].support for name, site in latent.items()}
    return {name: _ends(support) for name, support in supports.items() if support.is_discrete}


def at_origin(model: Model) -> tuple[Position, dict[str, Ends], Array]:
    """The origin of the free coordinates, the discrete sites' ends there, and if it is valid."""

    def visit(site: Site, place: Place) -> tuple[Array | None, Notes]:
        value = central_value(site, jnp.zeros(())) if is_latent(site) else None
        return with_notes(site, place, value)

    sites = run(model, visit)
    return latent_values(sites), _discrete_ends(sites), jnp.isfinite(total(sites))


def depends_on_input(function: Callable[[Array], PyTree]) -> PyTree:
    """For each array that a function of one number returns, whether it may depend on that."""
    traced, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(0.0)
    return jax.tree.unflatten(
        jax.tree.structure(shapes), map(bool, sources(traced, [frozenset({0})]))
    )


class Survey(NamedTuple):
    """`names` are the latent sites, in the model's order. `fixed` has the supports that are
    constants. A discrete site has in `ends` those that are constants, and in `computed` whether
    each comes from the data alone, so that `at_origin` can tell it. `angles` go round a circle."""

    names: tuple[str, ...]
    fixed: dict[str, NumPyroSupport]
    ends: dict[str, Ends]
    computed: dict[str, tuple[bool, ...]]
    angles: dict[str, Circular]

    def integer_range(self, name: str, at_origin: dict[str, Ends]) -> Interval | None:
        """What holds at every position. The log density enforces the rest of the support."""
        known = zip(
            self.ends[name], self.computed[name], at_origin.get(name, (None, None)), strict=True
        )
        low, high = (value if end is None and computed else end for end, computed, value in known)
        low, high = (None if x is None or is_traced(x) else np.asarray(x) for x in (low, high))
        if low is not None and high is not None and np.any(low == high):
            high = np.where(low == high, high + 0.5, high)  # kernels want low < high
        return None if low is None and high is None else Interval(low=low, high=high)


def _agreed(ends: tuple[Numbers, ...]) -> Numbers | None:
    """The branches of a `cond` may each give a site another support."""
    if is_traced(ends) or not all(np.array_equal(end, ends[0]) for end in ends):
        return None
    return ends[0]


def survey(model: Model) -> Survey:
    seen: dict[str, list[NumPyroSupport]] = defaultdict(list)
    overstated: set[str] = set()
    names: list[str] = []

    def trace(model: Model, free: Array) -> dict[str, Ends]:
        def visit(site: Site, _: Place) -> tuple[Array | None, None]:
            _check_arguments(site["fn"])
            if not is_latent(site):
                return None, None
            _refuse_immovable(site)
            seen[site["name"]].append(site["fn"].support)
            if overstates_support(site["fn"]):
                overstated.add(site["name"])
            return central_value(site, free), None

        seen.clear()
        sites = run(model, visit)
        names[:] = [name for name, site in sites.items() if is_latent(site)]
        return _discrete_ends(sites)

    varies = depends_on_input(hold(Partial(trace, model)))
    if not names:
        raise ValueError("The model has no latent site: every numpyro.sample has an obs=.")
    for name in (name for name in names if name not in seen):
        raise ValueError(
            f"The site {name!r} is renamed outside its scan or cond, where NumPyro cannot give it "
            "a value. Move the scope inside the body."
        )
    found = Survey(tuple(names), {}, {}, {}, {})
    for name in names:
        supports = seen[name]
        if name not in overstated and all(same_support(supports[0], x) for x in supports):
            found.fixed[name] = supports[0]
            if not supports[0].is_discrete and (angle := full_turn(*_ends(supports[0]))):
                found.angles[name] = angle
        if supports[0].is_discrete:
            low, high = map(_agreed, zip(*map(_ends, supports), strict=True))
            found.ends[name] = low, high
            found.computed[name] = tuple(x is False for x in varies.get(name, (None, None)))
    return found
