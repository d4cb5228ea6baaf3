"""Two separated modes: f(x, y) + 2·f(x − 5, y − 5), with f = exp(−½(x²/0.25 + y²/2)).

Every chain starts in the lighter mode. A random walk seldom leaves it. Tempering finds the
weights 1/3 and 2/3, and with a normalised reference the normalising constant too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import compare, compare_means, run_experiment
from jax.scipy.stats import norm

import jaxmc

VARIANCES = np.float32([0.25, 2])
EXACT = {"far": 2 / 3}
LOG_Z = 2.5899158


def logdensity(x):
    near, far = (-0.5 * jnp.sum((x - centre) ** 2 / VARIANCES) for centre in (0, 5))
    return jnp.logaddexp(near, jnp.log(2.0) + far)


def record(state):
    return {"x": state.position, "far": state.position[0] > 2.5}


def main():
    kernels = {
        "random walk": jaxmc.random_walk(logdensity),
        "tempering": jaxmc.tempering(
            logdensity,
            jaxmc.random_walk,
            rungs=8,
            reference=lambda x: norm.logpdf(x, 0, 6).sum(),
            draw_reference=lambda key: 6 * jaxmc.random.normal(key, (2,)),
        ),
    }
    walk, ladder = (
        jaxmc.sample(jax.random.key(0), kernel, [0.0, 0.0], chains=256, record=record)
        for kernel in kernels.values()
    )
    stuck = float(walk.draws["far"].mean())
    print(f"The random walk spends {stuck:.2%} of its time in the heavier mode.\n")
    print(ladder.ladder(), end="\n\n")
    means = compare_means(ladder.summary(), EXACT)
    means["log Z"] = ladder.log_evidence(), LOG_Z
    compare("log Z", *means["log Z"])
    return {"means": means, "stuck": stuck, "walk": walk, "ladder": ladder}


def figure(findings):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(
        1, 2, figsize=(7, 3.4), sharex=True, sharey=True, layout="constrained"
    )
    for axes, name, title in zip(
        panels, ("walk", "ladder"), ("random walk", "tempering"), strict=True
    ):
        axes.plot(
            *np.asarray(findings[name].draws["x"])[:, ::100].reshape(-1, 2).T, ".", markersize=2
        )
        axes.set(title=title, xlabel="x", ylabel="y")
    return figure


if __name__ == "__main__":
    run_experiment(main, figure)
