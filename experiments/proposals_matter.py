"""Three proposals for the inverse chi-square density x^(−5/2)·exp(−2/x), x > 0.

Its variance is infinite, so we compare quantiles. Uniform(0, 100) never sees the tail. The χ²₁
proposal has an unbounded weight, so chains stick when they do reach it. A normal step truncated to
x > 0 is exact, though slow to get far out.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import compare, run_experiment
from jax.scipy.stats import chi2

import jaxmc

QUANTILES = {0.1: 0.63985784, 0.5: 1.6906357, 0.9: 6.8449271}
MASS_ABOVE_100 = 0.0021023413


def logdensity(x):
    return jnp.where(x > 0, -2.5 * jnp.log(x) - 2 / x, -jnp.inf)


KERNELS = {
    "uniform": jaxmc.independence(
        logdensity, lambda key: jaxmc.random.uniform(key, maxval=100.0), lambda y: 0.0
    ),
    "chi-square": jaxmc.independence(
        logdensity, lambda key: jaxmc.random.chisquare(key, 1.0), lambda y: chi2.logpdf(y, 1)
    ),
    "truncated step": jaxmc.random_walk(logdensity, 30.0, bounds=(0, None)),
}


def share(event):
    return jaxmc.Estimate(event.mean(), jaxmc.diagnostics.mcse(event, method="chains"))


def main():
    findings = {}
    for name, kernel in KERNELS.items():
        states = jax.vmap(kernel.init)(jnp.ones(1024))
        result = jaxmc.run(jax.random.key(0), kernel, states, steps=40_000, thin=40)
        draws = np.asarray(result.draws)[:, 500:]
        print(
            f"\n{name}: acceptance {result.acceptance.mean():.3f}, largest draw {draws.max():.0f}"
        )
        below = {level: share(draws <= quantile) for level, quantile in QUANTILES.items()}
        for level, estimate in below.items():
            compare(f"  share below the {level:.0%} quantile", estimate, level)
        tail = share(draws > 100)
        print(f"  share above 100: {tail}   exact {MASS_ABOVE_100:.5f}")
        findings[name] = {"below": below, "tail": tail, "draws": draws}
    return findings


def figure(findings):
    import matplotlib.pyplot as plt
    from scipy.stats import invgamma

    figure, axes = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    x = np.geomspace(0.3, 2000, 200)
    axes.loglog(x, invgamma.sf(x, 1.5, scale=2), "k", linewidth=4, alpha=0.2, label="exact")
    for name, found in findings.items():
        ordered = np.sort(found["draws"], axis=None)
        axes.loglog(x, 1 - np.searchsorted(ordered, x) / len(ordered), label=name)
    axes.set(xlabel="x", ylabel="share of draws above x", ylim=(1e-5, 1.5))
    axes.legend()
    return figure


if __name__ == "__main__":
    run_experiment(main, figure)
