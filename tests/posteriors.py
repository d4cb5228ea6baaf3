"""Six posteriors of posteriordb, written from its model descriptions. The data stay outside."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.constraints import interval, ordered, positive

FOLDER = Path(__file__).parents[2] / "shared" / "posteriordb"


class Posterior(NamedTuple):
    logdensity: Callable
    centre: dict
    constraints: dict
    report: Callable = lambda position: position
    reference: dict | None = None


def normal(x, mean, sd):
    z = (x - mean) / sd
    return -0.5 * jnp.sum(z**2) - jnp.sum(jnp.log(sd)) * (z.size / jnp.size(sd))


def student(x, degrees, mean, scale):
    return -(degrees + 1) / 2 * jnp.log1p(((x - mean) / scale) ** 2 / degrees)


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
    return data["X"][:, 1:] - data["X"][:, 1:].mean(axis=0, dtype=float).astype(np.float32)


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


MODELS = {model.__name__: model for model in (eight_schools, kidiq, ark, garch, mixture, diamonds)}


def read(name):
    """The data as float32 arrays, and the reference moments with indices from 0."""
    stored = json.loads((FOLDER / f"{name}.json").read_text())
    reference = {}
    for label, moments in stored["reference"].items():
        entry, _, index = label.rstrip("]").partition("[")
        reference[f"{entry}[{int(index) - 1}]" if index else entry] = moments
    return {key: np.float32(value) for key, value in stored["data"].items()}, reference


def load(name):
    data, reference = read(name)
    return MODELS[name](data)._replace(reference=reference)


def errors(summary, reference):
    """The worst mean, in combined standard errors, and the worst relative error of a deviation."""
    rows = [(summary[name], moments) for name, moments in reference.items()]
    means = [abs(row.mean - m["mean"]) / np.hypot(row.mcse, m["sd"] / 100) for row, m in rows]
    return max(means), max(abs(row.sd / m["sd"] - 1) for row, m in rows)
