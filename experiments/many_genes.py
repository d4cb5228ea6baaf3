"""A fold change for each of 500 simulated genes, from counts in two groups of six samples.

The counts are negative binomial, with a level and a dispersion for each gene. The parameters are
drawn from their priors, so exactly 90% of the 90% intervals should hold the true value.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import compare, run_experiment
from jax.scipy.special import gammaln

import jaxmc

GENES, TREATED = 500, np.repeat([0, 1], 6)
PRIORS = {"level": (4.0, 1.0), "change": (0.0, 1.0), "log_size": (2.0, 0.5)}  # normal ones


def make_model(counts):
    def logdensity(p):
        size, log_mean = jnp.exp(p["log_size"]), p["level"] + p["change"] * TREATED
        log_odds = log_mean - p["log_size"]
        terms = gammaln(counts + size) - gammaln(size) + counts * log_odds
        terms -= (counts + size) * jnp.logaddexp(0, log_odds)
        return terms.sum() - sum(((p[k] - m) / s) ** 2 for k, (m, s) in PRIORS.items()) / 2

    return logdensity


def main():
    rng = np.random.default_rng(0)
    true = {name: rng.normal(*prior, (GENES, 1)) for name, prior in PRIORS.items()}
    size, mean = np.exp(true["log_size"]), np.exp(true["level"] + true["change"] * TREATED)
    counts = rng.negative_binomial(size, size / (size + mean))
    start = {name: prior[0] for name, prior in PRIORS.items()}
    results = jaxmc.fit_many(jax.random.key(0), make_model, counts, start, target_ess=400)
    print(results)
    row, change = results.summary()["change"], true["change"][:, 0]
    covered = (row.q5 < change) & (change < row.q95)
    coverage = jaxmc.Estimate(covered.mean(), covered.std() / np.sqrt(GENES))
    compare("intervals that hold the true change", coverage, 0.9)
    return {"row": row, "change": change, "coverage": coverage, "trusted": results.trustworthy}


def figure(findings):
    import matplotlib.pyplot as plt

    row, change = findings["row"], findings["change"]
    figure, axes = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    missed = (change < row.q5) | (change > row.q95)
    for chosen, colour, label in ((~missed, "C0", "holds it"), (missed, "C3", "misses it")):
        ends = (x[chosen] - change[chosen] for x in (row.q5, row.q95))
        axes.vlines(change[chosen], *ends, colors=colour, linewidth=0.4, label=label)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set(xlabel="true log fold change", ylabel="90% interval, less the true value")
    axes.legend()
    return figure


if __name__ == "__main__":
    run_experiment(main, figure)
