"""When did the rate of British coal-mining disasters change?

Data: yearly counts from 1851 (Jarrett 1979). The first m are Poisson(λ₁) and the rest Poisson(λ₂),
with Gamma(1, 1) rates and m uniform. Plain Gibbs alternates between m and the rates. Collapsed
Gibbs integrates the rates out of m's conditional, which makes every draw independent.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import compare_means, run_experiment
from jax.scipy.special import gammaln

import jaxmc

DIGITS = (
    "45410434063340263354531441553425223421322111130010110031"
    "03220111010100021000110233112111124200014000100000100101"
)
COUNTS = np.float32(list(DIGITS))
YEARS = len(COUNTS)
START = {"m": 56, "rates": [1.0, 1.0]}
EXACT = {"m": 40.07101, "m is 41": 0.24502017, "rates[0]": 3.0642355, "rates[1]": 0.92236752}


def rate_posterior(m):
    """The shapes and rates of the two gamma conditionals."""
    before = jnp.cumsum(COUNTS)[m - 1]
    return 1 + jnp.array([before, COUNTS.sum() - before]), 1.0 + jnp.array([m, YEARS - m])


def joint(position):
    shape, rate = rate_posterior(position["m"])
    return jnp.sum((shape - 1) * jnp.log(position["rates"]) - rate * position["rates"])


def collapsed(position):
    shape, rate = rate_posterior(position["m"])
    return jnp.sum(gammaln(shape) - shape * jnp.log(rate))


def draw_rates(key, position):
    shape, rate = rate_posterior(position["m"])
    return jaxmc.random.gamma(key, shape) / rate


def record(state):
    return {**state.position, "m is 41": state.position["m"] == 41}


def main():
    findings = {}
    for name, logdensity in (("plain", joint), ("collapsed", collapsed)):
        kernel = jaxmc.cycle(
            jaxmc.discrete_gibbs(logdensity, range(1, YEARS + 1), on="m"),
            jaxmc.conditional(draw_rates, on="rates"),
        )
        result = jaxmc.sample(jax.random.key(0), kernel, START, 1024, 50, 200, record=record)
        summary = result.summary()
        print(f"\n{name} Gibbs: {summary['m'].ess_bulk:,.0f} effective draws of m")
        means = compare_means(summary, EXACT)
        findings[name] = {"means": means, "summary": summary, "m": np.asarray(result.draws["m"])}
    return findings


def figure(findings):
    import matplotlib.pyplot as plt

    years, m = 1851 + np.arange(YEARS), findings["collapsed"]["m"]
    figure, (top, bottom) = plt.subplots(2, figsize=(6.4, 4), sharex=True, layout="constrained")
    top.bar(years, COUNTS, color="gray")
    top.set(ylabel="disasters")
    bottom.bar(years, np.bincount(m.ravel() - 1, minlength=YEARS) / m.size)
    bottom.set(xlabel="last year of the high rate", ylabel="posterior probability")
    return figure


if __name__ == "__main__":
    run_experiment(main, figure)
