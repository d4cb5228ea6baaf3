"""What a result knows besides its draws: worked out from its kernel and model, or read back."""

import itertools
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.adaptation import rescue
from jaxmc.backend import precision
from jaxmc.backend.pytree import PyTree, is_traced, named_leaves, one_chain, rows
from jaxmc.core import tally, traits
from jaxmc.probes.constants import fixed_by
from jaxmc.probes.density import densities
from jaxmc.results import arviz, concerns, statistics
from jaxmc.results.model import Labels
from jaxmc.results.summary import Records, Streamed, constants
from jaxmc.results.summary.table import listed

if TYPE_CHECKING:
    from jaxmc.results.result import Result

# Summed sites are exact draws given the others, so a summary's checks lose nothing without them.
_MOST_SUMMED_SHOWN = 100


class Chains(NamedTuple):
    """What each chain carries from step to step.

    `memories` are the streaming recorders'. `failed` has, for each entry of the position, the
    first step at which it was NaN or infinite.
    """

    states: PyTree
    memories: tuple[PyTree, ...]
    failed: dict[str, jax.Array]


class Recording(Protocol):
    """What a result asks of the `record=` argument that made it."""

    @property
    def keeps_draws(self) -> bool: ...

    @property
    def keeps_position(self) -> bool: ...

    @property
    def keeps_statistics(self) -> bool: ...

    @property
    def is_built_in(self) -> bool: ...

    def finish(self, memories: tuple[PyTree, ...], count: int) -> PyTree: ...

    def streamed(
        self, memories: tuple[PyTree, ...], count: int, earlier: PyTree
    ) -> dict[str, Streamed]: ...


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

    def __init__(self, result: "Result") -> None:
        # A copy with no caches, since a cycle would keep the draws in memory after their result.
        self._result = result.replace()
        self._kernel, self._events = result._kernel, result.events
        self._states = result._chains.states
        vars(self).update(result._known or {})

    @cached_property
    def acceptance(self) -> Any:
        xp: Any = jnp if is_traced(self._result) else np
        leaf = jax.tree.leaves(self._states)[0]
        always = xp.ones(leaf.shape[: leaf.ndim - self._result._rank + 1])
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
        if (kept := self._result._statistics) is None:
            return {}
        with self._result._precision():
            return statistics.by_name(self._kernel, self._states, self._events, kept)

    @cached_property
    def recorded(self) -> Any:
        result = self._result
        if not result._chains.memories:
            raise ValueError(
                "This run had no streaming recorder. Its draws are in result.draws; to stream "
                "instead, pass record=jaxmc.Moments()."
            )
        return result._recording.finish(result._chains.memories, result._count)

    @cached_property
    def streamed(self) -> dict[str, Streamed]:
        result = self._result
        return result._recording.streamed(result._chains.memories, result._count, result._halfway)

    @cached_property
    def faults(self) -> list[str]:
        """Those that the chains' counts and states show."""
        result, position = self._result, self._states.position
        return [
            *concerns.non_finite(result._failed_in_warmup or {}, result._chains.failed),
            *concerns.from_events(
                self._kernel, self._events, result.steps, result._starts, position
            ),
        ]

    @cached_property
    def remarks(self) -> list[str]:
        model, notes = self._result._model, []
        if summed := list(model.summed_sites if model else ()):
            notes = [f"Summed out, and drawn back afterwards: {listed(summed)}."]
        if large := [name for name in summed if name in self.unsummarised]:
            notes[0] += f" For {listed(large)}, see result.draws."
        notes += rescue.in_words(self._result._restarted)
        return notes + concerns.remarks(self._kernel, self._events, self._result.steps)

    @cached_property
    def summed_sizes(self) -> dict[str, int]:
        """The size of each entry that is drawn back."""
        result = self._result
        if result._model is None or result._key is None:
            return {}
        with result._precision():
            draw = one_chain(one_chain(result._draws))
            shapes = jax.eval_shape(result._model.draw_summed, result._key, draw)
        return {name: x.size for name, x in shapes.items()}

    @cached_property
    def unsummarised(self) -> list[str]:
        return [name for name, size in self.summed_sizes.items() if size > _MOST_SUMMED_SHOWN]

    @cached_property
    def presence(self) -> PyTree:
        draws = self._result._draws
        is_known = self._result._recording.keeps_position and are_in_memory(draws)
        return traits.presence(self._kernel, draws) if is_known else None

    @cached_property
    def earlier(self) -> PyTree:
        """One draw of each chain from the middle of the warmup."""
        return self._result._halfway if self._result._recording.keeps_position else None

    @cached_property
    def labels(self) -> Labels:
        if (model := self._result._model) is None:
            return Labels()
        with self._result._precision():
            return Labels(model.dims, model.coords, model.observed_data, model.constant_data)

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
        result = self._result
        if self.untried is not None or result._starts is None:
            return [name for name in self.untried or () if name in constant]
        seen = [
            x for x in (self._states.position, result._starts, result._halfway) if x is not None
        ]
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

    def records(self, draws: PyTree) -> Records:
        """What a summary of these `draws` examines."""
        if not self._result._count:
            raise ValueError("There is nothing to summarise: the run kept no draws.")
        if not self.streamed and not jax.tree.leaves(draws):
            raise ValueError(
                "A summary needs draws or jaxmc.Moments(), and this run recorded neither."
            )
        checks = lambda: self.unmoved, self.untried_among
        kept = draws, self.earlier, self.presence, self.streamed
        return Records(*self._result.shape, *kept, *checks, self.advice)
