"""`evidence`: find the modes by nested sampling and climbing, and weigh them by tempered SMC."""

import itertools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxmc.automatic import large_evidence
from jaxmc.automatic.fit import fit
from jaxmc.automatic.model import Target, refuse_bare_model
from jaxmc.backend import precision
from jaxmc.backend.calls import one_call
from jaxmc.backend.machine import on_its_devices
from jaxmc.backend.pytree import PyTree, rows, under_trace
from jaxmc.constraints import Circular, interval
from jaxmc.core.checks import one_positive
from jaxmc.core.estimate import Estimate
from jaxmc.core.function import Function, as_function, optional_function
from jaxmc.core.types import Key, LogDensity, Position
from jaxmc.kernels.differentiable import is_differentiable
from jaxmc.kernels.space import Constraints, FreeDensity
from jaxmc.particles import bridge, faults, nested, search, tempered
from jaxmc.particles import mixture as mixtures
from jaxmc.particles.mixture import Mixture
from jaxmc.particles.model import FlatModel
from jaxmc.particles.population import effective_size, joined, resample
from jaxmc.particles.reference import check_reference
from jaxmc.particles.result import of_runs, probed, recorded
from jaxmc.particles.search import Search
from jaxmc.particles.stages import Stages
from jaxmc.particles.tempered import Tempered
from jaxmc.probes.draws import Findings, merged
from jaxmc.random.bits import check_key
from jaxmc.results.assembly import concerns_of
from jaxmc.results.result import Result
from jaxmc.results.summary.from_particles import sizes_between_runs
from jaxmc.sampling.sample import warn

_RUNS = 16
_LEAST_ESS = 1000
_MOST_FITTED = 8192
_MOST_NUMBERS = 2**22  # in the particles of all runs, and their distances from the components
_EXPLORATIONS, _ROUNDS = 3, 5


class _Exploration(NamedTuple):
    """`draws` of the prior were screened for the `search`."""

    run: nested.Nested
    live: int
    draws: int
    search: Search

    @property
    def estimate(self) -> Estimate:
        return self.run.log_evidence()

    def contradicts(self, runs: Tempered) -> bool:
        return faults.disagree(self.run, self.search, runs)


def _explore(stages: Stages, model: FlatModel, guesses: np.ndarray, attempt: int) -> _Exploration:
    """Each attempt has twice the live points of the last, and moves them twice as far."""
    again = f", attempt {attempt + 1}" * bool(attempt)
    live = max(400 if model.on_host else 1024, 24 * model.size) * 2**attempt
    advance = partial(nested.advance, model, live, 2**attempt)
    run = stages.run(f"nested sampling{again}", advance, nested.Nested()).finished()
    estimate = run.log_evidence()
    count = int(np.clip(effective_size(run.log_weights), 64, _MOST_FITTED))
    picked = resample(stages.generator(f"posterior{again}"), run.log_weights, count)
    points = run.dead.points[np.unique(picked)]
    if len(points) < 2 * model.size + 4:  # as after a cut
        highest = np.argsort(-run.live.slope)[: 2 * model.size + 4]
        points = np.concatenate([points, run.live.points[highest]])
    mixture = mixtures.fit(points)
    mixture = mixture._replace(log_weights=mixture.log_weights + estimate.value)

    # Screening costs a fixed share of what nested sampling did, so it grows with the problem.
    draws = int(run.stage) * live // (8 if model.on_host else 2 if model.is_costly else 1)
    draws *= 1 if model.is_costly else min(model.size, 8) // 2 or 1
    given = np.vstack([guesses, run.live.points[np.argsort(-run.live.slope)[:4]]])
    advance_search = partial(search.advance, model, rows(run.dead, picked), given, draws)
    start = Search(mixture=mixture)
    end = stages.run(f"search for modes{again}", advance_search, start, least=0)
    return _Exploration(run, live, draws, end)


def _shortfall(runs: Tempered, target_error: float) -> float:
    """How many times as many particles are needed, by the error and by the draws."""
    points = runs.particles.points
    sizes = sizes_between_runs(points.reshape(_RUNS, -1, points.shape[1]))
    return max((runs.log_evidence().error / target_error) ** 2, _LEAST_ESS / sizes.min())


