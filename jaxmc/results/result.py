"""What `run` and `sample` return."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmc.adaptation import rescue
from jaxmc.backend.pytree import Node, PyTree, is_traced, named_leaves, size_of, static
from jaxmc.core import tally, traits
from jaxmc.core.estimate import Estimate
from jaxmc.core.kernel import Events, Kernel
from jaxmc.core.plain import outer_kernel, outer_state
from jaxmc.core.types import Key
from jaxmc.results import arviz, concerns, html
from jaxmc.results.model import Model
from jaxmc.results.summary import Records, Streamed, Summary, constants, summarise

# Showing a result computes its summary only up to this size, which takes a few seconds.
_MOST_SCALARS_SHOWN, _MOST_BYTES_SHOWN = 2000, 2**26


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

    def finish(self, memories: tuple[PyTree, ...], count: int) -> PyTree: ...

    def streamed(
        self, memories: tuple[PyTree, ...], count: int, earlier: PyTree
    ) -> dict[str, Streamed]: ...


class Result(Node):
    """The outcome of a run. It is a pytree, so `jax.jit` and `jax.vmap` can return it.

    Attributes:
        events: each chain's counts over the run, such as `accepted`, `invalid` and `diverged`;
            those of a combinator's parts are under `events["parts"][name]`.
        tuning: from `sample`, the `values` and `signals` of each warmup step.
        steps: how many steps each chain took.
        stopped_by: what ended the run: `"steps"` if it took all that were asked for, `"ess"` or
            `"mcse"` if it met that target, `"seconds"`, or `"interrupt"` for Ctrl-C.
    """

    events: Events
    tuning: PyTree = None
    steps: int = static()
    stopped_by: str = static(default="steps")
    _kernel: Kernel
    _recording: Recording
    _chains: Chains
    _draws: PyTree
    _starts: PyTree = None  # the positions before the warmup
    _halfway: PyTree = None  # the positions in the middle of the warmup
    _failed_in_warmup: dict[str, jax.Array] | None = None
    _restarted: jax.Array | None = None  # which chains warmup restarted
    _notes: tuple[str, ...] = static(default=())  # lines for the summary
    _warnings: tuple[str, ...] = static(default=())  # each makes the run untrusted
    _model: Model | None = static(default=None)
    _count: int = static()
    _rank: int = static()

    @staticmethod
    def _of(
        kernel: Kernel,
        recording: Recording,
        chains: Chains,
        events: Events,
        draws: PyTree,
        steps: int,
        count: int,
    ) -> "Result":
        return Result(
            events=events,
            steps=steps,
            _kernel=kernel,
            _recording=recording,
            _chains=chains,
            _draws=draws,
            _count=count,
            _rank=jax.tree.leaves(chains.states)[0].ndim,
        )

    def _with_model(self, model: Model | None, key: Key) -> "Result":
        """With the model whose `record` made the draws, or None for a plain density.

        `key` draws back any sites that the model summed out. It may be the run's own.
        """
        return self.replace(_model=model)

    @property
    def draws(self) -> PyTree:
        """What `record` returned at each kept step, with leading axes `(chains, draws)`."""
        if not self._recording.keeps_draws:
            raise ValueError(
                "This run kept no draws: record= held only streaming recorders, whose results are "
                "in result.recorded. To keep draws too, add a function of the state, as in "
                "record=(lambda state: state.position, jaxmc.Moments())."
            )
        return self._draws

    @cached_property
    def recorded(self) -> Any:
        """What the streaming recorders found, nested as they were in `record`."""
        if not self._chains.memories:
            raise ValueError(
                "This run had no streaming recorder. Its draws are in result.draws; to stream "
                "instead, pass record=jaxmc.Moments()."
            )
        self._require_one_run("recorded")
        return self._recording.finish(self._chains.memories, self._count)

    @property
    def state(self) -> PyTree:
        """Every chain's final state, from which `run` continues."""
        return outer_state(self._kernel, self._chains.states)

    @property
    def kernel(self) -> Any:
        """The kernel that made the draws: tuned, if there was a warmup."""
        return outer_kernel(self._kernel)

    @property
    def acceptance(self) -> Any:
        """Each chain's acceptance rate: an array, or for a combinator a dict of them by part.

        A kernel that never rejects, such as an exact Gibbs draw, has the rate 1.
        """
        xp: Any = jnp if is_traced(self) else np
        leaf = jax.tree.leaves(self._chains.states)[0]
        always = xp.ones(leaf.shape[: leaf.ndim - self._rank + 1])
        rates = {}
        for path, (accepted, proposed) in concerns.proposals(self._kernel, self.events).items():
            if proposed is None:
                rates[path] = always
            else:
                rates[path] = xp.where(proposed > 0, accepted / xp.maximum(proposed, 1), xp.nan)
        return rates[""] if set(rates) == {""} else rates

    def summary(self, *, exact: bool = False) -> Summary:
        """Estimates, their errors, and in plain words any reason to distrust them.

        It covers the kept draws and whatever `Moments` watched. In a large run ESS and R-hat are
        estimated from a sample of the chains, unless `exact` is true.
        """
        self._require_one_run("summary()")
        if exact not in self._summaries:
            acceptance = concerns.pooled_acceptance(self._kernel, self.events)
            remarks = [*self._notes, *rescue.in_words(self._restarted)]
            remarks += concerns.remarks(self._kernel, self.events, self.steps)
            self._summaries[exact] = summarise(
                self._records(), acceptance, self._concerns(), remarks=remarks, exact=exact
            )
        return self._summaries[exact]

    @cached_property
    def _summaries(self) -> dict[bool, Summary]:
        return {}

    def __getstate__(self) -> dict[str, object]:
        # What a user's recorder returned need not pickle, and can be computed again.
        return {name: value for name, value in vars(self).items() if name != "recorded"}

    def _records(self) -> Records:
        if not self._count:
            raise ValueError("There is nothing to summarise: the run kept no draws.")
        streamed = self._recording.streamed(self._chains.memories, self._count, self._halfway)
        draws = jax.tree.leaves(self._draws)
        if not streamed and not draws:
            raise ValueError(
                "A summary needs draws or jaxmc.Moments(), and this run recorded neither."
            )
        records = Records(
            self._chain_count, self._count, self._draws, streamed=streamed, unmoved=self._unmoved
        )
        if not self._recording.keeps_position:
            return records
        in_memory = isinstance(draws[0], jax.Array | np.ndarray)
        presence = traits.presence(self._kernel, self._draws) if in_memory else None
        return records._replace(earlier=self._halfway, presence=presence)

    def _unmoved(self) -> dict[str, float]:
        position, updated = self._chains.states.position, traits.updated_entries(self._kernel)
        idle = {}
        if updated is not None and isinstance(position, Mapping):
            idle = named_leaves({name: position[name] for name in position if name not in updated})
        return constants.unmoved(position, list(idle))

    def to_arviz(
        self,
        *,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, ArrayLike] | None = None,
        stats: Sequence[str] = (),
    ) -> Any:
        """The draws for ArviZ: an `InferenceData` under 0.x, an `xarray.DataTree` under 1.x.

        Args:
            dims: for some entries, the names of their own axes.
            coords: for some of those names, the labels along the axis.
            stats: recorded entries that belong in `sample_stats`, such as `("lp", "diverging")`.
                Each chain's acceptance rate and event counts are there in any case.
        """
        self._require_one_run("to_arviz()")
        draws = jax.tree.map(np.asarray, self.draws)
        presence = traits.presence(self._kernel, draws) if self._recording.keeps_position else None
        totals = arviz.totals(self._kernel, self.events, self.acceptance)
        return arviz.to_arviz(
            arviz.posterior(draws, presence, dims or {}), totals, coords or {}, stats
        )

    def ladder(self) -> Any:
        """For `tempering`: the betas, swap rates, communication barrier and round trips."""
        return self._report("ladder", "jaxmc.tempering")

    def log_evidence(self) -> Estimate:
        """For `tempering` with a normalised reference: log ∫ exp(logdensity), with its error."""
        return self._report("log_evidence", "jaxmc.tempering with reference=")

    def models(self) -> Any:
        """For `reversible_jump`: posterior model probabilities and Bayes factors, with errors."""
        return self._report("models", "jaxmc.reversible_jump")

    def _report(self, method: str, source: str) -> Any:
        """Ask the first kernel that has this method for its report on its own events."""
        self._require_one_run(f"{method}()")
        for _, part, events in traits.walk(self._kernel, tally.widened(self.events)):
            if hasattr(traits.unwrapped(part), method):
                return getattr(traits.unwrapped(part), method)(events)
        raise ValueError(f"{method}() needs a run of {source}, and this kernel has none.")

    def _concerns(self) -> list[str]:
        """What is known to be wrong without looking at the draws."""
        return [
            *concerns.non_finite(self._failed_in_warmup or {}, self._chains.failed),
            *concerns.rounding(self._chains.states),
            *concerns.from_events(
                self._kernel, self.events, self.steps, self._starts, self._chains.states.position
            ),
            *self._warnings,
        ]

    def _require_one_run(self, method: str) -> None:
        if is_traced(self):
            raise TypeError(f"{method} runs on the host. Return the result, then ask for it.")
        if jax.tree.leaves(self._chains.states)[0].ndim != self._rank:
            raise ValueError(
                f"This result holds several runs, from jax.vmap, and {method} needs one. "
                "Pick it with jax.tree.map(lambda x: x[i], result)."
            )

    @property
    def _chain_count(self) -> int:
        return jax.tree.leaves(self._chains.states)[0].shape[-self._rank]

    def __repr__(self) -> str:
        early = "" if self.stopped_by == "steps" else f", stopped_by={self.stopped_by!r}"
        return f"Result(chains={self._chain_count}, steps={self.steps}, draws={self._count}{early})"

    def _is_quick_to_summarise(self) -> bool:
        if size_of((self._draws, self._chains.memories)) > _MOST_BYTES_SHOWN:
            return False
        streamed = [entry.batches.means for entry in (self._records().streamed or {}).values()]
        entries = [*jax.tree.leaves(self._draws), *streamed]
        return sum(math.prod(x.shape[2:]) for x in entries) <= _MOST_SCALARS_SHOWN

    def _repr_html_(self) -> str:
        draws = named_leaves(self._draws)
        try:
            self._require_one_run("summary()")
            if self._summaries or self._is_quick_to_summarise():
                return self.summary(exact=True in self._summaries)._repr_html_()
            reason = "This result is large. For its estimates and checks, call its summary()."
            return html.unexamined(repr(self), draws, reason, self._concerns())
        except (TypeError, ValueError) as refusal:  # each says why there is no summary
            return html.unexamined(repr(self), draws, str(refusal))
