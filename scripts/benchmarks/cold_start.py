"""Count the gradients a chain until many chains from a cold start have the right second moments.

    python -m scripts.benchmarks.cold_start [--chains 4096] [--limit 400] [targets]

On an accelerator chains are nearly free, so this count stands for the run time; nothing is timed.
Chains start uniformly on (−2, 2) in free coordinates. `banana_as_published` has instead the starts
of the authors of LAPS, which are normal and twice as wide as the target. After each step of the
warmup, a parameter's squared bias is (the mean of x² over chains − E[x²])² / Var[x²]. A count is
that of the first step from which the largest of these, or their average, is under 0.01 for three
steps. No stranded chain is restarted. BlackJAX's LAPS runs from the same starts, in its unadjusted
phase. `item_response` runs only if it is named: on a CPU, 2,048 chains take two seconds a gradient.
"""

import argparse
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc.adaptation import tuner
from jaxmc.adaptation.optimizer import as_optimizer
from jaxmc.adaptation.pool import PlainPool
from jaxmc.adaptation.schedule import Schedule
from tests.posteriors import gym

THRESHOLD, HELD = 0.01, 3
WARMUP = 200
LARGEST_DENSE = 128  # as in `fit`
EXACT_DRAWS = 400_000


class Target(NamedTuple):
    """A log density of a free vector, and the mean and variance of each `report(x)`²."""

    logdensity: Callable
    mean: np.ndarray
    variance: np.ndarray
    report: Callable = lambda x: x
    deviations: tuple[float, ...] | None = None  # of normal starts, in place of uniform ones

    def start(self, key):
        if self.deviations:
            return jax.random.normal(key, self.mean.shape) * np.array(self.deviations)
        return jax.random.uniform(key, self.mean.shape, minval=-2, maxval=2)


def from_draws(logdensity, draws, **rest):
    return Target(logdensity, np.mean(draws**2, axis=0), np.var(draws**2, axis=0), **rest)


def banana():
    def logdensity(x):
        return -0.5 * ((x[0] / 10) ** 2 + (x[1] - 0.03 * (x[0] ** 2 - 100)) ** 2)

    first, second = np.random.default_rng(0).normal(size=(2, EXACT_DRAWS))
    return from_draws(logdensity, np.stack([10 * first, second + 3 * (first**2 - 1)], axis=1))


def gaussian():
    """The ill-conditioned Gaussian of inference-gym: its seed gives its covariance."""
    generator = np.random.RandomState(10)
    precisions = np.sort(generator.gamma(0.5, size=100))
    axes = np.linalg.qr(generator.randn(100, 100))[0]
    root, variances = axes * np.sqrt(precisions), axes**2 @ (1 / precisions)
    return Target(lambda x: -0.5 * jnp.sum((x @ root) ** 2), variances, 2 * variances**2)


def brownian():
    """The two scales are drawn from a fine grid, and the locations are normal given them."""
    posterior = gym.brownian()
    observed = np.float64(gym.dataset("brownian_motion_missing_middle_observations").OBSERVED_LOC)
    times, seen = np.arange(1.0, len(observed) + 1), ~np.isnan(observed)
    walk, generator = np.minimum.outer(times, times), np.random.default_rng(0)
    values, vectors = np.linalg.eigh(walk[np.ix_(seen, seen)])
    y, cross = vectors.T @ observed[seen], walk[:, seen] @ vectors
    logs = np.stack(np.meshgrid(*[np.linspace(-12, 3, 301)] * 2), axis=-1).reshape(-1, 2)
    innovation, noise = np.exp(2 * logs).T[..., None]
    variances = innovation * values + noise
    log_weights = -0.5 * (np.log(variances) + y**2 / variances).sum(1) - (logs**2).sum(1) / 8
    weights = np.exp(log_weights - log_weights.max())
    chosen = generator.choice(len(logs), EXACT_DRAWS, p=weights / weights.sum())
    means = (innovation * y / variances) @ cross.T
    spreads = np.sqrt(np.abs(innovation * times - (innovation**2 / variances) @ cross.T**2))
    locations = generator.normal(means[chosen], spreads[chosen])

    def report(x):
        return jnp.concatenate([jnp.exp(x[:2]), x[2:]])

    def logdensity(x):
        scales = {"innovation_scale": jnp.exp(x[0]), "observation_scale": jnp.exp(x[1])}
        return posterior.logdensity(scales | {"locations": x[2:]}) + x[0] + x[1]

    return from_draws(logdensity, np.hstack([np.exp(logs[chosen]), locations]), report=report)


