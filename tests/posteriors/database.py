"""Eleven posteriors of posteriordb, written from its model descriptions."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.constraints import interval, ordered, positive, simplex
from tests.posteriors.common import Posterior, floats, lognormal, normal, student

FOLDER = Path(__file__).parents[3] / "shared" / "posteriordb"


def eight_schools(data):
    def report(p):
        return {"mu": p["mu"], "tau": p["tau"], "theta": p["mu"] + p["tau"] * p["z"]}

    def logdensity(p):
        prior = normal(p["mu"], 0, 5.0) + student(p["tau"], 1, 0, 5) + normal(p["z"], 0, 1.0)
        return prior + normal(data["y"], report(p)["theta"], data["sigma"])

    return Posterior(
        logdensity, {"mu": 0.0, "tau": 1.0, "z": np.zeros(8)}, {"tau": positive}, report
    )


def kidiq(data):
    def logdensity(p):
        mean = p["beta"][0] + p["beta"][1] * data["mom_iq"]
        return student(p["sigma"], 1, 0, 2.5) + normal(data["kid_score"], mean, p["sigma"])

    return Posterior(logdensity, {"beta": np.zeros(2), "sigma": 1.0}, {"sigma": positive})


def lagged(data):
    order, y = int(data["K"]), data["y"]
    return np.stack([y[order - lag : -lag] for lag in range(1, order + 1)], axis=1), y[order:]


def ark(data):
    lags, y = lagged(data)

    def logdensity(p):
        prior = (
            normal(p["alpha"], 0, 10.0)
            + normal(p["beta"], 0, 10.0)
            + student(p["sigma"], 1, 0, 2.5)
        )
        return prior + normal(y, p["alpha"] + lags @ p["beta"], p["sigma"])

    centre = {"alpha": 0.0, "beta": np.zeros(lags.shape[1]), "sigma": 1.0}
    return Posterior(logdensity, centre, {"sigma": positive})


def garch_deviations(p, data):
    def step(variance, y):
        return p["alpha0"] + p["alpha1"] * (y - p["mu"]) ** 2 + p["beta1"] * variance, variance

    first = jnp.asarray(data["sigma1"] ** 2, jnp.result_type(p["mu"]))
    return jnp.sqrt(jax.lax.scan(step, first, data["y"])[1])


def garch(data):
    def logdensity(p):
        return normal(data["y"], p["mu"], garch_deviations(p, data))

    constraints = {
        "alpha0": positive,
        "alpha1": interval(0, 1),
        "beta1": lambda p: interval(0, 1 - p["alpha1"]),
    }
    return Posterior(
        logdensity, {"mu": 0.0, "alpha0": 1.0, "alpha1": 0.5, "beta1": 0.25}, constraints
    )


def mixture_likelihood(p, y):
    first, second = (
        jnp.log(weight / p["sigma"][k]) - 0.5 * ((y - p["mu"][k]) / p["sigma"][k]) ** 2
        for k, weight in enumerate((p["theta"], 1 - p["theta"]))
    )
    return jnp.logaddexp(first, second).sum()


def mixture(data):
    def logdensity(p):
        prior = (
            normal(p["mu"], 0, 2.0)
            + normal(p["sigma"], 0, 2.0)
            + 4 * jnp.log(p["theta"] * (1 - p["theta"]))
        )
        return prior + mixture_likelihood(p, data["y"])

    centre = {"mu": np.array([0.0, 1.0]), "sigma": np.ones(2), "theta": 0.5}
    return Posterior(
        logdensity, centre, {"mu": ordered, "sigma": positive, "theta": interval(0, 1)}
    )


def centred(data):
    return data["X"][:, 1:] - data["X"][:, 1:].mean(axis=0, dtype=float).astype(data["X"].dtype)


def diamonds(data):
    design = centred(data)

    def logdensity(p):
        prior = (
            normal(p["b"], 0, 1.0)
            + student(p["Intercept"], 3, 8, 10)
            + student(p["sigma"], 3, 0, 10)
        )
        return prior + normal(data["Y"], p["Intercept"] + design @ p["b"], p["sigma"])

    return Posterior(
        logdensity, {"b": np.zeros(24), "Intercept": 0.0, "sigma": 1.0}, {"sigma": positive}
    )


def eight_schools_centred(data):
    def logdensity(p):
        prior = normal(p["mu"], 0, 5.0) + student(p["tau"], 1, 0, 5)
        effects = normal(p["theta"], p["mu"], p["tau"])
        return prior + effects + normal(data["y"], p["theta"], data["sigma"])

    return Posterior(logdensity, {"mu": 0.0, "tau": 1.0, "theta": np.zeros(8)}, {"tau": positive})


def hmm(data):
    def report(p):
        return {"theta1": p["theta1"], "theta2": p["theta2"], "mu": jnp.stack([p["mu1"], p["mu2"]])}

    def logdensity(p):
        log_transition = jnp.log(jnp.stack([p["theta1"], p["theta2"]]))
        emissions = -0.5 * (data["y"][:, None] - report(p)["mu"]) ** 2

        def forward(last, emission):
            return jax.nn.logsumexp(last[:, None] + log_transition, axis=0) + emission, None

        last = jax.lax.scan(forward, emissions[0], emissions[1:])[0]
        return normal(p["mu1"], 3, 1.0) + normal(p["mu2"], 10, 1.0) + jax.nn.logsumexp(last)

    centre = {"theta1": np.full(2, 0.5), "theta2": np.full(2, 0.5), "mu1": 1.0, "mu2": 2.0}
    constraints = {
        "theta1": simplex,
        "theta2": simplex,
        "mu1": positive,
        "mu2": lambda p: interval(p["mu1"], None),
    }
    return Posterior(logdensity, centre, constraints, report)


def log_populations(theta, start, years, steps_a_year=4):
    """Lotka-Volterra in logarithms by the classical Runge-Kutta rule, at the end of each year."""
    h = 1 / steps_a_year
    growth, coupling = jnp.stack([theta[0], -theta[2]]), jnp.stack([-theta[1], theta[3]])

    def slope(logs):
        return growth + coupling * jnp.exp(logs[::-1])

    def step(logs, _):
        k1 = slope(logs)
        k2 = slope(logs + h / 2 * k1)
        k3 = slope(logs + h / 2 * k2)
        k4 = slope(logs + h * k3)
        return (logs + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4),) * 2

    path = jax.lax.scan(step, start, length=years * steps_a_year)[1]
    return path[steps_a_year - 1 :: steps_a_year]


def lynx_hare(data):
    observed = np.log(np.vstack([data["y_init"], data["y"]]))
    means, deviations = floats([1, 0.05, 1, 0.05]), floats([0.5, 0.05, 0.5, 0.05])

    def logdensity(p):
        prior = (
            normal(p["theta"], means, deviations)
            + lognormal(p["sigma"], -1, 1.0)
            + lognormal(p["z_init"], jnp.log(10.0), 1.0)
        )
        start = jnp.log(p["z_init"])
        path = jnp.vstack([start, log_populations(p["theta"], start, len(data["ts"]))])
        return prior + normal(observed, path, p["sigma"])

    centre = {"theta": np.ones(4), "z_init": np.ones(2), "sigma": np.ones(2)}
    return Posterior(logdensity, centre, dict.fromkeys(centre, positive))


def motorcycle(data):
    def process(p, suffix):
        """A Gaussian process in a basis of sines, and the log prior of its parameters."""
        sd, length, z = (p[name + suffix] for name in ("sdgp", "lscale", "zgp"))
        decay = jnp.exp(-((length * data["slambda" + suffix][:, 0]) ** 2) / 4)
        weights = sd * (2 * np.pi) ** 0.25 * jnp.sqrt(length) * decay * z
        inverse_gamma = -2.124909 * jnp.log(length) - 0.0177 / length
        prior = student(sd, 3, 0, 36) + inverse_gamma + normal(z, 0, 1.0)
        return data["Xgp" + suffix] @ weights, prior

    def logdensity(p):
        (f, prior_f), (g, prior_g) = process(p, "_1"), process(p, "_sigma_1")
        prior = student(p["Intercept"], 3, -13, 36) + student(p["Intercept_sigma"], 3, 0, 10)
        likelihood = normal(data["Y"], p["Intercept"] + f, jnp.exp(p["Intercept_sigma"] + g))
        return prior + prior_f + prior_g + likelihood

    scales = ("sdgp_1", "lscale_1", "sdgp_sigma_1", "lscale_sigma_1")
    centre = dict.fromkeys(scales, 1.0) | {
        "Intercept": 0.0,
        "zgp_1": np.zeros(40),
        "Intercept_sigma": 0.0,
        "zgp_sigma_1": np.zeros(20),
    }
    return Posterior(logdensity, centre, dict.fromkeys(scales, positive))


def radon(data):
    county = data["county_idx"].astype(np.int32) - 1

    def logdensity(p):
        prior = (
            normal(p["alpha"], p["mu_alpha"], p["sigma_alpha"])
            + normal(p["beta"], 0, 10.0)
            + normal(p["mu_alpha"], 0, 10.0)
            + normal(p["sigma_alpha"], 0, 1.0)
            + normal(p["sigma_y"], 0, 1.0)
        )
        slopes = p["beta"][0] * data["log_uppm"] + p["beta"][1] * data["floor_measure"]
        return prior + normal(data["log_radon"], p["alpha"][county] + slopes, p["sigma_y"])

    constraints = {"sigma_alpha": positive, "sigma_y": positive}
    centre = {"alpha": np.zeros(int(data["J"])), "beta": np.zeros(2), "mu_alpha": 0.0}
    return Posterior(logdensity, centre | dict.fromkeys(constraints, 1.0), constraints)


MODELS = {
    model.__name__: model
    for model in (
        *(eight_schools, kidiq, ark, garch, mixture, diamonds),
        *(hmm, lynx_hare, motorcycle, radon, eight_schools_centred),
    )
}


def read(name):
    """The data in the default float type, and the reference moments with indices from 0."""
    stored = json.loads((FOLDER / f"{name.removesuffix('_centred')}.json").read_text())
    reference = {}
    for label, row in stored["reference"].items():
        entry, _, index = label.rstrip("]").partition("[")
        # Each reference is from 10,000 nearly independent draws, or better.
        reference[f"{entry}[{int(index) - 1}]" if index else entry] = row | {"se": row["sd"] / 100}
    return {key: floats(value)[()] for key, value in stored["data"].items()}, reference
