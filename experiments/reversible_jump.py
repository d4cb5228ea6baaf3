"""Reversible jump between a line segment and a triangle.

Model "segment", with probability 0.2: x uniform on (0, 1). Model "triangle": uniform on
0 < x₂ < x₁ < 1. A jump up appends a uniform, and a jump down drops x₂.
All chains start on the segment.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import compare, compare_means, run_experiment

import jaxmc
from jaxmc.jumps import jump, model, space

EXACT = {"segment": 1 / 2, "triangle[0]": 2 / 3, "triangle[1]": 1 / 3}


def segment(x):
    return jnp.where((x > 0) & (x < 1), 0.0, -jnp.inf)


def triangle(x):
    return jnp.where((x[1] > 0) & (x[1] < x[0]) & (x[0] < 1), jnp.log(2.0), -jnp.inf)


def window(x):
    return jnp.maximum(x - 0.3, 0), jnp.minimum(x + 0.3, 1)


def slide(key, x):
    low, high = window(x)
    y = jaxmc.random.uniform(key, (), x.dtype, low, high)
    back_low, back_high = window(y)
    return y, jnp.log((high - low) / (back_high - back_low))


def reflect(key, x):
    return 1 - x[::-1], 0.0


def main():
    models = {
        "segment": model(
            segment, 0.5, lambda f: jaxmc.metropolis_hastings(f, slide), probability=0.2
        ),
        "triangle": model(
            triangle, [0.6, 0.3], lambda f: jaxmc.metropolis_hastings(f, reflect), probability=0.8
        ),
    }
    grow = jump(
        "segment",
        "triangle",
        forward=lambda x, u: jnp.array([x, u]),
        inverse=lambda y: (y[0], y[1]),
        draw=lambda key, x: jaxmc.random.uniform(key),
        logproposal=lambda u, x: segment(u),
        probabilities=(0.7, 0.4),
    )
    target = space(models, [grow])
    kernel = jaxmc.reversible_jump(target)
    result = jaxmc.sample(jax.random.key(0), kernel, target.position("segment"), chains=1024)
    print(result.models(), end="\n\n")
    means = compare_means(result.summary(), EXACT)
    means["P(segment)"] = result.models().probabilities["segment"], 0.2
    compare("P(segment)", *means["P(segment)"])
    return {"means": means, "result": result}


def figure(findings):
    import matplotlib.pyplot as plt

    draws = {name: np.asarray(x)[:, ::200] for name, x in findings["result"].draws.items()}
    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 3.2), layout="constrained")
    left.hist(draws["segment"][draws["model"] == 0], bins=10, density=True)
    left.set(title=f"segment: {np.mean(draws['model'] == 0):.1%} of draws", xlabel="x")
    right.plot(*draws["triangle"][draws["model"] == 1].T, ".", markersize=2)
    right.set(title="triangle", xlabel="x₁", ylabel="x₂", aspect="equal")
    return figure


if __name__ == "__main__":
    run_experiment(main, figure)
