"""The chance that an O-ring fails at 31 °F, the temperature of the Challenger launch.

Data: 23 shuttle launches (Dalal, Fowlkes and Hoadley 1989). P(failure at t) = logistic(α + βt).
The prior is flat in β, and exp(α) is exponential with a mean b that centres α on its estimate.
The exact answers come from quadrature.
"""

import jax
import jax.numpy as jnp
import numpy as np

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
