"""`fit`: attempts of warmup and sampling, each chosen by how the last one went."""

import functools
import math
import os
import sys
from collections.abc import Iterable, Sequence

import jax

from jaxmc.automatic.attempt import Attempt, Request, first_attempt, following_attempt
from jaxmc.automatic.escalation import Outcome, advice, next_attempt
from jaxmc.automatic.model import Model, Target, as_model, summed_out
from jaxmc.automatic.modes import NoPrior, unvisited_modes
from jaxmc.automatic.monitor import Monitor
from jaxmc.backend import precision
from jaxmc.backend.calls import one_call
from jaxmc.backend.memory import memory_limit
from jaxmc.backend.pytree import size_of, under_trace
from jaxmc.core.checks import check_count, one_positive
from jaxmc.core.types import Key, LogDensity, Position
from jaxmc.kernels.space import Constraints
from jaxmc.probes import draws as probes
from jaxmc.random.bits import check_key
from jaxmc.results.result import Result
from jaxmc.results.summary.table import listed
from jaxmc.sampling.checkpoint import Checkpoint
from jaxmc.sampling.deadline import Deadline
from jaxmc.sampling.pacing import is_wanted
from jaxmc.sampling.sample import sample_from, warn

# An attempt has room for this many draws for each effective one, in case the checks need them.
_DRAWS_FOR_CHECKS = 8
_SHARE_OF_MEMORY, _MOST_BYTES = 0.2, 2**29
_STATISTICS_BYTES = 40  # about what the sampler's statistics add to a draw

_NO_PRIOR = "The search for modes under the prior could not run: {}."

_MINOR_MODES = (
    "Some chains settled in modes with under 0.01% of the mass, and were restarted. There may be "
    "modes that no chain found: jaxmc.evidence searches more widely."
)

_CENTRINGS = {
    "given": "",
    "none": ", non-centred",
    "learned": ", non-centred as far as suits each site",
}

_REASONS = {
    "funnel": "its scale varied as in a funnel",
    "diverged": "trajectories diverged",
    "costly": "its trajectories were long",
    "slow": "it mixed slowly",
    "unvisited": "the prior led to a mode that it had not visited",
}


def _checkpoint(path: str | os.PathLike[str] | None, attempt: int) -> Checkpoint | None:
    """Each attempt has a directory of its own. A resumed fit reads those that ended."""
    if path is None:
        return None
    folder = Checkpoint(path, 60).path
    if folder.is_file() or any(not x.name.startswith("attempt-") for x in folder.glob("*")):
        raise ValueError(
            f"{folder} is not a checkpoint of jaxmc.fit: it holds other files. They were not "
            "touched. Give a new or empty directory."
        )
    return Checkpoint(folder / f"attempt-{attempt + 1}", 60, own_starts=True)


def _draws_and_thin(
    model: Model, monitor: Monitor, chains: int, history: Sequence[Outcome]
) -> tuple[int, int]:
    """Room for the longest that an attempt can run, or else for as long as it is likely to.

    Memory is only used as the draws arrive.
    """
    likely = _DRAWS_FOR_CHECKS * max(monitor.target, 1000) / chains
    longest = min(max(1.2 * monitor.most_steps, likely), 2**30)
    if history and history[-1].reason == "slow":
        saved = math.prod(monitor.choice.rescaling or ()) ** 2  # by trajectories that go further
        likely = max(likely, 2 * history[-1].needed_steps / saved)
    memory = min(_SHARE_OF_MEMORY * memory_limit(), _MOST_BYTES)
    room = max(memory / (size_of(model.example) + _STATISTICS_BYTES), 2 * monitor.target) / chains
    thin = math.ceil((longest if monitor.choice.patient else min(likely, longest)) / max(room, 64))
    return math.ceil(min(longest / thin, max(room, 64))), thin


