"""Non-reversible parallel tempering (Syed, Bouchard-Côté, Deligiannidis and Doucet 2022)."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import PyTree, static
from jaxmc.core import tally, traits
from jaxmc.core.accept import Decision, MetropolisState
from jaxmc.core.clock import Clock, advance_clocks
from jaxmc.core.estimate import Estimate
from jaxmc.core.function import Function
from jaxmc.core.kernel import Events, Kernel, Tree, without_position
from jaxmc.core.loops import branch
from jaxmc.core.position import Position, conform
from jaxmc.core.traits import Traits
from jaxmc.core.tunables import Ladder, Mean
from jaxmc.core.types import KernelState, Key, Numbers
from jaxmc.kernels.composite import (
    Builder,
    caches_density,
    refresh_with_known,
    restarts_at,
)
from jaxmc.kernels.tempering import report
from jaxmc.kernels.tempering.path import Tempered, Terms
from jaxmc.kernels.tempering.swaps import (
    WAITING,
    TemperingState,
    after_swaps,
    log_stones,
    where_rows,
)


class Tempering(Builder):
    target: Function
    reference: Function | None
    draw_reference: Function | None
    betas: Numbers
    update_probability: Numbers  # None for even-odd swaps
    respace: bool = static()
    normalised: bool = static()

    def density(self, beta: Numbers = 1.0) -> Tempered:
        return Tempered(beta=beta, _target=self.target, _reference=self.reference)

    def wrapped(self) -> Kernel:
        return self.build(self.density())

    def _each_rung(self, function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
        """Map `function(kernel, density, *row)` over the rungs."""

        def on_rung(beta: Array, settings: Tree | None, *row: PyTree) -> PyTree:
            density = self.density(beta)
            return function(self.build(density, settings), density, *row)

        return jax.vmap(on_rung)(jnp.asarray(self.betas), self.settings, *rows)

    def prepare(self, position: Position) -> Position:
        return self.wrapped().prepare(position)

    def validate(self, positions: Position) -> None:
        self.wrapped().validate(positions)

    def start(self, position: Position) -> TemperingState:
        count = len(self.betas)
        terms = self.density().terms(position)
        rungs, rows = jax.tree.map(lambda x: jax.lax.broadcast(x, (count,)), (position, terms))

        def start_rung(kernel: Kernel, density: Tempered) -> KernelState:
            return without_position(kernel.start(position))

        return TemperingState(
            position=position,
            rungs=rungs,
            terms=rows,
            logdensity=terms.target,
            inner=self._each_rung(start_rung),
            updated=jnp.zeros((), bool),
            tried=jnp.zeros(count - 1, bool),
            swap=Decision.none(terms.target.dtype, (count - 1,)),
            progress=jnp.full(count, WAITING),
            round_trip=jnp.zeros((), bool),
            clock=Clock.start(),
        )

    def refresh(self, state: TemperingState, position: Position) -> TemperingState:
        rungs = where_rows(np.arange(len(self.betas)) == 0, position, state.rungs)
        terms = jax.vmap(self.density().terms)(rungs)
        return state.replace(
            position=position, rungs=rungs, terms=terms, logdensity=terms.target[0]
        )

    def _update_rungs(self, key: Key, state: TemperingState) -> TemperingState:
        def update(
            kernel: Kernel,
            density: Tempered,
            key: Key,
            position: Position,
            terms: Terms,
            inner: KernelState,
        ) -> PyTree:
            inner = refresh_with_known(kernel, inner, position, density, density.combined(terms))
            carries_terms = isinstance(inner, MetropolisState) and caches_density(kernel, density)
            moved = kernel(key, inner.replace(terms=terms) if carries_terms else inner)
            kept_fresh = (
                carries_terms and moved.terms is not None and moved.terms.target is not terms.target
            )
            terms = moved.terms if kept_fresh else density.terms(moved.position)
            return (
                moved.position,
                terms,
                without_position(moved.replace(terms=None) if carries_terms else moved),
            )

        count = len(self.betas)
        keys = random.split(key, count)
        rungs, terms, inner = self._each_rung(update, keys, state.rungs, state.terms, state.inner)
        if (drawn := self.drawn(random.fold_in(key, 0), state.position)) is not None:
            rungs, terms = where_rows(jnp.asarray(self.betas) == 0, drawn, (rungs, terms))
        return state.replace(rungs=rungs, terms=terms, inner=inner)

    def drawn(self, key: Key, like: Position) -> tuple[Position, Terms] | None:
        """A draw from the reference with its terms, if one can be had."""
        if self.draw_reference is None:
            return None
        position = conform("draw_reference", self.draw_reference(key), like, None)
        return position, self.density().terms(position)

    def _gaps(self, state: TemperingState) -> Array:
        betas = jnp.asarray(self.betas, state.logdensity.dtype)
        return betas[:-1] - betas[1:]

    def step(self, key: Key, state: TemperingState) -> TemperingState:
        pairs = np.arange(len(self.betas) - 1, dtype=np.uint32)
        if self.update_probability is None:
            updated, tried = jnp.asarray(True), pairs % 2 == state.clock.time % 2
            state = self._update_rungs(key, state)
        else:
            updated = random.bernoulli(key, self.update_probability)
            pair = random.randint(random.fold_in(key, 1), (), 0, len(pairs), np.uint32)
            tried = ~updated & (pairs == pair)
            moves = [lambda state: state, lambda state: self._update_rungs(key, state)]
            inner = advance_clocks(
                (moved := branch(updated.astype(np.int32), moves, state, key)).inner, state.inner
            )
            state = moved.replace(inner=inner)

        state = after_swaps(key, state, self._gaps(state), tried)
        return state.replace(updated=updated, clock=state.clock.tick())

    def events(self, state: TemperingState) -> Events:
        cold = self.wrapped().events(jax.tree.map(lambda rows: rows[0], state.inner))
        events = {
            "parts": {"cold": tally.only_if(state.updated, cold)},
            "steps": 1,
            "swaps_tried": state.tried,
            "swaps": state.swap.accepted,
            "round_trips": state.round_trip,
        }
        if state.terms.reference is not None:
            events["stones"] = tally.LogSum.of(log_stones(self._gaps(state), state.terms))
            events["uncovered"] = state.terms.reference[0] == -jnp.inf
        return events

    def tunables(self, position: Position) -> Tree:
        tunables = {"rungs": self._each_rung(lambda kernel, density: kernel.tunables(position))}
        if self.respace and len(self.betas) > 2:
            tunables["betas"] = Ladder(value=jnp.asarray(self.betas, float))
        return tunables

    def signals(self, state: TemperingState) -> Tree:
        rungs = self._each_rung(lambda kernel, density, inner: kernel.signals(inner), state.inner)
        signals = {"rungs": tally.only_if(state.updated, rungs)}
        if self.respace and len(self.betas) > 2:
            # Every pair's swap probability is known, tried or not. No spacing helps a replica
            # outside the target's support, so such a pair is left out.
            counts = state.swap.log_ratio > -jnp.inf
            signals["betas"] = Mean(jnp.where(counts, 1 - state.swap.probability, 0), counts)
        return signals

    def tuned(self, values: Tree) -> Self:
        return self.replace(settings=values["rungs"], betas=values.get("betas", self.betas))

    def traits(self) -> Traits:
        cold = self.wrapped()
        return Traits(
            parts={"cold": cold},
            moved_by=(cold,) if self.draw_reference is None else (),
            memoryless=False,
            remarks=self.remarks,
            restarts=self._hottest_rung if traits.offers_restarts(cold) else None,
        )

    def _hottest_rung(self, states: TemperingState) -> tuple[PyTree, ...]:
        """A ladder is judged for a restart by its hottest rung, under that rung's density.

        The cold rung is meant to visit low modes. A stranded replica, by contrast, is swapped up
        to the hot end and stays there, far below the hot ends of the other ladders.
        """
        hottest = self.build(self.density(self.betas[-1]))
        positions = jax.tree.map(lambda rungs: rungs[:, -1], states.rungs)
        return *restarts_at(hottest, positions), traits.Judged(hottest, positions)

    def ladder(self, totals: Events) -> report.LadderReport:
        return report.ladder_report(np.asarray(self.betas), totals)

    def log_evidence(self, totals: Events) -> Estimate:
        report.require_evidence(np.asarray(self.betas), "stones" in totals, self.normalised, totals)
        return report.stepping_stones(totals)

    def remarks(self, totals: Events) -> list[str]:
        ladder = self.ladder(totals)
        return [f"Ladder: barrier {ladder.barrier:.2f}, {ladder.round_trips:,} round trips."]

    def concerns(self, totals: Events) -> list[str]:
        return self.ladder(totals).warnings
