"""Why to start many chains in different places.

The target is uniform on two unit discs, centred at (1, 1) and (−1, −1). Gibbs along the axes never
leaves its disc: one chain looks healthy, and dispersed chains expose it. Gibbs along the diagonals
mixes. The discrete twin is a 4×4 table with mass on two blocks, with or without a bridge.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from common import compare_means, run_experiment

import jaxmc

CENTRES = np.float32([[1, 1], [-1, -1]])


def logdensity(x):
    return jnp.where(jnp.any(jnp.sum((x - CENTRES) ** 2, axis=1) < 1), 0.0, -jnp.inf)


def draw_shift(direction, key, x):
    """Uniform on the chords that the line x + t·direction cuts from the discs."""
    middle = (CENTRES - x) @ direction
    half = jnp.sqrt(jnp.maximum(1 - jnp.sum((CENTRES - x) ** 2, axis=1) + middle**2, 0))
    which, where = jaxmc.random.uniform(key, (2,))
    chords = middle + half * (2 * where - 1)
    return jnp.where(half.sum() == 0, 0, jnp.where(which * half.sum() < half[0], *chords))


def gibbs(*directions):
    units = [np.float32(each) / np.hypot(*each, dtype=np.float32) for each in directions]
    steps = [jaxmc.group_gibbs(jaxmc.groups.translation(u), partial(draw_shift, u)) for u in units]
    return jaxmc.cycle(*steps)


def table_summary(bridge):
    table = np.kron(np.eye(2), np.ones((2, 2)))
    table[1, 2] = bridge

    def logmass(cell):
        return jnp.log(table)[cell[0], cell[1]]

    def start(key):
        return jnp.full(2, jaxmc.random.randint(key, (), 0, 4))

    kernel = jaxmc.coordinatewise(logmass, partial(jaxmc.discrete_gibbs, values=range(4)))
    return jaxmc.sample(jax.random.key(0), kernel, start, chains=256).summary()


def main():
    start = jaxmc.dispersed([0.0, 0.0], logdensity=logdensity)
    axes, diagonals = gibbs((1, 0), (0, 1)), gibbs((1, 1), (1, -1))
    results = {
        "one chain, axes": jaxmc.sample(jax.random.key(0), axes, start, chains=1, draws=4000),
        "many chains, axes": jaxmc.sample(jax.random.key(0), axes, start, chains=256),
        "many chains, diagonals": jaxmc.sample(jax.random.key(0), diagonals, start, chains=256),
    }
    summaries = {name: result.summary() for name, result in results.items()}
    summaries |= {"table": table_summary(0), "table with a bridge": table_summary(0.5)}
    for name, summary in summaries.items():
        print(f"== {name}\n{summary}\n")
    means = compare_means(summaries["many chains, diagonals"], {"x[0]": 0.0, "x[1]": 0.0})
    return {"means": means, "summaries": summaries, "results": results}


def figure(findings):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
    for axes, (name, result) in zip(panels, findings["results"].items(), strict=True):
        for chain in np.asarray(result.draws)[:6, :200]:
            axes.plot(*chain.T, ".", markersize=3)
        axes.set(title=name, xlim=(-2.1, 2.1), ylim=(-2.1, 2.1), aspect="equal")
    return figure


if __name__ == "__main__":
    run_experiment(main, figure)
