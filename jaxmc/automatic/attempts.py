"""Take `fit`'s attempts one after another, and give the verdict on the last."""

import contextlib
import math
import sys
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from jaxmc import random
from jaxmc.automatic import each_mode
from jaxmc.automatic.checkpoint import FitCheckpoint
from jaxmc.automatic.diagnosis import Outcome, advice
from jaxmc.automatic.model import Model
from jaxmc.automatic.modes import NoPrior, from_prior, from_starts, have_returned, unvisited_modes
from jaxmc.automatic.monitor import Monitor
from jaxmc.automatic.preparation import (
    Attempt,
    Request,
    first_attempt,
    following_attempt,
    from_positions,
    moved,
)
from jaxmc.automatic.probes import findings_at
from jaxmc.automatic.remedies import Plan, next_attempt
from jaxmc.automatic.strategy import Choice
from jaxmc.backend import precision
from jaxmc.backend.compiling import called_once
from jaxmc.backend.machine import on_cpu
from jaxmc.backend.memory import memory_limit
from jaxmc.backend.pytree import rows, size_of
from jaxmc.core.types import Position
from jaxmc.diagnostics.screening import FEWEST_BATCHES
from jaxmc.kernels.transport import Map
from jaxmc.probes import draws as probes
from jaxmc.probes import funnels
from jaxmc.results import assembly
from jaxmc.results.positions import positions_of
from jaxmc.results.result import Result
from jaxmc.results.statistics import apart
from jaxmc.results.summary import Summary
from jaxmc.sampling.checkpoint import Checkpoint
from jaxmc.sampling.deadline import Deadline
from jaxmc.sampling.initialise import PerChain, states_at
from jaxmc.sampling.loop import Settings
from jaxmc.sampling.pacing import is_wanted
from jaxmc.sampling.progress import draw_shapes
from jaxmc.sampling.sample import sample_from
from jaxmc.sampling.stopping import Stopping
from jaxmc.sampling.sums import RunningSums

_DRAWS_FOR_MODES = 64

# An attempt has room for this many draws for each effective one, in case the checks need them.
_DRAWS_FOR_CHECKS = 6
_SHARE_OF_MEMORY, _MOST_BYTES = 0.2, 2**29
_STATISTICS_BYTES = 40  # about what the sampler's statistics add to a draw

_NO_PRIOR = "The search for modes under the prior could not run: {}."

_UNVISITED = (
    "The prior leads to a mode that these stored chains did not visit. Fit the model again, with a "
    "new checkpoint."
)

_MINOR_MODES = (
    "Some chains settled in modes with under 0.01% of the mass, and were restarted. There may be "
    "modes that no chain found: jaxmc.evidence searches more widely."
)

_ALIGNED = (
    "Chains settled in modes that only relabel or reflect each other, as the log density showed. "
    "They were aligned, so the draws are those of one such mode."
)

_REASONS = {
    "funnel": "its scale varied as in a funnel",
    "diverged": "trajectories diverged",
    "costly": "its trajectories were long",
    "slow": "it mixed slowly",
    "unvisited": "a search led to a mode that it had not visited",
}


def _draws_and_thin(
    model: Model, monitor: Monitor, chains: int, history: Sequence[Outcome]
) -> tuple[int, int]:
    """Room for the longest that an attempt can run, or else for as long as it is likely to.

    Memory is only used as the draws arrive.
    """
    likely = _DRAWS_FOR_CHECKS * max(monitor.goal, 1000) / chains
    longest = min(max(1.2 * monitor.most_steps, likely), 2**30)
    # What the last attempt needed says nothing of one in other coordinates.
    if (
        history
        and history[-1].reason == "slow"
        and monitor.choice.has_metric_of(history[-1].choice)
    ):
        likely = max(likely, 2 * history[-1].needed_steps)
    memory = min(_SHARE_OF_MEMORY * memory_limit(), _MOST_BYTES)
    room = max(memory / (size_of(model.example) + _STATISTICS_BYTES), 2 * monitor.goal) / chains
    thin = math.ceil((longest if monitor.is_patient else min(likely, longest)) / max(room, 64))
    return math.ceil(min(longest / thin, max(room, 64))), thin


