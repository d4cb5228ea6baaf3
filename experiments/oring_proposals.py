"""The O-ring posterior of oring.py by untuned proposals.

Fixed random walks over a sweep of scales, all in one `vmap`, show acceptance fall while efficiency
peaks. An independence sampler draws exp(α) from its prior and β from a normal.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import compare_means, run_experiment
from oring import EXACT, LOG_B, START, logdensity, record

import jaxmc

SCALES = np.geomspace(0.03, 30, 10)
BETA_MEAN, BETA_SD = -0.2322, 0.1082


def fixed_walk(scale):
    kernel = jaxmc.random_walk(logdensity, {"alpha": scale, "beta": scale / 60})
    states = jax.vmap(kernel.init)({name: jnp.full(64, value) for name, value in START.items()})
    result = jaxmc.run(jax.random.key(0), kernel, states, steps=4000)
    return result.acceptance.mean(), result.draws["alpha"][:, 1000:]


def draw(key):
    alpha_key, beta_key = jaxmc.random.split(key)
    return {
        "alpha": LOG_B + jnp.log(jaxmc.random.exponential(alpha_key)),
        "beta": BETA_MEAN + BETA_SD * jaxmc.random.normal(beta_key),
    }


def logproposal(p):
    return p["alpha"] - jnp.exp(p["alpha"] - LOG_B) - 0.5 * ((p["beta"] - BETA_MEAN) / BETA_SD) ** 2


def main():
    acceptance, draws = jax.jit(jax.vmap(fixed_walk))(SCALES)
    efficiency = np.array(
        [jaxmc.diagnostics.ess(alpha) / alpha.size for alpha in np.asarray(draws)]
    )
    print("   scale  acceptance  ESS of α per step")
    for row in zip(SCALES, acceptance.tolist(), efficiency, strict=True):
        print("{:8.3f} {:11.3f} {:18.4f}".format(*row))

    kernel = jaxmc.independence(logdensity, draw, logproposal)
    summary = jaxmc.sample(jax.random.key(0), kernel, START, chains=1024, record=record).summary()
    print(f"\nThe independence sampler accepts {summary.acceptance['']:.3f}.")
    means = compare_means(summary, EXACT)
    return {"means": means, "acceptance": np.asarray(acceptance), "efficiency": efficiency}


def figure(findings):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    left.semilogx(SCALES, findings["acceptance"], "o-")
    left.set(xlabel="scale", ylabel="acceptance rate")
    right.semilogx(SCALES, findings["efficiency"], "o-")
    right.set(xlabel="scale", ylabel="effective draws of α per step")
    return figure


if __name__ == "__main__":
    run_experiment(main, figure)
