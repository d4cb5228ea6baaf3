"""Two ladders joined at the target: one to a fixed reference, one to a normal fitted in warmup.

The fitted leg has a low barrier, so it soon settles the weights of the modes that are known. The
fixed leg goes on looking for others (Surjanovic, Syed, Bouchard-Côté and Campbell 2022).
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import Node, instance_of, is_float, named_leaves, select
from jaxmc.core.estimate import Estimate
from jaxmc.core.function import hold
from jaxmc.core.gaussian import Gaussian
from jaxmc.core.kernel import Events, Tree, with_position, without_position
from jaxmc.core.position import from_vector, to_vector
from jaxmc.core.tally import Visit
from jaxmc.core.tunables import Normal
from jaxmc.core.types import Key, Numbers, Position
from jaxmc.kernels.combinators import CycleState
from jaxmc.kernels.composite import Composite
from jaxmc.kernels.constrained import ConstrainedState
from jaxmc.kernels.tempering.kernel import Tempering
from jaxmc.kernels.tempering.path import Tempered, Terms
from jaxmc.kernels.tempering.report import LadderReport
from jaxmc.kernels.tempering.swaps import TemperingState, where_rows

# The two legs' log evidences disagree if they differ by this many errors, and by this much.
_MOST_ERRORS, _HARMLESS_GAP = 5, 0.1


class FittedReference(Node):
    """A normal log density of the position's numbers; the standard one until warmup fits it."""

    normal: Gaussian | None

    def like(self, x: Array) -> Gaussian:
        normal = self.normal or Gaussian.standard(jnp.zeros_like(x))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), normal)

    def __call__(self, position: Position) -> Array:
        x = to_vector(position)
        return self.like(x).logpdf(x)


class FittedLeg(Tempering):
    fitted: FittedReference

    def density(self, beta: Numbers = 1.0) -> Tempered:
        return Tempered(beta=beta, _target=self.target, _reference=hold(self.fitted))

    def prepare(self, position: Position) -> Position:
        position = super().prepare(position)
        for name, leaf in named_leaves(position).items():
            if not is_float(leaf):
                raise TypeError(
                    f"fitted_rungs= fits a normal distribution to the whole position, but {name} "
                    f"has type {leaf.dtype}. Sum the integers out, or drop fitted_rungs=."
                )
        return position

    def drawn(self, key: Key, like: Position) -> tuple[Position, Terms]:
        x = to_vector(like)
        noise = random.normal(key, x.shape, x.dtype)
        position = from_vector(self.fitted.like(x).coloured(noise), like)
        # A density need not test the constraints that the inner kernel keeps to.
        inside = _meets_constraints(self.wrapped().start(position))
        target = self.density().terms(select(inside, position, like)).target
        terms = Terms(
            jnp.where(inside, target, -jnp.inf), self.fitted(position).astype(target.dtype)
        )
        return position, terms

    def tunables(self, position: Position) -> Tree:
        normal = self.fitted.normal or Gaussian.standard(to_vector(position))
        return {**super().tunables(position), "normal": Normal(value=normal)}

    def signals(self, state: TemperingState) -> Tree:
        return {**super().signals(state), "normal": Visit(to_vector(_cold(state.rungs)))}

    def tuned(self, values: Tree) -> Self:
        return super().tuned(values).replace(fitted=FittedReference(normal=values["normal"]))

    def ladder(self, totals: Events) -> LadderReport:
        return dataclasses.replace(super().ladder(totals), argument="fitted_rungs")


def _meets_constraints(state: Node) -> Array:
    inside = jnp.asarray(True)
    for node in jax.tree.leaves(state, is_leaf=instance_of(ConstrainedState)):
        if isinstance(node, ConstrainedState):
            for flags in node.inside:
                inside &= jnp.all(flags)
    return inside


def _cold(rows: Position) -> Position:
    return jax.tree.map(lambda leaf: leaf[0], rows)