def _in_words(history: Sequence[Outcome], chains: int) -> tuple[str, ...]:
    def attempt(outcome: Outcome) -> str:
        coordinates, change = _CENTRINGS[outcome.centring], ""
        if (by := outcome.choice.rescaling) and by.scale < 1:
            change = ", then shorter steps"
        elif by:
            change = f", trajectories {by.leapfrogs:.1f} times as long"
        return f"{outcome.words}{coordinates}, {outcome.choice.warmup:,} steps of warmup{change}"

    chosen = f"fit chose {chains:,} chains of {attempt(history[-1])}."
    tried = [f"{attempt(x)} ({_REASONS.get(x.reason, 'a check failed')})" for x in history[:-1]]
    notes = (chosen, f"Before that it tried: {'; '.join(tried)}.")[: 1 + bool(tried)]
    return notes + (_MINOR_MODES,) * any(outcome.choice.modes for outcome in history)


def _prepared(
    request: Request, logdensity: LogDensity | Target, init: Position, constraints: Constraints
) -> tuple[Model, Attempt, tuple[str, ...]]:
    """The model in the coordinates of the draws, its first attempt, and remarks on it."""
    if hasattr(logdensity, "widened"):
        logdensity = logdensity.widened()
    summed, rest = summed_out(logdensity, init)
    try:
        as_given = as_model(summed, rest, constraints)
        return (
            as_given,
            first_attempt(request, as_given, init is None),
            getattr(summed, "remarks", ()),
        )
    except ValueError:
        if not (sites := list(getattr(summed, "summed_sites", ()))):
            raise
    as_given = as_model(logdensity, init, constraints)
    remark = f"{listed(sites)} could not be summed out: the sum or its gradient was NaN."
    return as_given, first_attempt(request, as_given, init is None), (remark,)


def _findings(model: Model, as_given: Model, result: Result) -> probes.Findings:
    """Those of the last attempt's draws, whatever kernel made them."""
    positions = result._positions(probes.MOST_DRAWS, as_given.example, or_last=False)
    if positions is None:
        as_given, positions = model, result._positions(probes.MOST_DRAWS)
    density = as_given.density
    return probes.merged(
        [
            probes.of_rounding(density, positions),
            probes.of_shape(density, positions, None, model.centring == as_given.centring),
        ]
    )


def _attempts(
    key: Key,
    as_given: Model,
    attempt: Attempt,
    target: float,
    deadline: Deadline,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
    notes: Sequence[str],
) -> Result:
    """The result of the last attempt, with its verdict."""
    chains = attempt.settings.layout.chains
    history: list[Outcome] = []
    result, following, warnings = None, None, []
    while True:
        try:
            if result is not None and following is not None:
                attempt = following_attempt(key, len(history), attempt, result, *following)
            _, choice, words, settings, states = attempt
            monitor = Monitor(choice, chains, target, deadline, history, attempt.model, key)
            draws, thin = _draws_and_thin(attempt.model, monitor, chains, history)
            monitor.most_steps = min(monitor.most_steps, draws * thin)
            if is_wanted(progress):
                print(f"fit: {chains:,} chains of {words}", file=sys.stderr)
            saved, settings = _checkpoint(checkpoint, len(history)), settings.replace(thin=thin)
            latest = sample_from(settings, states, draws, monitor, saved, progress)
        except KeyboardInterrupt:
            if result is None or checkpoint is not None or jax.process_count() > 1:
                raise
            result = result.replace(stopped_by="interrupt")
            break
        if result is not None and not latest._count:  # the time ran out in its warmup
            result = result.replace(stopped_by="seconds")
            break
        if result is not None and choice.rescaling:  # its warmup was the last attempt's
            latest = latest.replace(tuning=result.tuning, _restarted=result._restarted)
        result, model = latest, attempt.model
        history.append(monitor.outcome(result, words))
        if result.stopped_by in ("seconds", "interrupt"):
            break
        if result.stopped_by != "ess":
            following = (
                None if deadline.is_past() else next_attempt(model, as_given, result, history)
            )
        elif any(outcome.reason == "unvisited" for outcome in history):
            break
        else:
            try:
                starts = unvisited_modes(key, model, result)
            except NoPrior as why:
                starts, notes = None, (*notes, _NO_PRIOR.format(why))
            if starts is None:
                break
            history[-1] = history[-1]._replace(reason="unvisited")
            following = (
                model,
                choice._replace(starts=starts, rescaling=None, modes=None, from_start=False),
            )
        if deadline.is_past():
            result = result.replace(stopped_by="seconds")
            break
        if following is None:
            result, warnings = result.replace(stopped_by="steps"), [advice(history, target)]
            break

    findings = probes.Findings()
    if result.stopped_by in ("seconds", "interrupt"):
        cause = "Ctrl-C" if result.stopped_by == "interrupt" else "max_seconds"
        warnings = [f"{cause} stopped fit before a trustworthy ESS of {target:,.0f}."]
    else:
        try:
            findings = _findings(model, as_given, result)
        except KeyboardInterrupt:  # the draws must not be lost
            result = result.replace(stopped_by="interrupt")
            warnings = ["Ctrl-C stopped fit before its checks of the density."]
    own = probes.Findings(tuple(warnings), (*_in_words(history, chains), *notes))
    findings = probes.merged([findings, own])
    if result.stopped_by == "ess" and findings.warnings:
        result = result.replace(stopped_by="steps")
    result = precision.for_user(result._with_model(model.target, key)._with_findings(findings))
    if result.stopped_by == "ess" and monitor.summary is not None:
        result._summaries[False] = monitor.summary  # examining the draws again would take as long
        monitor.summary._notes[:0] = result._notes
    return result


