"""Discs of radius 0.35 and random colours fall on the unit square for ever. What does one see?

Drawing each new leaf under the others until the square is covered gives an exact sample: it is
coupling from the past (Kendall and Thönnes 1999). Stopping the forward process at first cover does
not, since the top leaf is then the one that filled the last gap. Two points show the same leaf
with probability |A ∩ B| / |A ∪ B|, where A and B are the discs about them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import compare, run_experiment
from jax.tree_util import Partial

import jaxmc

RADIUS, PIXELS, APART, DRAWS = 0.35, 12, 3, 16_384
BARE = np.zeros((PIXELS, PIXELS), np.float32)


def leaf(key, pixels):
    """Which pixels a leaf covers, and its colour in (0, 1). Its centre may miss the square."""
    u = jaxmc.random.uniform(key, (3,), np.float32)
    x, y = (1 + 2 * RADIUS) * u[:2] - RADIUS
    grid = np.linspace(0, 1, pixels, dtype=np.float32)
    return (grid[:, None] - x) ** 2 + (grid - y) ** 2 < RADIUS**2, u[2]


def fall(key, picture):
    return jnp.where(*leaf(key, len(picture)), picture)


def from_the_past(key, pixels, draws):
    bare = np.zeros((pixels, pixels), np.float32)
    return jaxmc.perfect.monotone_from_the_past(key, fall, bare, bare + 1, draws=draws).draws


def until_covered(under, key):
    def add(carry):
        count, picture = carry
        covers, colour = leaf(jaxmc.random.fold_in(key, count), PIXELS)
        return count + 1, jnp.where(covers & ~(under & (picture > 0)), colour, picture)

    return jax.lax.while_loop(lambda c: (c[1] == 0).any() & (c[0] < 10_000), add, (0, BARE))[1]


def same_leaf(pictures):
    """How often a corner shows the leaf of a pixel `APART` along an edge."""
    turned = [np.rot90(np.asarray(pictures), turns, axes=(1, 2)) for turns in range(4)]
    shares = np.mean([each[:, 0, 0] == each[:, 0, APART] for each in turned], axis=0)
    return jaxmc.Estimate(shares.mean(), shares.std(ddof=1) / np.sqrt(len(shares)))


def main():
    ratio = APART / (PIXELS - 1) / (2 * RADIUS)
    overlap = 2 * (np.arccos(ratio) - ratio * np.sqrt(1 - ratio**2))
    exact = overlap / (2 * np.pi - overlap)
    key, *keys = jax.random.split(jax.random.key(0), 3)
    cover = jax.jit(
        lambda under, k: jax.vmap(Partial(until_covered, under))(jax.random.split(k, DRAWS))
    )
    pictures = {
        "from the past": from_the_past(key, PIXELS, 4096),
        "new leaves under": cover(True, keys[0]),
        "forward to first cover (biased)": cover(False, keys[1]),
    }
    means = {name: (same_leaf(each), exact) for name, each in pictures.items()}
    for name, pair in means.items():
        compare(f"P(same leaf), {name}", *pair)
    return {"means": means}


def figure(findings):
    import matplotlib.pyplot as plt

    figure, row = plt.subplots(1, 4, figsize=(6.4, 1.9), layout="constrained")
    for axes, picture in zip(row, from_the_past(jax.random.key(0), 160, 4), strict=True):
        axes.imshow(picture, cmap="turbo", vmin=0, vmax=1)
        axes.set_axis_off()
    figure.suptitle("Four exact draws")
    return figure


if __name__ == "__main__":
    run_experiment(main, figure)
