"""Exact draws from a finite chain and from the Ising model, by two algorithms.

Coupling from the past (Propp and Wilson 1996) must finish every run: keeping only the quick ones
is biased. Fill's algorithm (1998) may be interrupted. The exact answers come from linear algebra,
and from all 65,536 states of the 4×4 torus.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import compare, run_experiment

import jaxmc
from jaxmc import perfect

MATRIX = np.array([[0.5, 0.5, 0.0], [0.0, 0.5, 0.5], [0.9, 0.1, 0.0]])
BETA, EXACT_ENERGY = 0.3, -0.84405407
BLACK = np.indices((4, 4)).sum(axis=0) % 2 == 0
UP = np.ones((4, 4), np.int8)


def chance_of_up(spins):
    around = sum(jnp.roll(spins, shift, axis) for shift in (1, -1) for axis in (0, 1))
    return jax.nn.sigmoid(2 * BETA * around)


def heat_bath(u, spins, colours=(BLACK, ~BLACK)):
    for colour in colours:
        spins = jnp.where(colour, jnp.where(u < chance_of_up(spins), UP, -UP), spins)
    return spins


def sweep(key, spins):
    return heat_bath(jaxmc.random.uniform(key, (4, 4)), spins)


def reversed_sweep(key, spins):
    return heat_bath(jaxmc.random.uniform(key, (4, 4)), spins, (~BLACK, BLACK))


def follow(key, old, new, other):
    """Sweep `other` with uniforms drawn from the ranges that take `old` to `new`."""
    chance = jnp.where(BLACK, chance_of_up(old), chance_of_up(new))
    u = jaxmc.random.uniform(key, (4, 4))
    moved = heat_bath(jnp.where(new > 0, u * chance, chance + u * (1 - chance)), other)
    return jnp.maximum(moved, new)  # rounding can put a uniform on the end of its range


def mean(values):
    return jaxmc.Estimate(np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values)))


def main():
    keys, means = jax.random.split(jax.random.key(0), 4), {}
    past = perfect.from_the_past(keys[0], MATRIX, draws=20_000)
    fill = perfect.fill(keys[1], MATRIX, draws=20_000, max_steps=2, interrupt=True)
    samples = {
        "past": past.draws,
        "past, cut short (biased)": past.draws[past.steps <= 2],
        "Fill, interrupted": fill.draws,
    }
    for name, states in samples.items():
        means[f"P(state 2), {name}"] = mean(states == 2), jaxmc.finite.stationary(MATRIX)[2]

    model = jaxmc.lattice.Ising((4, 4), BETA)
    kernel = jaxmc.lattice.heat_bath(model)
    past = perfect.monotone_from_the_past(keys[2], kernel, *model.extremes(), draws=8192)
    options = {"reverse": reversed_sweep, "follow": follow, "max_steps": 8, "interrupt": True}
    fill = perfect.monotone_fill(keys[3], sweep, -UP, UP, draws=8192, **options)
    energy = jax.jit(jax.vmap(model.energy))
    for name, sample in {"past": past, "Fill, interrupted": fill}.items():
        means[f"Ising energy, {name}"] = mean(np.asarray(energy(sample.draws)) / 16), EXACT_ENERGY
    for name, pair in means.items():
        compare(name, *pair)
    return {"means": means}


def figure(findings):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
    for name, (estimate, exact) in findings["means"].items():
        axes.errorbar(estimate.value - exact, name, xerr=2 * estimate.error, fmt="o", color="C0")
    axes.axvline(0, color="k", linewidth=0.8)
    axes.set(xlabel="estimate − exact answer, ± 2 standard errors")
    figure.axes[0].locator_params(axis="x", nbins=4)
    return figure


if __name__ == "__main__":
    run_experiment(main, figure)
