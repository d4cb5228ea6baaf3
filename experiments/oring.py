"""The chance that an O-ring fails at 31 °F, the temperature of the Challenger launch.

Data: 23 shuttle launches (Dalal, Fowlkes and Hoadley 1989). P(failure at t) = logistic(α + βt).
The prior is flat in β, and exp(α) is exponential with a mean b that centres α on its estimate.
The exact answers come from quadrature.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import compare_means, run_experiment

import jaxmc

TEMPERATURE = np.array(
    [53, 57, 58, 63, 66, 67, 67, 67, 68, 69, 70, 70, 70, 70, 72, 73, 75, 75, 76, 76, 78, 79, 81.0]
)
FAILED = np.array([1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0.0])
LOG_B = 15.620117
START = {"alpha": 15.0, "beta": -0.23}
EXACT = {"alpha": 15.090221, "beta": -0.23375961, "failure at 31F": 0.99945507}


def logdensity(position):
    logit = position["alpha"] + position["beta"] * TEMPERATURE
    likelihood = jnp.sum(FAILED * logit - jax.nn.softplus(logit))
    return likelihood + position["alpha"] - jnp.exp(position["alpha"] - LOG_B)


def record(state):
    alpha, beta = state.position["alpha"], state.position["beta"]
    return {**state.position, "failure at 31F": jax.nn.sigmoid(alpha + 31 * beta)}


def main():
    result = jaxmc.sample(jax.random.key(0), jaxmc.random_walk(logdensity), START, record=record)
    summary = result.summary()
    print(summary, end="\n\n")
    return {"means": compare_means(summary, EXACT), "summary": summary, "draws": result.draws}


def figure(findings):
    import matplotlib.pyplot as plt

    alpha, beta = (np.asarray(findings["draws"][name])[:, -1] for name in ("alpha", "beta"))
    degrees = np.linspace(30, 85, 111)
    chance = 1 / (1 + np.exp(-alpha[:, None] - beta[:, None] * degrees))
    low, middle, high = np.quantile(chance, [0.05, 0.5, 0.95], axis=0)
    figure, axes = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
    axes.fill_between(degrees, low, high, alpha=0.25, label="90% interval")
    axes.plot(degrees, middle, label="posterior median")
    axes.plot(TEMPERATURE, FAILED, "ko", alpha=0.4, label="launches")
    axes.axvline(31, color="C3", linestyle=":", label="31 °F")
    axes.set(xlabel="temperature (°F)", ylabel="probability of failure")
    axes.legend(loc="center right")
    return figure


if __name__ == "__main__":
    run_experiment(main, figure)