def _with_cold_rung(
    leg: Tempering, state: TemperingState, position: Position, logdensity: Array
) -> TemperingState:
    """`state` with its cold rung at `position`, where the target is known to be `logdensity`."""
    terms = leg.density().terms(position)._replace(target=logdensity)
    is_cold = np.arange(len(leg.betas)) == 0
    rungs, terms = where_rows(is_cold, (position, terms), (state.rungs, state.terms))
    return state.replace(position=position, rungs=rungs, terms=terms, logdensity=logdensity)


class TwoLegsState(CycleState):
    """`parts` has the two ladders. `rungs` and `logdensity` are those of the fixed one."""

    @property
    def rungs(self) -> Position:
        return self.parts["fixed"].rungs

    @property
    def logdensity(self) -> Array:
        return self.parts["fixed"].logdensity


class TwoLegs(Composite):
    """Each leg has a cold rung of its own. Their densities are equal, so their swap never fails."""

    parts: tuple[Tempering, FittedLeg]

    def _state(self, fixed: TemperingState, fitted: TemperingState) -> TwoLegsState:
        parts = dict(zip(self.names, map(without_position, (fixed, fitted)), strict=True))
        return TwoLegsState(position=fixed.position, parts=parts)

    def _legs(self, state: TwoLegsState) -> list[TemperingState]:
        return [with_position(state.parts[x], _cold(state.parts[x].rungs)) for x in self.names]

    def start(self, position: Position) -> TwoLegsState:
        return TwoLegsState(position=position, parts=self.start_parts(position))

    def refresh(self, state: TwoLegsState, position: Position) -> TwoLegsState:
        fixed, fitted = self._legs(state)
        return self._state(
            self.parts[0].refresh(fixed, position), self.parts[1].refresh(fitted, fitted.position)
        )

    def step(self, key: Key, state: TwoLegsState) -> TwoLegsState:
        fixed, fitted = self._legs(state)
        # Warmup may have moved the reference since these terms were cached.
        reference = jax.vmap(self.parts[1].fitted)(fitted.rungs).astype(fitted.logdensity.dtype)
        fitted = fitted.replace(terms=fitted.terms._replace(reference=reference))
        keys = random.split(key)
        legs = self.parts[0](keys[0], fixed), self.parts[1](keys[1], fitted)
        # The cold rungs swap when their legs' first pairs do not, so a replica keeps its direction.
        colds = [(leg.position, leg.logdensity) for leg in legs]
        colds = select(fixed.clock.time % 2 == 1, colds[::-1], colds)
        each = zip(self.parts, legs, colds, strict=True)
        return self._state(*(_with_cold_rung(kernel, leg, *cold) for kernel, leg, cold in each))

    def ladder(self, totals: Events) -> LadderReport:
        fixed, fitted = (
            leg.ladder(totals["parts"][x]) for x, leg in zip(self.names, self.parts, strict=True)
        )
        return dataclasses.replace(fixed, fitted=fitted)

    def log_evidence(self, totals: Events) -> Estimate:
        return self.parts[1].log_evidence(totals["parts"]["fitted"])

    def concerns(self, totals: Events) -> list[str]:
        """Each leg measures the evidence, and a mode whose weight is wrong biases them unalike."""
        try:
            fixed = self.parts[0].log_evidence(totals["parts"]["fixed"])
        except ValueError:  # it has no normalised reference
            return []
        fitted = self.log_evidence(totals)
        allowed = max(_MOST_ERRORS * np.hypot(fixed.error, fitted.error), _HARMLESS_GAP)
        if np.isnan(fixed.error) or not abs(fixed.value - fitted.value) > allowed:
            return []
        return [
            f"The log evidence is {fixed} by the fixed leg and {fitted} by the fitted one, so the "
            "weights of the modes have probably not settled. Take a longer warmup, and check that "
            "reference= integrates to 1."
        ]
