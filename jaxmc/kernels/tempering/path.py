"""The path of densities from the target to the reference, and the rungs on it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.pytree import Node, is_traced
from jaxmc.core.checks import check_count, check_fraction, check_values, describe, returned_scalar
from jaxmc.core.function import Function
from jaxmc.core.position import Position
from jaxmc.core.types import Numbers

DEFAULT_RUNGS = 16

# At this β the valley between two modes 50 deviations apart is 25²/2000 = 0.3 deep in log density.
DEFAULT_SMALLEST_BETA = 1e-3


class Terms(NamedTuple):
    """The two log densities at one position; `reference` is None on the path without one."""

    target: Array
    reference: Array | None

    @property
    def slope(self) -> Array:
        """The derivative of the tempered log density in β."""
        return self.target if self.reference is None else self.target - self.reference


class Tempered(Node):
    """The log density β·target + (1 − β)·reference of one rung, as a callable pytree.

    An exact conditional reads `beta`. `target` and `reference` are as the user gave them.
    """

    beta: Numbers
    _target: Function
    _reference: Function | None

    @property
    def target(self) -> Any:
        return self._target.wrapped

    @property
    def reference(self) -> Any:
        return None if self._reference is None else self._reference.wrapped

    def terms(self, position: Position) -> Terms:
        target = returned_scalar("logdensity", self._target(position))
        if self._reference is None:
            return Terms(target, None)
        return Terms(
            target, returned_scalar("reference", self._reference(position)).astype(target.dtype)
        )

    def combined(self, terms: Terms) -> Array:
        beta = jnp.asarray(self.beta, terms.target.dtype)
        if terms.reference is None:
            return beta * terms.target
        # A term with no weight is dropped, since 0 × −inf is NaN.
        target, reference = (
            jnp.where(beta > 0, terms.target, 0),
            jnp.where(beta < 1, terms.reference, 0),
        )
        # Outside the reference's support, a likelihood is often NaN and need not be asked.
        return jnp.where(reference == -jnp.inf, reference, beta * target + (1 - beta) * reference)

    def __call__(self, position: Position) -> Array:
        return self.combined(self.terms(position))


def _given_betas(betas: Numbers, has_reference: bool) -> Numbers:
    betas = check_values("betas", betas, "between 0 and 1", lambda b: (b >= 0) & (b <= 1))
    if betas.ndim != 1 or len(betas) < 2:
        raise ValueError(f"betas must be a list of at least two numbers, not {describe(betas)}.")
    if is_traced(betas):
        return jnp.where(betas[0] < betas[-1], betas[::-1], betas)
    if len(np.unique(betas)) < len(betas):
        raise ValueError(f"betas must not repeat a value, but they are {betas.tolist()}.")
    ordered = betas[::-1] if betas[0] < betas[-1] else betas
    if np.any(np.diff(ordered) > 0):
        raise ValueError(f"betas must be in order, up or down, but they are {betas.tolist()}.")
    if ordered[0] != 1:
        raise ValueError(f"betas must include 1, the target itself, but end at {ordered[0]}.")
    if ordered[-1] == 0 and not has_reference:
        raise ValueError(
            "betas includes 0, where the target has vanished and nothing is left to sample. "
            "Give a reference=, or end at a small positive beta."
        )
    return ordered.copy()


def first_betas(
    rungs: object, betas: Numbers, smallest_beta: Numbers, has_reference: bool
) -> Numbers:
    """The ladder before warmup, from 1 down: the user's, or geometric."""
    if betas is not None:
        betas = _given_betas(betas, has_reference)
        if smallest_beta is not None or rungs not in (None, len(betas)):
            raise ValueError("betas= sets the whole ladder, so drop rungs= and smallest_beta=.")
        return betas
    rungs = DEFAULT_RUNGS if rungs is None else check_count("rungs", rungs, 2, 4096)
    if has_reference:
        if smallest_beta is not None:
            raise ValueError("With a reference the ladder ends at 0, so drop smallest_beta=.")
        return np.append(np.geomspace(1, DEFAULT_SMALLEST_BETA, rungs)[:-1], 0.0)
    smallest = DEFAULT_SMALLEST_BETA if smallest_beta is None else smallest_beta
    return check_fraction("smallest_beta", smallest) ** np.linspace(0, 1, rungs)
