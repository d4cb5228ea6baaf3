"""The failure rates of ten pumps, by Gibbs sampling.

Data: Gaver and O'Muircheartaigh (1987). Failures ~ Poisson(λᵢ·tᵢ), λᵢ ~ Gamma(α, β) and
β ~ Gamma(γ, δ), with rates for second parameters. The exact answers come from quadrature.
"""

import jax
import numpy as np
from common import compare_means, run_experiment

import jaxmc

FAILURES = np.float32([5, 1, 5, 14, 3, 19, 1, 1, 4, 22])
TIME = np.float32([94.32, 15.72, 62.88, 125.76, 5.24, 31.44, 1.05, 1.05, 2.1, 10.48])
ALPHA, GAMMA, DELTA = 1.8, 0.01, 1.0
START = {"rates": np.ones(10), "beta": 1.0}
EXACT_RATES = [0.070259687, 0.15417008, 0.10406892, 0.12322082, 0.62776922]
EXACT_RATES += [0.61367341, 0.8276507, 0.8276507, 1.2992038, 1.8433856]
EXACT = {"beta": 2.4690304, "mean rate": 0.79270402}
EXACT |= {f"rates[{pump}]": rate for pump, rate in enumerate(EXACT_RATES)}


def draw_rates(key, position):
    return jaxmc.random.gamma(key, FAILURES + ALPHA) / (TIME + position["beta"])


def draw_beta(key, position):
    return jaxmc.random.gamma(key, GAMMA + 10 * ALPHA) / (DELTA + position["rates"].sum())


KERNEL = jaxmc.cycle(
    jaxmc.conditional(draw_rates, on="rates"), jaxmc.conditional(draw_beta, on="beta")
)


def record(state):
    return {**state.position, "mean rate": ALPHA / state.position["beta"]}


def main():
    result = jaxmc.sample(jax.random.key(0), KERNEL, START, warmup=50, draws=200, record=record)
    summary = result.summary()
    print(summary, end="\n\n")
    return {"means": compare_means(summary, EXACT), "summary": summary}


def figure(findings):
    import matplotlib.pyplot as plt

    rates, pumps = findings["summary"]["rates"], np.arange(10)
    figure, axes = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
    spread = [rates.median - rates.q5, rates.q95 - rates.median]
    axes.errorbar(pumps, rates.median, spread, fmt="o", label="posterior median and 90% interval")
    axes.plot(pumps, FAILURES / TIME, "x", label="failures / time")
    axes.set(xlabel="pump", ylabel="failure rate", yscale="log", xticks=pumps)
    axes.legend()
    return figure


if __name__ == "__main__":
    run_experiment(main, figure)