def _in_words(history: Sequence[Outcome], chains: int) -> tuple[str, ...]:
    def attempt(outcome: Outcome) -> str:
        coordinates = ", non-centred" * (not outcome.is_as_given)
        if transport := outcome.choice.transport:
            coordinates = f" under a transport map{transport.in_words()}"
        longer = ", longer trajectories" * (outcome.choice.fewest_leapfrogs > 1)
        return f"{outcome.words}{coordinates}, {outcome.choice.warmup:,} steps of warmup{longer}"

    chosen = f"fit chose {chains:,} chains of {attempt(history[-1])}."
    tried = [f"{attempt(x)} ({_REASONS.get(x.reason, 'a check failed')})" for x in history[:-1]]
    notes = (chosen, f"Before that it tried: {'; '.join(tried)}.")[: 1 + bool(tried)]
    notes += (_ALIGNED,) * any(x.choice.is_aligned for x in history)
    return notes + (_MINOR_MODES,) * any(x.choice.log_mass is not None for x in history)


class Attempts:
    """The result is that of the latest attempt with draws. The model `as_given` is in the
    coordinates of the draws, and each attempt's in those of its chains. If this `is_one_mode` of
    several, it looks for no other."""

    def __init__(
        self,
        request: Request,
        as_given: Model,
        deadline: Deadline,
        folder: FitCheckpoint | None,
        progress: bool | None,
        is_one_mode: bool = False,
    ) -> None:
        self._request, self._key, self._as_given = request, request.key, as_given
        self._target, self._deadline = request.target, deadline
        self._folder, self._progress = folder, progress
        self._is_one_mode, self._modes = is_one_mode, list[Result]()
        self._history: list[Outcome] = []
        self._result: Result | None = None
        self._model, self._had_restarts, self._were_joined = as_given, False, False
        self._summary: Summary | None = None
        self._checkpoint: Checkpoint | None = None
        self._found: probes.Findings | None = None
        self._warnings: list[str] = []
        self._notes: list[str] = []

    @property
    def _transport(self) -> Map | None:
        return self._history[-1].choice.transport if self._history else None

    def _stop(self, cause: str) -> None:
        assert self._result is not None
        self._result = self._result.replace(stopped_by=cause)

    def _take(self, attempt: Attempt) -> None:
        model, choice, words, settings, states = attempt
        chains, history, last = settings.layout.chains, self._history, self._result
        monitor = Monitor(choice, chains, self._target, self._deadline, history, model, self._key)
        draws, thin = _draws_and_thin(model, monitor, chains, history)
        checkpoint = self._folder.attempt(len(history)) if self._folder else None
        if checkpoint and (run := checkpoint.run()):  # it was chosen for that machine's memory
            draws, thin = -(-draws * thin // run["arguments"]["thin"]), run["arguments"]["thin"]
        monitor.most_steps = min(monitor.most_steps, draws * thin)
        if not on_cpu() and chains >= FEWEST_BATCHES:
            monitor.sums = RunningSums(apart(draw_shapes(settings, states))[0], settings.layout)
        if is_wanted(self._progress):
            print(f"fit: {chains:,} chains of {words}", file=sys.stderr)
        with checkpoint or contextlib.nullcontext():
            settings = settings.replace(thin=thin)
            result = sample_from(settings, states, draws, monitor, checkpoint, self._progress)
        if last is not None and not result.shape[1]:  # the time ran out in its warmup
            return self._stop("seconds")
        self._result, self._model, self._checkpoint = result, model, checkpoint
        self._summary = monitor.summary
        self._had_restarts |= assembly.had_restarts(result)
        return history.append(monitor.outcome(result, words))

    def _unvisited(self, healthy: Position) -> Position | None:
        """Restarted chains show that there are other modes, and leave fewer starts to speak for
        this one. So with no prior to search, more starts are searched then."""
        try:
            drawn = from_prior(self._key, self._model)
        except NoPrior as why:
            self._notes.append(_NO_PRIOR.format(why))
            drawn = None
        if drawn is None and self._had_restarts:
            drawn = from_starts(self._key, self._model)
        return (
            None if drawn is None else unvisited_modes(self._model, healthy, drawn, self._transport)
        )

    def _one_draw(self, settings: Settings, starts: Position) -> Result:
        stopping, states = Stopping(None, None, self._deadline), states_at(settings.kernel, starts)
        return sample_from(settings, states, 1, stopping, None, False)

    def _lead_back(self, starts: Position, healthy: Position, settings: Settings) -> bool:
        """A climb also ends in a funnel's neck or on a curved ridge. A short run from there shows
        that for less than another attempt would cost."""
        assert self._result is not None
        kernel, (chains, _), steps = self._result.kernel, self._result.shape, self._result.steps
        positions = moved(self._result.state.position, np.ones(chains, bool), starts)
        short = settings.replace(kernel=kernel, warmup=0, thin=max(1, steps // 4))
        return have_returned(self._model, healthy, self._one_draw(short, positions).state.position)

    def _remedy(self, history: list[Outcome], settings: Settings) -> Plan | None:
        assert self._result is not None
        warm_up = partial(self._one_draw, settings.replace(warmup=len(history) * settings.warmup))
        return next_attempt(self._model, self._as_given, self._result, history, warm_up)

    def _for_a_neck(self, result: Result, settings: Settings) -> Plan | None:
        """What to try next, if the checks of the density show a neck that the chains missed."""
        self._found = self._findings(result)
        if not any(map(funnels.is_warning, self._found.warnings)):
            return None
        missed = self._history[-1]._replace(reason="funnel", funnel=True, cost=math.inf)
        history = [*self._history[:-1], missed]
        if following := self._remedy(history, settings):
            self._history[-1], self._found = missed, None
        return following

    def _following(self, settings: Settings) -> Plan | None:
        """What to try next, or None if the result stands."""
        result, history, following = self._result, self._history, None
        assert result is not None
        if result.stopped_by in ("seconds", "interrupt"):
            return None
        if result.stopped_by == "ess":
            was_searched = self._is_one_mode or any(
                outcome.reason == "unvisited" for outcome in history
            )
            healthy = positions_of(result, _DRAWS_FOR_MODES)
            starts = None if was_searched else self._unvisited(healthy)
            if starts is not None and not self._lead_back(starts, healthy, settings):
                history[-1] = history[-1]._replace(reason="unvisited")
                quarter = np.arange(result.shape[0]) % 4 == 0
                positions = moved(result.state.position, quarter, starts)
                following = self._model, history[-1].choice.going_on()._replace(positions=positions)
            elif (following := self._for_a_neck(result, settings)) is None:
                return None
        elif not self._deadline.is_past():
            following = self._remedy(history, settings)
        if self._deadline.is_past():
            self._stop("seconds")
            return None
        if following is None and "groups" in history[-1].faults and not self._is_one_mode:
            following = self._finish_each_mode(result)
        if following is None:
            self._stop("steps")
            self._warnings.append(each_mode.in_words(self._modes) or advice(history, self._target))
        return following

    def _finish_each_mode(self, result: Result) -> Plan | None:
        """If there proves to be only one, all chains go on there, once."""
        fits: list[Attempts] = []

        def fit_from(number: int, starts: Position) -> Result:
            key = called_once(random.fold_in)(self._key, np.uint32(2**31 + number))
            request = self._request._replace(key=key, chains=None)
            model = self._as_given._replace(init=PerChain(starts, ()))
            fits.append(Attempts(request, model, self._deadline, None, self._progress, True))
            return fits[-1].result_from(first_attempt(request, model, False), ())

        if len(modes := each_mode.finished(self._as_given, result, fit_from)) != 1:
            self._modes = modes
            return None
        if self._were_joined:
            return None
        self._were_joined, ends = True, modes[0].state.position
        positions = rows(ends, np.resize(np.arange(modes[0].shape[0]), result.shape[0]))
        return fits[0]._model, fits[0]._history[-1].choice.going_on()._replace(positions=positions)

    def _as_stored(self, choice: Choice, chains: int) -> Choice:
        """The next attempt's. If it began under a new map, the checkpoint has that."""
        is_new = all(choice.transport is not x.choice.transport for x in self._history)
        if self._folder is None or not is_new:
            return choice
        if stored := self._folder.stored_map(len(self._history), self._as_given, chains):
            return stored
        if choice.transport:
            self._folder.store_map(len(self._history), choice)
        return choice

    def _take_all(self, attempt: Attempt) -> None:
        layout = attempt.settings.layout
        if (choice := self._as_stored(attempt.choice, layout.chains)) is not attempt.choice:
            attempt = from_positions(self._key, self._as_given, choice, layout)
        self._take(attempt)
        while following := self._following(attempt.settings):
            assert self._result is not None
            model, choice = following[0], self._as_stored(following[1], layout.chains)
            number = len(self._history)
            attempt = following_attempt(self._key, number, attempt, self._result, model, choice)
            self._take(attempt)

    def _accept(self, stored: Result) -> None:
        """A fit that another release finished gets today's checks, and no more draws."""
        self._result = stored.replace(stopped_by="ess")
        healthy = positions_of(stored, _DRAWS_FOR_MODES, self._as_given.example)
        if healthy is not None and self._unvisited(healthy) is not None:
            self._warnings.append(_UNVISITED)

    def _findings(self, result: Result) -> probes.Findings:
        # The coordinates of a stored fit are not known.
        is_known = bool(self._history) or not self._model.target
        has_no_neck = self._transport and self._transport.follows_necks()
        return findings_at(self._model, result, is_known and not has_no_neck)

    def result_from(self, first: Attempt, notes: Sequence[str]) -> Result:
        """Take the `first` attempt and those that follow. Ctrl-C keeps the draws so far."""
        stored, findings = None, probes.Findings()
        if self._folder:
            stored, first = self._folder.resume(self._request, self._as_given, first)
            notes = (*notes, *self._folder.notes)
        try:
            self._take_all(first) if stored is None else self._accept(stored)
            assert self._result is not None
            if self._result.stopped_by not in ("seconds", "interrupt"):
                findings = self._found or self._findings(self._result)
        except KeyboardInterrupt:
            if self._result is None or self._folder or jax.process_count() > 1:
                raise
            self._stop("interrupt")
        return self._concluded(findings, notes)

    def _concluded(self, findings: probes.Findings, notes: Sequence[str]) -> Result:
        result, warnings = self._result, self._warnings
        assert result is not None
        if result.stopped_by in ("seconds", "interrupt"):
            cause = "Ctrl-C" if result.stopped_by == "interrupt" else "max_seconds"
            warnings = [f"{cause} stopped fit before a trustworthy ESS of {self._target:,.0f}."]
        chosen = _in_words(self._history, result.shape[0]) if self._history else ()
        own = probes.Findings(tuple(warnings), (*chosen, *notes, *self._notes))
        findings = probes.merged([findings, own])
        summary = self._summary if result.stopped_by == "ess" else None
        if result.stopped_by == "ess" and findings.warnings:
            result = result.replace(stopped_by="steps")
        result = precision.for_user(self._model.attached_to(result, self._key))
        result = assembly.with_modes(
            result, self._modes, any(x.choice.is_aligned for x in self._history)
        )
        result = assembly.with_findings(result, findings, summary)
        if self._checkpoint:
            self._checkpoint.save_verdict(result)
        return result
