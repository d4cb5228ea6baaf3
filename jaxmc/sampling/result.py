"""What `run` and `sample` return."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core import tally
from jaxmc.core.estimate import Estimate
from jaxmc.core.kernel import Events, Kernel, walk
from jaxmc.core.plain import outer_kernel, outer_state
from jaxmc.core.pytree import Node, PyTree, is_traced, static
from jaxmc.sampling import concerns
from jaxmc.sampling.chunk import Chains
from jaxmc.sampling.recording import Recording
from jaxmc.sampling.summary import Summary, summarise


class Result(Node):
    """The outcome of a run. It is a pytree, so `jax.jit` and `jax.vmap` can return it.

    Attributes:
        events: each chain's counts over the run, such as `accepted`, `invalid` and `diverged`;
            those of a combinator's parts are under `events["parts"][name]`.
        tuning: from `sample`, the `values` and `signals` of each warmup step.
        steps: how many steps each chain took.
    """

    events: Events
    tuning: Any = None
    steps: int = static()
    _kernel: Kernel
    _recording: Recording
    _chains: Chains
    _draws: PyTree
    _halfway: PyTree = None
    _failed_in_warmup: Any = None
    _count: int = static()
    _rank: int = static()

    @staticmethod
    def of(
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

    @property
    def recorded(self) -> Any:
        """What the streaming recorders found, nested as they were in `record`."""
        if not self._recording.recorders:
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

    def summary(self) -> Summary:
        """Estimates, their errors, and in plain words any reason to distrust them."""
        self._require_one_run("summary")
        acceptance = concerns.pooled_acceptance(self._kernel, self.events)
        presence = self._kernel.presence(self.draws) if self._recording.keeps_position else None
        return summarise(self.draws, self._halfway, presence, acceptance, self._concerns())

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
        self._require_one_run(method)
        for _, part, events in walk(self._kernel, tally.widened(self.events)):
            if hasattr(part.reporter(), method):
                return getattr(part.reporter(), method)(events)
        raise ValueError(f"{method}() needs a run of {source}, and this kernel has none.")

    def _concerns(self) -> list[str]:
        """What is known to be wrong without looking at the draws."""
        states = self._chains.states
        return [
            *concerns.non_finite(self._failed_in_warmup or {}, self._chains.failed),
            *concerns.rounding(states),
            *concerns.from_events(self._kernel, self.events, self.steps),
        ]

    def _require_one_run(self, method: str) -> None:
        if is_traced(self):
            raise TypeError(f"{method}() runs on the host. Return the result, then call it.")
        if jax.tree.leaves(self._chains.states)[0].ndim != self._rank:
            raise ValueError(
                f"This result holds several runs, from jax.vmap, and {method}() needs one. "
                "Pick it with jax.tree.map(lambda x: x[i], result)."
            )

    def __repr__(self) -> str:
        chains = jax.tree.leaves(self._chains.states)[0].shape[-self._rank]
        return f"Result(chains={chains}, steps={self.steps}, draws={self._count})"
