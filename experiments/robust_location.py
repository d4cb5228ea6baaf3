"""A multivariate t model for location and scale, by three Gibbs samplers.

Data: Darwin's 15 differences in plant height (Fisher 1935), so p = 1 here, with ν = 4 and the prior
|Σ|^(−(p+1)/2). Each observation has a latent weight u. The samplers draw Σ given μ; draw it with μ
integrated out; and add a scaling of (Σ, u) together, which is parameter expansion.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from common import compare_means, run_experiment

import jaxmc
from jaxmc import random

Y = np.float32([-67, -48, 6, 8, 14, 16, 23, 24, 28, 29, 41, 49, 56, 60, 75])[:, None]
(N, P), NU = Y.shape, 4
START = {"mu": np.zeros(P), "Sigma": 1000 * np.eye(P), "u": np.ones(N)}
EXACT = {"mu[0]": 26.047348, "log sigma": 3.333258}


def weighted_mean(p):
    return p["u"] @ Y / p["u"].sum()


def draw_mu(key, p):
    return random.multivariate_normal(key, weighted_mean(p), p["Sigma"] / p["u"].sum())


def draw_sigma(collapsed, key, p):
    residuals = Y - (weighted_mean(p) if collapsed else p["mu"])
    return random.inverse_wishart(key, N - collapsed, (residuals.T * p["u"]) @ residuals)


def draw_weights(key, p):
    distance = jnp.sum((Y - p["mu"]) @ jnp.linalg.inv(p["Sigma"]) * (Y - p["mu"]), axis=1)
    return random.gamma(key, (NU + P) / 2, (N,)) / ((NU + distance) / 2)


def draw_log_factor(key, p):
    return jnp.log(random.chisquare(key, N * NU) / (NU * p["u"].sum()))


def record(state):
    return {"mu": state.position["mu"], "log sigma": jnp.log(state.position["Sigma"][0, 0]) / 2}


def main():
    weights, mu = jaxmc.conditional(draw_weights, on="u"), jaxmc.conditional(draw_mu, on="mu")
    plain, collapsed = (jaxmc.conditional(partial(draw_sigma, c), on="Sigma") for c in (0, 1))
    scaling = jaxmc.group_gibbs(jaxmc.groups.scaling(), draw_log_factor, on=("Sigma", "u"))
    samplers = {
        "plain": jaxmc.cycle(weights, plain, mu),
        "collapsed": jaxmc.cycle(weights, collapsed, mu),
        "expanded": jaxmc.cycle(weights, collapsed, mu, scaling),
    }
    findings = {}
    for name, kernel in samplers.items():
        result = jaxmc.sample(jax.random.key(0), kernel, START, 256, 50, 1000, record=record)
        summary = result.summary()
        efficiency = summary["log sigma"].ess_bulk / 256_000
        print(f"\n{name}: {efficiency:.2f} effective draws of log σ per sweep")
        findings[name] = {"means": compare_means(summary, EXACT), "efficiency": efficiency}
    return findings


def figure(findings):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6.4, 2.4), layout="constrained")
    axes.barh(list(findings), [found["efficiency"] for found in findings.values()])
    axes.set(xlabel="effective draws of log σ per sweep")
    return figure


if __name__ == "__main__":
    run_experiment(main, figure)
