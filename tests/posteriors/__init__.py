"""Fourteen real posteriors and Neal's funnel, each with reference moments. The data stay outside.

`load` makes the data in JAX's default float type, so call it after enabling float64.
"""

from importlib.util import find_spec

import jax.numpy as jnp
import numpy as np

from tests.posteriors import database, gym
from tests.posteriors.common import Posterior, moments, normal
from tests.posteriors.database import FOLDER, mixture

__all__ = ["EASY", "FOLDER", "NAMES", "REAL", "Posterior", "absent", "errors", "load", "mixture"]

EASY = ("eight_schools", "kidiq", "ark", "garch", "mixture", "diamonds")
REAL = (*database.MODELS, *gym.MODELS)
NAMES = (*REAL, "funnel")


def funnel():
    """v ~ N(0, 3), and nine x ~ N(0, exp(v/2)). The tails of x are too heavy to estimate its
    moments, so the reference has those of z = x·exp(−v/2)."""

    def logdensity(p):
        return normal(p["v"], 0, 3.0) + normal(p["x"], 0, jnp.exp(p["v"] / 2))

    def report(p):
        return {**p, "z": p["x"] * jnp.exp(-p["v"] / 2)}

    reference = moments("v", 0, 3) | moments("z", np.zeros(9), 1)
    return Posterior(logdensity, {"v": 0.0, "x": np.zeros(9)}, {}, report, reference)


def absent(name):
    """Why this posterior cannot be loaded here, or None if it can."""
    if name in database.MODELS and not FOLDER.exists():
        return "../shared/posteriordb is absent"
    if name in gym.MODELS and not find_spec("inference_gym"):
        return "the package inference-gym is not installed"
    return None


def load(name):
    """The posterior. A test that asks for one whose data is absent is skipped."""
    if name not in NAMES:
        raise ValueError(f"There is no posterior {name!r}. The names are {', '.join(NAMES)}.")
    if reason := absent(name):
        import pytest  # the benchmarks ask `absent` first, and run without pytest

        pytest.skip(reason)
    if name in database.MODELS:
        data, reference = database.read(name)
        return database.MODELS[name](data)._replace(reference=reference)
    return gym.MODELS.get(name, funnel)()


def errors(summary, reference):
    """The worst mean, in combined standard errors, and the worst relative error of a deviation."""
    rows = [(summary[name], exact) for name, exact in reference.items()]
    means = [abs(row.mean - m["mean"]) / np.hypot(row.mcse, m["se"]) for row, m in rows]
    return np.max(means), np.max([abs(row.sd / m["sd"] - 1) for row, m in rows])