def _weigh(
    stages: Stages, model: FlatModel, mixture: Mixture, target_error: float, attempt: int
) -> Tempered | None:
    """Rounds of independent runs, each round with more particles and a better mixture. It is None
    if the time ran out before the first stage did."""
    count, width = 256 if model.on_host or model.takes_gradients else 512, 1.0
    runs: Tempered | None = None
    for number in range(_ROUNDS):
        name = "tempered SMC" + f", attempt {attempt + 1}" * bool(attempt)
        name += f", round {number + 1}" * bool(number)
        advance = partial(bridge.advance, model, mixture, width, _RUNS, count)
        latest = stages.run(name, advance, Tempered(), least=runs is None)
        if not latest.stage:
            return runs
        if not latest.done:
            return runs or tempered.reweighted(stages.generator("cut"), latest, 1.0)
        if runs is not None:  # these began elsewhere, so a gap beyond chance is a bias
            (old, old_error), (new, error) = (
                runs._replace(bias=0).log_evidence(),
                latest.log_evidence(),
            )
            latest = latest._replace(
                bias=np.sqrt(max(0, (new - old) ** 2 - old_error**2 - error**2)) / 2
            )
        runs, shortfall = latest, _shortfall(latest, target_error)
        # A mixture that is more than one step from the posterior has gaps. Particles are slow to
        # spread into those, so the evidence comes out low; from a wider start they need not.
        is_poor = runs.stage > 2
        most = _MOST_NUMBERS // (_RUNS * (model.size + len(mixture.means)))
        if (shortfall <= 1 and not faults.of_runs(runs) and (number or not is_poor)) or (
            number and count >= most
        ):
            break
        if is_poor:
            points = np.unique(runs.particles.points[:: 1 + count * _RUNS // _MOST_FITTED], axis=0)
            mixture = (
                mixtures.refit(mixture, points) if model.takes_gradients else mixtures.fit(points)
            )
            width = min(2, 1 + 6 / model.size)
            shortfall = min(shortfall, 2**number)
        count = max(count, min(int(count * min(1.5 * shortfall, 64)), most))
    return runs


def _notes(exploration: _Exploration) -> list[str]:
    notes = [f"Nested sampling with {exploration.live:,} live points gave {exploration.estimate}."]
    if found := exploration.search.found:
        notes.append(
            f"It lost {found} narrow {'modes' if found > 1 else 'mode'}, "
            "which climbing found and the result includes."
        )
    return [
        *notes,
        f"A mode whose basin holds less than about 1/{exploration.draws:,} of the reference may "
        "have been missed. If you know of one, give it in guesses=.",
    ]


class _Problem(NamedTuple):
    """`target` is the model from another library, if there is one, and `guesses` are points."""

    model: FlatModel
    target: Target | None
    record: Function | None
    guesses: np.ndarray
    fit: Callable[[float | None], Result]  # within so many seconds

    def draw_points(self, stages: Stages) -> np.ndarray:
        return np.vstack([self.guesses, self.model.draw(stages.generator("probe"), 32)])

    def probe(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack(self.model.evaluate(points))


def _off_circles(constraints: Constraints) -> Constraints:
    if not isinstance(constraints, Mapping):
        return constraints
    angles = {k: x for k, x in constraints.items() if isinstance(x, Circular)}
    return {**constraints, **{k: interval(x.low, x.high) for k, x in angles.items()}}


def _problem(
    key: Key,
    stages: Stages,
    devices: Iterable[jax.Device] | None,
    logdensity: LogDensity | Target,
    reference: LogDensity | None,
    draw_reference: Callable[[Key], Position] | None,
    constraints: Constraints,
    guesses: Sequence[Position],
    record: Callable[..., PyTree] | None,
    sums_labels: bool,
    has_circles: bool,
) -> _Problem:
    refuse_bare_model(logdensity)
    target = None
    if not callable(logdensity) and hasattr(logdensity, "logdensity"):
        if any(x is not None for x in (reference, draw_reference, constraints, record)):
            raise ValueError(
                "A model has its own prior, supports and names, so drop reference=, "
                "draw_reference=, constraints= and record=."
            )
        target = logdensity.widened().normalised() if sums_labels else logdensity.widened()
        logdensity, summed = target.logdensity, target.summed_sites
        guesses = [{k: x for k, x in guess.items() if k not in summed} for guess in guesses]
        reference, draw_reference = target.prior, target.draw_prior
        constraints = target.constraints if has_circles else _off_circles(target.constraints)
        record = target.record
    if reference is None or draw_reference is None:
        raise TypeError(
            "evidence needs reference=, the normalised log prior, and draw_reference=, a function "
            "key -> position that draws from it. For a NumPyro model, pass "
            "jaxmc.interop.from_numpyro(model, data) in place of the log density."
        )
    keep = optional_function("record", record)
    model = FlatModel(
        key,
        as_function("logdensity", cast(LogDensity, logdensity)),
        as_function("reference", reference),
        as_function("draw_reference", draw_reference),
        precision.widened(constraints),
        devices,
        stages.counts,
        stages.deadline,
    )

    given = (logdensity, draw_reference, constraints) if target is None else (target, None, None)

    def by_fit(seconds: float | None) -> Result:
        options = {"max_seconds": seconds, "progress": stages.progress, "devices": devices}
        return fit(key, *given, **options)  # type: ignore[arg-type]

    return _Problem(model, target, keep, model.points(precision.widened(list(guesses))), by_fit)


def _as_stored(stages: Stages, make: Callable[[bool, bool], _Problem]) -> _Problem:
    """A stored run goes on in the coordinates of its particles. In format 1 a model's angles were
    on an interval, and its labels were not summed out if a prior read them."""
    usual = make(True, True)
    others = [] if usual.target is None else [(True, False), (False, True), (False, False)]
    for problem in itertools.chain([usual], itertools.starmap(make, others)):
        if stages.has_density(partial(problem.draw_points, stages), problem.probe):
            return problem
    return usual


_Weighed = tuple[FlatModel, Tempered, list[str], list[str]]  # with warnings and notes


def _by_nested_sampling(stages: Stages, problem: _Problem, target_error: float) -> _Weighed:
    model, given = problem.model, problem.guesses
    exploration = _explore(stages, model, given, 0)
    mixture = exploration.search.mixture
    runs = _weigh(stages, model, mixture, target_error, 0)
    runs = runs or exploration.run.as_runs(stages.generator("cut"), _RUNS, 64)
    for attempt in range(1, _EXPLORATIONS):
        if not exploration.contradicts(runs) or stages.out_of_time or stages.deadline.is_past():
            break
        latest = _explore(stages, model, given, attempt)
        if stages.out_of_time:
            break
        exploration, known = latest, (mixture, latest.search.mixture)
        mixture = joined(*(each.reweighted(each.log_weights) for each in known))
        if exploration.contradicts(runs):
            runs = _weigh(stages, model, mixture, target_error, attempt) or runs
    warnings = faults.of_evidence(exploration.run, exploration.search, runs, target_error)
    return model, runs, warnings, _notes(exploration)


def _by_chains(stages: Stages, problem: _Problem, target_error: float) -> _Weighed | None:
    """For many floats with a gradient. It is None if the time runs out first."""
    model = problem.model
    is_large = model.size > large_evidence.MANY_PARAMETERS and not stages.has_begun(
        "nested sampling"
    )
    if not is_large or model.on_host or model.integers.any() or len(problem.guesses):
        return None
    if not is_differentiable(model.logdensity, model.example):
        return None
    advance = partial(
        large_evidence.advance, model, lambda: problem.fit(stages.deadline.seconds_left)
    )
    if not (found := stages.run("chains", advance, large_evidence.Explored())).done:
        return None
    model = model.under(found.transport)
    if (runs := _weigh(stages, model, found.mixture, target_error, 0)) is None:
        return None
    warnings = found.faults.tolist() + faults.of_large_evidence(found.estimate, runs, target_error)
    notes = [
        f"Chains explored, and bridge sampling from their draws gave {found.estimate}. Their "
        "evaluations are not counted, and a mode that none of them found is missed."
    ]
    return model, runs, warnings, notes


def _solved(
    key: Key, stages: Stages, problem: _Problem, target_error: float, remarks: list[str]
) -> Result:
    model, target, keep, given, _ = problem

    draw_points = partial(problem.draw_points, stages)
    arguments = {"the function": "evidence", "target_error": target_error, "guesses": len(given)}
    with stages.resumed(
        arguments, model.logdensity, draw_points, problem.probe, {"guesses": given}
    ):
        check_reference(stages.generator("reference"), model)
        if target is None and keep is not None:  # so that a faulty one fails now
            recorded(keep, model.positions(model.draw(stages.generator("record"), 1)))
        weighed = _by_chains(stages, problem, target_error) or _by_nested_sampling(
            stages, problem, target_error
        )
        model, runs, warnings, notes = weighed
        evaluations, invalid = map(int, stages.counts)
        notes.append(f"The log density was evaluated {evaluations:,} times.")
        if stages.out_of_time:
            warnings = ["max_seconds stopped evidence early, so modes and mass may be missing."]
        stopped_by = "seconds" if stages.out_of_time else "steps" if warnings else "mcse"
        density = FreeDensity(logdensity=model.logdensity, space=model.coordinates.space)
        positions = model.positions(runs.particles.points)
        findings, rounding = probed(runs, density, positions)
        own = Findings((*warnings, *faults.of_invalid(invalid)), (*notes, *remarks))
        findings = merged([own, findings])
        result = of_runs(runs, positions, keep, stopped_by, faults.FOR_EVIDENCE, findings, rounding)
        result = result.replace(evaluations=evaluations)
        result = result if target is None else result.with_model(target, key)
        stages.save_result(result)
    return result


@on_its_devices
@one_call()
def evidence(
    key: Key,
    logdensity: LogDensity | Target,
    reference: LogDensity | None = None,
    draw_reference: Callable[[Key], Position] | None = None,
    target_error: float = 0.1,
    *,
    constraints: Constraints = None,
    guesses: Sequence[Position] = (),
    record: Callable[..., PyTree] | None = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    devices: Iterable[jax.Device] | None = None,
) -> Result:
    """The log evidence, and posterior draws with the right weight on each mode.

    Nested slice sampling explores from the reference, and climbs from its draws look for narrow
    modes that were lost on the way. A mixture is fitted to all that was found. Then 16 independent
    runs of tempered SMC go from the mixture to the posterior, and give the draws, the evidence and
    its error. If the two methods disagree it tries harder, twice, and then the summary says so.
    Above 50 parameters, if the density has a gradient and there are no `guesses`, the chains of
    `jaxmc.fit` explore instead, and the particles move by HMC under a transport map.
    On a CPU it works in float64, whatever JAX is set to.

    A mode is missed if its basin of attraction holds too little of the reference to be hit.

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        logdensity: log prior plus log likelihood, `position -> scalar`, perhaps from
            `jaxmc.interop.from_numpy`; or a NumPyro or PyMC model from `jaxmc.interop`, which
            needs no reference. It is taken to be −inf wherever the reference is.
        reference: the log prior, which must integrate to 1.
        draw_reference: `key -> position`, an exact draw from the reference. Floats and integers.
        target_error: the standard error of the log evidence to reach.
        constraints: as for `jaxmc.auto_kernel`. The reference need not be −inf outside them.
        guesses: a list of positions near which there may be modes, to climb from as well.
        record: `state -> pytree` of what to report, where the state has only a `position`. It may
            be NumPy code, such as a prior transform from the unit cube.
        max_seconds: stop after about this long, with a rough answer that says so.
        checkpoint: a directory to save to, every minute. The same call resumes.
        progress: whether to show bars; by default on a terminal or in a notebook.
        devices: the devices to spread the evaluations over; by default all.

    Returns:
        A `Result` with equally weighted draws `(runs, draws)`, a `log_evidence()`, and the number
        of `evaluations` of the log density.

    Reference:
        Skilling (2006); Del Moral, Doucet and Jasra (2006); Yallup, Kroupa and Handley (2025).

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> from jax.scipy.stats import norm
    >>> def logdensity(x):  # x² was measured, so the sign of x is unknown
    ...     return norm.logpdf(x) + norm.logpdf(4.0, x**2, 0.1)
    >>> result = jaxmc.evidence(jax.random.key(0), logdensity, norm.logpdf, jaxmc.random.normal)
    >>> round(result.log_evidence().value, 1), round(float((result.draws > 0).mean()), 1)
    (-3.6, 0.5)
    """
    check_key(key)
    target_error = one_positive("target_error", target_error)
    if under_trace(key):
        raise TypeError("evidence chooses its stages as it goes, so it cannot be traced.")
    stages = Stages(key, max_seconds, checkpoint, progress)
    given = logdensity, reference, draw_reference, constraints, guesses, record
    prepare = partial(_as_stored, stages, partial(_problem, key, stages, devices, *given))
    with precision.most_precisely(prepare, stages.may_widen()) as (problem, notes):
        result = precision.for_user(_solved(key, stages, problem, target_error, notes))
    warn(concerns_of(result))
    return result
