"""Allele frequencies from ABO blood groups, by data augmentation.

Data: Clarke and others (1959). With the unseen numbers of AA and BB genotypes filled in, the
frequencies (p, q, r) are Dirichlet. Averaging that conditional's mean instead of its draws (the
Rao-Blackwell estimate) gives the same answer with a smaller error.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import compare_means, run_experiment

import jaxmc

A, B, AB, NEITHER = 186, 38, 13, 284
START = {"frequencies": np.full(3, 1 / 3), "homozygous": np.zeros(2, int)}
EXACT = [0.21402106, 0.050980415, 0.73499853]


def draw_homozygous(key, position):
    p_and_q, r = position["frequencies"][:2], position["frequencies"][2]
    return jaxmc.random.binomial(key, jnp.array([A, B]), p_and_q / (p_and_q + 2 * r))


def concentration(position):
    aa, bb = position["homozygous"]
    return 1.0 + jnp.array([A + aa + AB, B + bb + AB, A - aa + B - bb + 2 * NEITHER])


def draw_frequencies(key, position):
    return jaxmc.random.dirichlet(key, concentration(position))


def record(state):
    alpha = concentration(state.position)
    return {"draws": state.position["frequencies"], "rao_blackwell": alpha / alpha.sum()}


def main():
    kernel = jaxmc.cycle(
        jaxmc.conditional(draw_homozygous, on="homozygous"),
        jaxmc.conditional(draw_frequencies, on="frequencies"),
    )
    summary = jaxmc.sample(jax.random.key(0), kernel, START, 1024, 50, 200, record=record).summary()
    exact = {f"{name}[{i}]": value for name in summary for i, value in enumerate(EXACT)}
    means = compare_means(summary, exact)
    gain = summary["draws"].mcse / summary["rao_blackwell"].mcse
    print(f"Rao-Blackwellisation divides the standard errors by {gain.round(1)}.")
    return {"means": means, "summary": summary, "gain": gain}


def figure(findings):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6.4, 3), layout="constrained")
    for offset, (name, row) in zip((-0.1, 0.1), findings["summary"].items(), strict=True):
        axes.errorbar(np.arange(3) + offset, row.mean - EXACT, 2 * row.mcse, fmt="o", label=name)
    axes.axhline(0, color="k", linewidth=0.5)
    axes.set_xticks(range(3), ["p", "q", "r"])
    axes.set(ylabel="error, ± 2 standard errors")
    axes.legend()
    return figure


if __name__ == "__main__":
    run_experiment(main, figure)