@one_call()
def fit(
    key: Key,
    logdensity: LogDensity | Target,
    init: Position = None,
    constraints: Constraints = None,
    target_ess: float = 1000,
    max_seconds: float | None = None,
    *,
    chains: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    devices: Iterable[jax.Device] | None = None,
) -> Result:
    """Sample a model with no settings, until every parameter has `target_ess` and the checks pass.

    It chooses the number of chains from the cost of the density, and starts with Hamiltonian Monte
    Carlo and a short warmup. If that goes badly it tries a longer warmup, a richer metric, other
    coordinates or another kernel, up to seven attempts. The draws are those of the last attempt,
    whose kernel was frozen before the first of them. The summary says what was chosen, and if the
    run cannot be trusted, why and what to change. Ctrl-C returns the draws so far.

    On a CPU it works in float64, whatever JAX is set to. If JAX's 64-bit types are off, the draws
    are then NumPy arrays.

    A NumPyro model's discrete sites are summed out where they can be, unless `init` starts them,
    and drawn back into `result.draws`. With no `init`, its hierarchical sites start non-centred.

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        logdensity: `position -> scalar`, up to a constant; or `jaxmc.interop.from_numpyro(...)`.
        init: a position of floats, integers or both, around which half of the chains are spread;
            a function `key -> position`; or `jaxmc.per_chain(starts)`. A NumPyro model needs none,
            and may be given a dict of starting values for some of its sites.
        constraints: as for `jaxmc.auto_kernel`.
        target_ess: the bulk effective sample size that every scalar must reach.
        max_seconds: stop after about this long, with the draws so far.
        chains: how many chains, instead of the number that suits the model and the device.
        checkpoint: a directory to save to, every minute. The same call resumes.
        progress: whether to show bars and choices; by default on a terminal or in a notebook.
        devices: the devices to spread the chains over; by default all.

    Returns:
        A `Result`. `jaxmc.run` continues it from `result.kernel` and `result.state`.

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> waits = jnp.array([0.8, 2.1, 0.4, 1.3, 0.4])
    >>> def logdensity(rate):  # exponential data, and a flat prior
    ...     return jnp.sum(jnp.log(rate) - rate * waits)
    >>> result = jaxmc.fit(jax.random.key(0), logdensity, 1.0, jaxmc.constraints.positive)
    >>> round(result.summary()["x"].mean, 1), result.summary().trustworthy
    (1.2, True)
    """
    check_key(key)
    target = one_positive("target_ess", target_ess)
    deadline = Deadline(max_seconds)
    if under_trace(key, init):
        raise TypeError("fit cannot be traced. Inside jax.jit or jax.vmap, call warmup and run.")
    devices = list(devices) if isinstance(devices, Iterable) else devices
    request = Request(key, None if chains is None else check_count("chains", chains), devices)
    prepare = functools.partial(_prepared, request, logdensity, init, constraints)
    first = _checkpoint(checkpoint, 0)
    may_widen = first is None or not first.holds_float32()  # a stored run keeps its precision
    with precision.most_precisely(prepare, may_widen) as ((as_given, attempt, remarks), notes):
        result = _attempts(
            key, as_given, attempt, target, deadline, checkpoint, progress, (*remarks, *notes)
        )
    warn(result._concerns())
    return result
