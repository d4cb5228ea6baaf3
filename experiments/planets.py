"""One planet or two? A star's radial velocity on 40 nights, simulated with two.

Each planet has a circular orbit, and adds a·sin(2πft) + b·cos(2πft). The posterior of a frequency
has many narrow peaks, and the two planets can trade places. Given the frequencies the model is
linear, so a grid over them gives the exact evidence.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import compare, compare_means, run_experiment
from jax.scipy.stats import norm
from scipy.special import logsumexp

import jaxmc

NOISE, SPREAD = 2.0, 5.0  # m/s: of a measurement, and of the prior of each amplitude
LOWEST, HIGHEST = 1 / 100, 1 / 4  # per day: the prior of a frequency is uniform

rng = np.random.default_rng(0)
DAYS = np.sort(rng.uniform(-50, 50, 40))
SIGNAL = 6 * np.sin(2 * np.pi * DAYS / 31 + 1) + 2.5 * np.sin(2 * np.pi * DAYS / 7.3)
VELOCITY = SIGNAL + NOISE * rng.normal(size=40)


def velocity(position, days):
    phase = 2 * jnp.pi * position["frequency"][:, None] * days
    return position["offset"] + position["a"] @ jnp.sin(phase) + position["b"] @ jnp.cos(phase)


def logprior(position):
    linear = sum(norm.logpdf(position[name], 0, SPREAD).sum() for name in ("a", "b", "offset"))
    return linear - position["frequency"].size * np.log(HIGHEST - LOWEST)


def logdensity(position):
    return logprior(position) + norm.logpdf(VELOCITY, velocity(position, DAYS), NOISE).sum()


def fit(key, planets):
    def draw_prior(key):
        first, second = jaxmc.random.split(key)
        a, b, offsets = SPREAD * jaxmc.random.normal(first, (3, planets))
        frequency = jaxmc.random.uniform(second, (planets,), minval=LOWEST, maxval=HIGHEST)
        return {"frequency": frequency, "a": a, "b": b, "offset": offsets[0]}

    def record(state):
        frequency = state.position["frequency"]
        return {**state.position, "first is outer": frequency[0] == frequency.min()}

    bounds = {"frequency": jaxmc.constraints.interval(LOWEST, HIGHEST)}
    return jaxmc.evidence(key, logdensity, logprior, draw_prior, constraints=bounds, record=record)


def exact_log_evidence(planets, points=600):
    grid = LOWEST + (HIGHEST - LOWEST) * (np.arange(points) + 0.5) / points
    phase = 2 * np.pi * grid[:, None] * DAYS
    basis = np.vstack([np.sin(phase), np.cos(phase), np.ones(40)]) * SPREAD / NOISE
    chosen = np.indices([points] * planets).reshape(planets, -1).T
    chosen = np.column_stack([chosen, chosen + points, np.full(len(chosen), -1)])
    precision = (basis @ basis.T)[chosen[:, :, None], chosen[:, None]] + np.eye(2 * planets + 1)
    seen = (basis @ VELOCITY / NOISE)[chosen, None]
    gain = np.sum(seen * np.linalg.solve(precision, seen), axis=(1, 2))
    logs = (gain - np.linalg.slogdet(precision)[1]) / 2
    return logsumexp(logs) - np.log(len(logs)) + float(norm.logpdf(VELOCITY, 0, NOISE).sum())


def main():
    results = {planets: fit(jax.random.key(planets), planets) for planets in (1, 2)}
    means = compare_means(results[2].summary(), {"first is outer": 0.5})
    for planets, result in results.items():
        name = f"log Z with {planets}"
        means[name] = result.log_evidence(), exact_log_evidence(planets)
        compare(name, *means[name])
    one, two = (result.log_evidence() for result in results.values())
    factor = jaxmc.Estimate(two.value - one.value, np.hypot(one.error, two.error))
    print(f"log Bayes factor for the second planet: {factor}")
    return {"means": means, "results": results, "factor": factor}


def figure(findings):
    import matplotlib.pyplot as plt

    figure, (series, periods) = plt.subplots(
        1, 2, figsize=(8, 3.4), width_ratios=(2, 1), layout="constrained"
    )
    days = np.linspace(-50, 50, 500)
    for planets, result in findings["results"].items():
        draws = jax.tree.map(lambda x: x[:, 0], result.draws)
        curves = jax.vmap(velocity, (0, None))(draws, days).T
        lines = series.plot(days, curves, color=f"C{planets - 1}", alpha=0.4, linewidth=0.6)
        lines[0].set_label(["one planet", "two planets"][planets - 1])
    series.errorbar(DAYS, VELOCITY, NOISE, fmt="k.", linewidth=0.7)
    series.set(xlabel="day", ylabel="radial velocity (m/s)", title="simulated data")
    series.legend(ncols=2, loc="lower center")
    periods.loglog(*1 / result.draws["frequency"].reshape(-1, 2).T, ".", color="C1", markersize=2)
    periods.set(xlabel="first period (days)", ylabel="second period (days)", xlim=(4, 100))
    periods.set(ylim=(4, 100), title="two planets")
    return figure


if __name__ == "__main__":
    run_experiment(main, figure)