def item_response():
    """The published means and deviations give the moments of x², for marginals this near normal."""
    posterior = gym.item_response()
    mean, sd = np.array([(x["mean"], x["sd"]) for x in posterior.reference.values()]).T

    def logdensity(x):
        return posterior.logdensity(
            {"mean_ability": x[0], "ability": x[1:401], "difficulty": x[401:]}
        )

    return Target(logdensity, mean**2 + sd**2, 2 * sd**4 + 4 * mean**2 * sd**2)


# Each with the count that Robnik and Seljak report for LAPS, from their own starts.
TARGETS = {
    "banana": (banana, 17),
    "banana_as_published": (lambda: banana()._replace(deviations=(20, 10)), 17),
    "gaussian": (gaussian, 308),
    "brownian": (brownian, 206),
    "item_response": (item_response, 185),
}


@jax.jit
def _step(kernel, optimizer, memory, own, states, key, schedule):
    """One step of `jaxmc.warmup`, which itself shows no chain on the way."""
    chains = len(states.position)
    kernel = kernel.tuned(memory.values)
    states = jax.vmap(kernel)(jaxmc.random.split(key, chains), states)
    signals = jax.vmap(kernel.signals, out_axes=-1)(states)
    memory, own, _ = tuner.update(memory, own, signals, optimizer, PlainPool(chains), schedule)
    return memory, own, states


def by_jaxmc(name, key, target, starts, limit) -> Iterator[tuple[int, np.ndarray]]:
    """After each step, the gradients a chain so far and the mean over chains of `report(x)`²."""
    chains, size = starts.shape
    metric = "dense" if size <= LARGEST_DENSE else "low_rank"
    kernel, optimizer = getattr(jaxmc, name)(target.logdensity, metric=metric), as_optimizer(None)
    states = jax.jit(jax.vmap(kernel.init))(starts)
    memory, own = jax.jit(tuner.start)(kernel, jax.tree.map(lambda x: x[0], states), optimizer)
    own = jax.tree.map(lambda x: np.zeros((*x.shape, chains), x.dtype), own)
    gradients, report = 1, jax.jit(jax.vmap(target.report))
    for step, step_key in enumerate(jaxmc.random.split(key, WARMUP)):
        schedule = Schedule(np.int32(step), np.int32(WARMUP))
        memory, own, states = _step(kernel, optimizer, memory, own, states, step_key, schedule)
        if (gradients := gradients + int(np.max(states.leapfrogs))) > limit:
            return
        yield gradients, np.mean(np.asarray(report(states.position)) ** 2, axis=0)


def by_laps(key, target, starts, limit) -> Iterator[tuple[int, np.ndarray]]:
    from blackjax.adaptation.laps import laps

    info, *_ = laps(
        target.logdensity,
        target.start,
        starts.shape[1],
        num_steps1=limit - 1,
        num_steps2=60,  # the fewest that make a step of its second phase
        num_chains=len(starts),
        mesh=jax.sharding.Mesh(jax.devices()[:1], "chains"),
        rng_key=key,
        early_stop=False,
        observables_for_bias=lambda x: target.report(x) ** 2,
        contract=lambda squares: squares,
    )
    return enumerate(np.asarray(info["phase_1"]["bias"]), 2)


def counts(name, key, target, chains, limit) -> list[str]:
    """The gradients until the average squared bias is small, and until the largest is."""
    starts = jax.vmap(target.start)(jax.random.split(key, chains))
    sampler = by_laps if name == "laps" else partial(by_jaxmc, name)
    found, recent = {}, deque(maxlen=HELD)
    for gradients, squares in sampler(key, target, starts, limit):
        recent.append((gradients, (squares - target.mean) ** 2 / target.variance))
        for measure in (np.mean, np.max):
            if sum(measure(biases) < THRESHOLD for _, biases in recent) == HELD:
                found.setdefault(measure, f"{recent[0][0]:,}")
        if np.max in found:
            break
    return [found.get(measure, f"> {limit}") for measure in (np.mean, np.max)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("targets", nargs="*", default=list(TARGETS)[:-1], help=", ".join(TARGETS))
    parser.add_argument("--chains", type=int, default=4096)
    parser.add_argument("--limit", type=int, default=400, help="the most gradients a chain")
    parser.add_argument("--keys", type=int, default=3, help="runs of each sampler on each target")
    parser.add_argument("--samplers", nargs="+", default=["microcanonical", "hmc", "laps"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| target | sampler | average | largest | LAPS, as published |")
    print("|---|---|--:|--:|--:|")
    for name in options.targets:
        build, published = TARGETS[name]
        settings = build(), options.chains, options.limit
        for sampler in options.samplers:
            runs = [counts(sampler, jax.random.key(i), *settings) for i in range(options.keys)]
            cells = [", ".join(each) for each in zip(*runs, strict=True)]
            print(f"| {name} | `{sampler}` | {' | '.join(cells)} | {published} |", flush=True)


if __name__ == "__main__":
    main()
