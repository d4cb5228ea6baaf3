"""`smc`: tempered sequential Monte Carlo whose particles move by any kernel."""

import functools
import os
import warnings
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.batching import map_chains
from jaxmc.backend.calls import one_call
from jaxmc.backend.compiling import compiled, shapes_from
from jaxmc.backend.function import with_orders
from jaxmc.backend.layout import Layout
from jaxmc.backend.machine import on_its_devices
from jaxmc.backend.memory import once_in_batches
from jaxmc.backend.pytree import PyTree, rows, under_trace
from jaxmc.core.checks import SamplingWarning, check_count, check_fraction, check_scalar
from jaxmc.core.function import Function, as_function, optional_function
from jaxmc.core.kernel import Kernel, Tree
from jaxmc.core.tunables import is_tunable
from jaxmc.core.types import KernelLike, KernelState, Key, LogDensity, Position
from jaxmc.kernels.composite import Builder, as_builder
from jaxmc.kernels.space import FreeDensity, as_space
from jaxmc.kernels.tempering import path
from jaxmc.particles import faults, tempered
from jaxmc.particles.model import drawn, require_constants
from jaxmc.particles.population import NO_PARTICLES, Generator, Particles, decorrelate
from jaxmc.particles.reference import require_support
from jaxmc.particles.result import of_runs, probed, recorded
from jaxmc.particles.stages import Stages
from jaxmc.particles.tempered import Tempered
from jaxmc.probes.draws import Findings, merged
from jaxmc.random.bits import check_key
from jaxmc.random.threefry import KEY_TYPE
from jaxmc.results.assembly import concerns_of
from jaxmc.results.result import Result
from jaxmc.sampling.deadline import OutOfTime
from jaxmc.sampling.initialise import key_orders, states_at
from jaxmc.sampling.sample import run, warmup, warn

_TUNING_CHAINS, _TUNING_STEPS = 256, 50
_MOST_STEPS = 1024


class AtTemperature(Builder):
    """The user's kernel for one density of the path."""

    density: path.Tempered

    def wrapped(self) -> Kernel:
        return self.build(self.density, self.settings)

    def step(self, key: Key, state: KernelState) -> KernelState:
        return self.wrapped().step(key, state)

    def start(self, position: Position) -> KernelState:
        return self.wrapped().start(position)

    def refresh(self, state: KernelState, position: Position) -> KernelState:
        return self.wrapped().refresh(state, position)


def _draws(shared: tuple[Function, Key], numbers: Array) -> Position:
    draw, key = shared
    return map_chains(lambda number: drawn(draw, random.fold_in(key, number)), numbers)


def _terms(density: path.Tempered, positions: Position) -> path.Terms:
    return map_chains(density.terms, positions)


def _settings(kernel: Kernel, position: Position) -> Tree:
    return jax.tree.map(lambda x: x.value, kernel.tunables(position), is_leaf=is_tunable)


def _nothing(state: KernelState) -> None:
    return None


