"""The supports of a NumPyro model's continuous sites, as jaxmc constraints."""

from collections.abc import Callable, Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.pytree import all_finite, is_traced, same_structure, static
from jaxmc.constraints import Constraint
from jaxmc.core.types import Position
from jaxmc.interop.numpyro.sites import (
    Distribution,
    Model,
    NumPyroSupport,
    Place,
    Site,
    Transform,
    given,
    notes_of,
    numpyro,
    run,
    unwrapped,
)
from jaxmc.kernels.space import JointConstraint

# NumPyro allows 1e-6, which a float32 sum of many terms misses by rounding alone.
_SIMPLEX_ROUNDING = 1e-4


def elementary(support: NumPyroSupport) -> NumPyroSupport:
    """The support without its `to_event`."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def is_real(support: NumPyroSupport) -> bool:
    return isinstance(elementary(support), type(numpyro().distributions.constraints.real))


def is_simplex(support: NumPyroSupport) -> bool:
    return isinstance(elementary(support), type(numpyro().distributions.constraints.simplex))


def same_support(first: NumPyroSupport, second: NumPyroSupport) -> bool:
    """Whether both are known to be one set, which traced ones are not."""
    pair = elementary(first), elementary(second)
    if is_traced(pair) or not same_structure(*pair):
        return False
    # In float32, since JAX may have narrowed one of them.
    leaves = ([np.float32(x) for x in jax.tree.leaves(each)] for each in pair)
    return all(map(np.array_equal, *leaves))


def inside(support: NumPyroSupport, value: Array) -> Array:
    """For each member of the batch, whether it is in the support."""
    if not is_simplex(support):
        return support(value)
    near = (value >= 0).all(axis=-1) & (jnp.abs(value.sum(axis=-1) - 1) < _SIMPLEX_ROUNDING)
    return near.all(axis=tuple(range(1 - support.event_dim, 0)))


def overstates_support(fn: Distribution) -> bool:
    """A `TransformedDistribution` declares its last transform's codomain, whatever it is given:
    a shifted exponential claims the whole line."""
    if type(fn := unwrapped(fn)) is not numpyro().distributions.TransformedDistribution:
        return False
    sets = [fn.base_dist.support, *(each.codomain for each in fn.transforms)]
    return not all(map(same_support, sets, [each.domain for each in fn.transforms]))


def bijection(site: Site) -> Transform:
    """The map from free numbers onto the site's support."""
    kinds, fn = numpyro().distributions, site["fn"]
    try:
        if not overstates_support(fn):
            return kinds.biject_to(fn.support)
        first = kinds.biject_to(unwrapped(fn).base_dist.support)
        return kinds.transforms.ComposeTransform([first, *unwrapped(fn).transforms])
    except NotImplementedError:
        raise ValueError(
            f"NumPyro has no map from free numbers onto the support of the site {site['name']!r}, "
            f"{elementary(fn.support)}. Reparameterise the site with numpyro.handlers.reparam."
        ) from None


class Support(Constraint):
    """A support that is the same wherever the chain is, with NumPyro's own map onto it."""

    support: NumPyroSupport
    words: str = static()

    def _transform(self) -> Transform:
        return numpyro().distributions.biject_to(self.support)

    def constrain(self, free: Array) -> tuple[Array, Array]:
        value = self._transform()(free)
        return value, jnp.sum(self._transform().log_abs_det_jacobian(free, value))

    def unconstrain(self, value: Array) -> Array:
        return self._transform().inv(value)

    def contains(self, value: Array) -> Array:
        return super().contains(value) & jnp.all(inside(self.support, value))

    def survives_rounding(self, value: Array) -> Array:
        return super().contains(value)

    @property
    def description(self) -> str:
        return self.words


def as_constraint(support: NumPyroSupport) -> Support:
    words = f"in its support, {type(elementary(support)).__name__.strip('_')}"
    return Support(support=support, words=words)


def constrain_sites(
    model: Model, held: Position, others: Position, free: Position
) -> tuple[Position, Array]:
    """Map each site of `free` as the model reaches it, when its support has become known."""

    def visit(site: Site, place: Place) -> tuple[Array | None, Array | None]:
        if site["name"] not in free:
            return given({**others, **held}, site, place), None
        transform, x = bijection(site), place.this_step(free[site["name"]])
        value = transform(x)
        log_jacobian = jnp.sum(transform.log_abs_det_jacobian(x, value))
        rounded_out = ~all_finite(transform.inv(jax.lax.stop_gradient(value)))
        return value, jnp.where(rounded_out, -jnp.inf, log_jacobian)

    sites = run(model, visit)
    log_jacobian = jnp.stack([notes_of(sites[name]).sum() for name in free]).sum()
    return {name: sites[name]["value"].astype(free[name].dtype) for name in free}, log_jacobian


def unconstrain_sites(
    model: Model, held: Position, others: Position, natural: Position
) -> Position:
    def visit(site: Site, place: Place) -> tuple[Array | None, Array | None]:
        value = given({**others, **held, **natural}, site, place)
        if site["name"] not in natural:
            return value, None
        return value, bijection(site).inv(value)

    sites = run(model, visit)
    return {name: notes_of(sites[name]).astype(natural[name].dtype) for name in natural}


class VaryingSupports(JointConstraint):
    """The supports that only a run of the model can tell, since they read other values.

    `forward` and `inverse` are `constrain_sites` and `unconstrain_sites`, with the model bound,
    and values for any sites that are summed out.
    """

    forward: Callable[[Position, Position], tuple[Position, Array]]
    inverse: Callable[[Position, Position], Position]
    others: Mapping[str, Array] | None = None

    description = "in the support that the model gives it"  # type: ignore[assignment]

    def given(self, others: Position) -> Self:
        return self.replace(others=others)

    def constrain(self, free: Position) -> tuple[Position, Array]:
        return self.forward(self.others, free)

    def unconstrain(self, value: Position) -> Position:
        return self.inverse(self.others, value)

    def contains(self, value: Position) -> Array:
        return all_finite(self.unconstrain(value))

    def survives_rounding(self, value: Position) -> bool:
        return True  # or else `forward` gave a log Jacobian of −inf
