"""What a result knows besides its draws: worked out from its kernel and model, or read back."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc import random
from jaxmc.adaptation import rescue
from jaxmc.backend import precision
from jaxmc.backend.compiling import called_once
from jaxmc.backend.pytree import PyTree, is_traced, named_leaves, one_chain, rows
from jaxmc.core import tally, traits
from jaxmc.core.types import Key
from jaxmc.probes.constants import fixed_by
from jaxmc.probes.density import densities
from jaxmc.results import arviz, concerns, statistics
from jaxmc.results.deferred import DeferredDraws
from jaxmc.results.model import Draw, Labels, Model
from jaxmc.results.run import Run
from jaxmc.results.summary import Records, Streamed, constants
from jaxmc.results.summary.table import listed

# Summed and generated sites are exact draws given the others, so a summary's checks lose
# nothing without them.
_MOST_SUMMED_SHOWN = 100


def _own_stream(key: Key) -> Key:
    """Apart from what a prediction draws with the same key."""
    return random.split(key, 1)[0]


def _some_drawn_back(model: Model, names: Sequence[str], key: Key, draw: Draw) -> Draw:
    return {name: x for name, x in model.draw_summed(key, draw).items() if name in names}


def _one_derived(model: Model, name: str, draw: Draw) -> jax.Array:
    return model.derived(draw)[name]


def are_in_memory(draws: PyTree) -> bool:
    return all(isinstance(x, jax.Array | np.ndarray) for x in jax.tree.leaves(draws))


class Info:
    """Each attribute is plain data that a file can hold. It is worked out when first read, unless
    the result came with it, as one that was loaded does.

    Attributes:
        advice: for independent runs of particles, how to get better ones.
        reports: what `ladder()`, `log_evidence()` and `models()` return, if that is stored.
        untried: if it is stored, what `untried_among` found of the scalars that are constant.
    """

    advice: str | None = None
    reports: Mapping[str, Any] = {}
    untried: list[str] | None = None

    def __init__(self, run: Run) -> None:
        # A copy with no caches, since a cycle would keep the draws in memory after their result.
        self.run = run.replace()
        self._kernel, self._events = run._kernel, run.events
        self._states = run._chains.states
        vars(self).update(run._known or {})

    def _with_drawn_back(self, names: Collection[str]) -> PyTree:
        if not names:
            return self.run._draws
        run = self.run
        assert run._model is not None
        run._require_one_run("draws")
        function = partial(_some_drawn_back, run._model, tuple(sorted(names)))
        return run._draws | run._for_each(function, run._draws, called_once(_own_stream)(run._key))

    @cached_property
    def draws(self) -> PyTree:
        """With any summed or generated sites, which may take far more memory than the others."""
        if self.run._key is not None:
            self.run._require_one_run("draws")
        if self.summed_sizes and not self.unsummarised:
            return self.draws_for_summary
        return self._with_drawn_back(self.summed_sizes)

    @cached_property
    def deferred(self) -> Sequence[str]:
        return self.run._deferred

    @cached_property
    def kept(self) -> Sequence[str] | None:
        return self.run._kept

    @property
    def dropped(self) -> list[str]:
        """The model's parameters that were not kept."""
        model = self.run._model if self.kept is not None else None
        return (
            [x for x in (*model.example, *model.summed_sites) if x not in self.run._draws]
            if model
            else []
        )

    @cached_property
    def parameters(self) -> Sequence[str]:
        """The entries that a summary leads with."""
        return [] if self.run._model is None else list(self.run._model.example)

    @cached_property
    def _derived(self) -> dict[str, np.ndarray]:
        return {}

    def _computed(self, name: str) -> np.ndarray:
        if name not in self._derived:
            assert self.run._model is not None
            function = partial(_one_derived, self.run._model, name)
            self._derived[name] = self.run._for_each(function, self.run._draws)
        return self._derived[name]

    def with_deferred(self, draws: PyTree) -> PyTree:
        """The `draws` with the entries that are computed when they are first read."""
        names = [x for x in self.deferred if x not in draws] if self.run._model else ()
        return DeferredDraws(draws, names, self._computed) if names and self.run._count else draws

    @cached_property
    def draws_for_summary(self) -> PyTree:
        return self._with_drawn_back(self.summed_sizes.keys() - self.unsummarised)

    @cached_property
    def hidden(self) -> Sequence[str]:
        return self.run._model.hidden_sites if self.run._model else ()

    def visible(self, draws: PyTree, *others: str) -> PyTree:
        left_out = {*self.hidden, *others}
        return {name: x for name, x in draws.items() if name not in left_out} if left_out else draws

    @cached_property
    def acceptance(self) -> Any:
        xp: Any = jnp if is_traced(self.run) else np
        leaf = jax.tree.leaves(self._states)[0]
        always = xp.ones(leaf.shape[: leaf.ndim - self.run._rank + 1])
        rates = {}
        for path, (accepted, proposed) in concerns.proposals(self._kernel, self._events).items():
            if proposed is None:
                rates[path] = always
            else:
                rates[path] = xp.where(proposed > 0, accepted / xp.maximum(proposed, 1), xp.nan)
        return rates[""] if set(rates) == {""} else rates

    @cached_property
    def pooled_acceptance(self) -> dict[str, float]:
        return concerns.pooled_acceptance(self._kernel, self._events)

    @cached_property
    def totals(self) -> arviz.Variables:
        return arviz.totals(self._kernel, self._events, self.acceptance)

    @cached_property
    def sample_stats(self) -> dict[str, np.ndarray]:
        if (kept := self.run._statistics) is None:
            return {}
        with self.run._precision():
            return statistics.by_name(self._kernel, self._states, self._events, kept)

    @cached_property
    def recorded(self) -> Any:
        run = self.run
        if not run._chains.memories:
            raise ValueError(
                "This run had no streaming recorder. Its draws are in result.draws; to stream "
                "instead, pass record=jaxmc.Moments()."
            )
        return run._recording.finish(run._chains.memories, run._count)

    @cached_property
    def streamed(self) -> dict[str, Streamed]:
        run = self.run
        return run._recording.streamed(run._chains.memories, run._count, run._halfway)

    @cached_property
    def faults(self) -> list[str]:
        """Those that the chains' counts and states show."""
        run, position = self.run, self._states.position
        return [
            *concerns.non_finite(run._failed_in_warmup or {}, run._chains.failed),
            *concerns.from_events(self._kernel, self._events, run.steps, run._starts, position),
        ]

    @cached_property
    def remarks(self) -> list[str]:
        model, notes = self.run._model, []
        if summed := list(model.summed_sites if model else ()):
            notes = [f"Summed out, and drawn back afterwards: {listed(summed)}."]
        if large := [name for name in summed if name in self.unsummarised]:
            notes[0] += f" For {listed(large)}, see result.draws."
        large = [x for x in (model.generated_sites if model else ()) if x in self.unsummarised]
        if large := [*large, *self.deferred]:
            notes.append(f"Too large for this table, and in result.draws: {listed(large)}.")
        notes += rescue.in_words(self.run._restarted)
        return notes + concerns.remarks(self._kernel, self._events, self.run.steps)

    @cached_property
    def summed_sizes(self) -> dict[str, int]:
        """The size of each entry that is drawn back."""
        run = self.run
        if run._model is None or run._key is None:
            return {}
        with run._precision():
            draw = one_chain(one_chain(run._draws))
            shapes = jax.eval_shape(run._model.draw_summed, run._key, draw)
        return {name: x.size for name, x in shapes.items()}

    @cached_property
    def unsummarised(self) -> list[str]:
        return [name for name, size in self.summed_sizes.items() if size > _MOST_SUMMED_SHOWN]

    @cached_property
    def presence(self) -> PyTree:
        draws = self.run._draws
        is_known = self.run._recording.keeps_position and are_in_memory(draws)
        return traits.presence(self._kernel, draws) if is_known else None

    @cached_property
    def earlier(self) -> PyTree:
        """One draw of each chain from the middle of the warmup."""
        return self.run._halfway if self.run._recording.keeps_position else None

    @cached_property
    def labels(self) -> Labels:
        if (model := self.run._model) is None:
            return Labels()
        with self.run._precision():
            data = model.observed_data, model.constant_data
            return Labels(model.dims, model.coords, *data, model.log_likelihood_sites)

    @cached_property
    def unmoved(self) -> dict[str, float]:
        position, updated = self._states.position, traits.updated_entries(self._kernel)
        idle = {}
        if updated is not None and isinstance(position, Mapping):
            idle = named_leaves({name: position[name] for name in position if name not in updated})
        return constants.unmoved(position, list(idle))

    def untried_among(self, constant: Collection[str]) -> list[str]:
        """Those of the `constant` scalars that are integers which no chain ever had at another
        value, and which the model is not shown to fix."""
        run = self.run
        if self.untried is not None or run._starts is None:
            return [name for name in self.untried or () if name in constant]
        seen = [x for x in (self._states.position, run._starts, run._halfway) if x is not None]
        flags, names = constants.untried(seen, constant)
        fixed = np.zeros(len(names), bool)
        for density, _ in densities(self._kernel) if names else ():
            fixed |= fixed_by(density.logdensity, precision.widened(rows(seen[0], 0)), flags)
        return list(itertools.compress(names, ~fixed))

    def report(self, method: str, source: str = "") -> Any:
        """Ask the first kernel that has this method for its report on its own events."""
        if method in self.reports:
            return self.reports[method]
        for _, part, events in traits.walk(self._kernel, tally.widened(self._events)):
            if hasattr(traits.unwrapped(part), method):
                return getattr(traits.unwrapped(part), method)(events)
        raise ValueError(f"{method}() needs a run of {source}, and this result has none.")

    def records(self) -> Records:
        """What a summary examines."""
        if not self.run._count:
            raise ValueError("There is nothing to summarise: the run kept no draws.")
        draws = self.visible(self.draws_for_summary, *self.unsummarised, *self.deferred)
        if not self.streamed and not jax.tree.leaves(draws):
            raise ValueError(
                "A summary needs draws or jaxmc.Moments(), and this run recorded neither."
            )
        checks = lambda: self.unmoved, self.untried_among
        kept = draws, self.earlier, self.presence, self.streamed
        return Records(*self.run.shape, *kept, *checks, self.advice, self.parameters)