@on_its_devices
@one_call()
def smc(
    key: Key,
    logdensity: LogDensity,
    inner: Callable[..., KernelLike],
    reference: LogDensity,
    draw_reference: Callable[[Key], Position],
    particles: int = 1024,
    runs: int = 8,
    steps: int | None = None,
    *,
    ess_fraction: float = 0.5,
    record: Callable[..., PyTree] | None = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    devices: Iterable[jax.Device] | None = None,
) -> Result:
    """Carry particles from the reference to the target, through β·target + (1 − β)·reference.

    Each stage raises β as far as the weights allow, resamples, tunes the kernel by a short warmup
    of copies of some particles, and moves them all. Z is the product of the stages' mean weights.
    A tempered path loses a mode that is much narrower than another; `jaxmc.evidence` looks for it.

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        logdensity: the unnormalised posterior, `position -> scalar`.
        inner: makes a kernel from one stage's log density, which has a `.beta`, as for `tempering`.
        reference: the log density at β = 0. Unless it integrates to 1, the evidence is a ratio.
        draw_reference: `key -> position`, an exact draw from the reference.
        particles: how many in each run.
        runs: how many independent runs, at least 2. Their scatter gives the errors.
        steps: of the kernel in each stage; by default until the particles forget their starts.
        ess_fraction: the share of the effective sample size that each stage's weights keep.
        record: `state -> pytree` of what to report, where the state has only a `position`.
        max_seconds: after about this long, go to β = 1 in one step, and say so.
        checkpoint: a directory to save to, every minute. The same call resumes.
        progress: whether to show a bar; by default on a terminal or in a notebook.
        devices: the devices to spread the particles over; by default all.

    Returns:
        A `Result` with equally weighted draws `(runs, particles)`, and a `log_evidence()`.

    Reference:
        Del Moral, Doucet and Jasra (2006); Jasra, Stephens, Doucet and Tsagaris (2011).

    >>> import jax, jaxmc
    >>> from jax.scipy.stats import norm
    >>> def logdensity(x):
    ...     return norm.logpdf(x) + norm.logpdf(2.0, x, 0.5)
    >>> key = jax.random.key(0)
    >>> result = jaxmc.smc(key, logdensity, jaxmc.random_walk, norm.logpdf, jaxmc.random.normal)
    >>> round(result.log_evidence().value), round(result.summary()["x"].mean, 1)
    (-3, 1.6)
    """
    check_key(key)
    particles, runs = check_count("particles", particles, 4), check_count("runs", runs, 2)
    steps = None if steps is None else check_count("steps", steps)
    share = float(check_scalar("ess_fraction", check_fraction("ess_fraction", ess_fraction)))
    if under_trace(key):
        raise TypeError("smc chooses its stages as it goes, so it cannot be traced.")
    stages = Stages(key, max_seconds, checkpoint, progress)
    Layout.over_devices(particles, devices)
    draw = as_function("draw_reference", draw_reference)
    target = as_function("logdensity", logdensity)
    density = path.Tempered(
        beta=np.asarray(1, jax.dtypes.canonicalize_dtype(float)),
        _target=target,
        _reference=as_function("reference", reference),
    )
    keep = optional_function("record", record)
    density, target, keep = with_orders((density, target, keep), key_orders(draw))
    example = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), shapes_from(drawn, draw, KEY_TYPE))
    require_constants(target, example)
    recorded(keep, jax.tree.map(lambda x: x[None], example))  # so that a faulty one fails now
    kernel = AtTemperature(inner=as_builder(inner), density=density)

    def new_key(rng: Generator) -> Key:
        return random.fold_in(key, rng.integers(2**32, dtype=np.uint32))

    def evaluate(positions: Position) -> Particles:
        target, base = (np.asarray(x, float) for x in once_in_batches(_terms, density, positions))
        valid = target - base < np.inf
        stages.counts[1] += np.count_nonzero(~valid)
        slope = np.where(valid, target - base, -np.inf)
        return Particles(jax.tree.map(np.asarray, positions), base, slope)

    def first(rng: Generator, count: int = runs * particles) -> Particles:
        numbers = np.arange(count, dtype=np.uint32)
        found = evaluate(once_in_batches(_draws, (draw, new_key(rng)), numbers))
        require_support(np.isfinite(found.base))
        return found

    def move(rng: Generator, state: Tempered) -> Tempered:
        beta = np.asarray(state.beta, density.beta.dtype)
        here = kernel.replace(density=density.replace(beta=beta)).tuned(state.tuned)
        states = states_at(here, state.particles.points)
        if state.tuned:
            copies = rows(states, rng.integers(runs * particles, size=_TUNING_CHAINS))
            with warnings.catch_warnings():  # of restarts, which do not touch the particles
                warnings.simplefilter("ignore", SamplingWarning)
                here, _ = warmup(new_key(rng), here, copies, _TUNING_STEPS, devices=devices)

        def advance(_: Particles, count: int) -> Particles:
            nonlocal states
            if stages.deadline.is_past():
                raise OutOfTime(None)
            result = run(new_key(rng), here, states, count, count + 1, _nothing, devices=devices)
            states = result.state
            return evaluate(states.position)

        start = steps or max(state.steps, 4)
        moved, following = decorrelate(advance, state.particles, start, steps or _MOST_STEPS)
        tuned = jax.tree.map(np.asarray, here.settings)
        return state._replace(particles=moved, steps=following, tuned=tuned)

    start = Tempered(
        particles=NO_PARTICLES._replace(points=example), tuned=compiled(_settings)(kernel, example)
    )
    facts = {"the function": "smc", "particles": particles, "runs": runs, "steps": steps}
    facts |= {"ess_fraction": share, "the kernel": type(kernel.wrapped()).__name__}

    def draw_points() -> Position:
        return first(stages.generator("probe"), 32).points

    with stages.resumed(facts, density, draw_points, lambda x: np.stack(evaluate(x)[1:])):
        advance = functools.partial(tempered.advance, first, move, runs, share)
        state = stages.run("tempered SMC", advance, start)
        problems = []
        if not (is_whole := state.done):
            problems = [f"max_seconds stopped smc at β = {state.beta:.3g}, short of the target."]
            state = tempered.reweighted(stages.generator("cut"), state, 1.0)
        problems += [f"{text} {faults.FOR_SMC}" for text in faults.of_runs(state)]
        problems += faults.of_invalid(int(stages.counts[1]))
        points, stopped_by = state.particles.points, "steps" if is_whole else "seconds"
        found, rounding = probed(state, FreeDensity(logdensity=target, space=as_space({})), points)
        found = merged(
            [Findings(tuple(problems), (f"smc took {state.stage - 1:,} stages.",)), found]
        )
        result = of_runs(state, points, keep, stopped_by, faults.FOR_SMC, found, rounding)
        stages.save_result(result)
    warn(concerns_of(result))
    return result
