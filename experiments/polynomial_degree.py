"""The degree of a polynomial regression, by birth and death of coefficients.

The data are simulated: a quadratic plus noise of known size. With independent N(0, 1) priors on
the coefficients, each model's evidence is a normal density, so the exact answer is known.
"""

import jax
import numpy as np
from common import compare, run_experiment
from jax.scipy.stats import norm
from scipy.special import softmax
from scipy.stats import multivariate_normal

import jaxmc

NOISE, MOST_COEFFICIENTS = 0.4, 5
X = np.linspace(-1, 1, 30)
Y = np.float32(0.5 + X - 0.6 * X**2 + NOISE * np.random.default_rng(0).normal(size=len(X)))
BASIS = np.float32(np.polynomial.legendre.legvander(X, MOST_COEFFICIENTS - 1))


def logdensity(coefficients):
    fitted = BASIS[:, : len(coefficients)] @ coefficients
    return norm.logpdf(Y, fitted, NOISE).sum() + norm.logpdf(coefficients).sum()


def exact_probabilities():
    bases = [BASIS[:, :size].astype(float) for size in range(1, MOST_COEFFICIENTS + 1)]
    covariances = [basis @ basis.T + NOISE**2 * np.eye(len(X)) for basis in bases]
    return softmax([multivariate_normal.logpdf(Y, cov=covariance) for covariance in covariances])


def main():
    target = jaxmc.jumps.nested(
        logdensity,
        np.zeros(MOST_COEFFICIENTS),
        draw=lambda key, coefficients: 0.5 * jaxmc.random.normal(key),
        logproposal=lambda new, coefficients: norm.logpdf(new, 0, 0.5),
    )
    kernel = jaxmc.reversible_jump(target)
    result = jaxmc.sample(jax.random.key(0), kernel, target.position("size_1"), chains=512)
    models, exact = result.models(), dict(zip(target.names, exact_probabilities(), strict=True))
    print(models, end="\n\n")
    means = {name: (models.probabilities[name], p) for name, p in exact.items() if p > 1e-4}
    means["Bayes factor, 3 to 2"] = (
        models.bayes_factor("size_3", "size_2"),
        exact["size_3"] / exact["size_2"],
    )
    for name, pair in means.items():
        compare(name, *pair)
    return {"means": means, "result": result}


def figure(findings):
    import matplotlib.pyplot as plt

    result = findings["result"]
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    for chain in range(60):
        size = int(result.state.position["model"][chain]) + 1
        curve = BASIS[:, :size] @ np.asarray(result.state.position[f"size_{size}"])[chain]
        left.plot(X, curve, color=f"C{size - 1}", alpha=0.3)
    left.plot(X, Y, "ko", markersize=3)
    left.set(xlabel="x", ylabel="y")
    degrees = range(MOST_COEFFICIENTS)
    sampled = [estimate.value for estimate in result.models().probabilities.values()]
    right.bar(degrees, sampled, color=[f"C{degree}" for degree in degrees])
    right.plot(degrees, exact_probabilities(), "k_", markersize=20, label="exact")
    right.set(xlabel="degree", ylabel="posterior probability")
    right.legend()
    return figure


if __name__ == "__main__":
    run_experiment(main, figure)
