"""Three posteriors on the data of the inference-gym package, whose NumPy modules are read."""

from importlib import import_module

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.constraints import interval, positive
from tests.posteriors.common import Posterior, floats, lognormal, moments, normal, student

# The package's moments are credited with as many independent draws as posteriordb's.
DRAWS = 10_000


def dataset(name):
    return import_module(f"inference_gym.internal.datasets.{name}")


def published(target, **labels):
    truth, rows = import_module(f"inference_gym.targets.ground_truth.{target}"), {}
    for name, label in labels.items():
        mean, sd = (getattr(truth, f"IDENTITY_{label}_{x}") for x in ("MEAN", "STANDARD_DEVIATION"))
        rows |= moments(name, mean, sd, DRAWS)
    return rows


def item_response():
    data = dataset("synthetic_item_response_theory")
    # Three in four of the pairs were answered, so a masked table is cheaper than a gather.
    signs = floats(np.zeros((400, 100)))
    signs[data.STUDENT_IDS, data.QUESTION_IDS] = 2.0 * data.CORRECT - 1
    answered = np.abs(signs)

    def logdensity(p):
        prior = (
            normal(p["mean_ability"], 0.75, 1.0)
            + normal(p["ability"], 0, 1.0)
            + normal(p["difficulty"], 0, 1.0)
        )
        logits = p["mean_ability"] + p["ability"][:, None] - p["difficulty"]
        return prior + jnp.sum(answered * jax.nn.log_sigmoid(signs * logits))

    centre = {"mean_ability": 0.0, "ability": np.zeros(400), "difficulty": np.zeros(100)}
    reference = published(
        "synthetic_item_response_theory",
        mean_ability="MEAN_STUDENT_ABILITY",
        ability="CENTERED_STUDENT_ABILITY",
        difficulty="QUESTION_DIFFICULTY",
    )
    return Posterior(logdensity, centre, {}, reference=reference)


def volatility():
    returns = np.diff(np.log(dataset("sp500_closing_prices").CLOSING_PRICES))
    squares = floats((returns - returns.mean()) ** 2)

    def log_variances(p):
        def step(last, shock):
            return (p["persistence"] * last + shock,) * 2

        shocks = p["shock_scale"] * p["z"]
        shocks = shocks.at[0].divide(jnp.sqrt(1 - p["persistence"] ** 2))
        return p["mean"] + jax.lax.scan(step, jnp.zeros_like(shocks[0]), shocks)[1]

    def logdensity(p):
        prior = (
            19 * jnp.log1p(p["persistence"])
            + 0.5 * jnp.log1p(-p["persistence"])
            + student(p["mean"], 1, 0, 5)
            + student(p["shock_scale"], 1, 0, 2)
            + normal(p["z"], 0, 1.0)
        )
        h = log_variances(p)
        return prior - 0.5 * jnp.sum(h + squares * jnp.exp(-h))

    def report(p):
        return {name: p[name] for name in p if name != "z"} | {"h": log_variances(p)}

    centre = {"persistence": 0.0, "mean": 0.0, "shock_scale": 1.0, "z": np.zeros(len(squares))}
    reference = published(
        "stochastic_volatility_log_sp500",
        persistence="PERSISTENCE_OF_VOLATILITY",
        mean="MEAN_LOG_VOLATILITY",
        shock_scale="WHITE_NOISE_SHOCK_SCALE",
        h="LOG_VOLATILITY",
    )
    constraints = {"persistence": interval(-1, 1), "shock_scale": positive}
    return Posterior(logdensity, centre, constraints, report, reference)


def brownian_reference(observed):
    """The locations are normal given the two scales, whose logarithms are summed over a grid."""
    times, seen = np.arange(1.0, len(observed) + 1), ~np.isnan(observed)
    walk = np.minimum.outer(times, times)
    # In the eigenvectors of the walk's covariance the observations are independent.
    values, vectors = np.linalg.eigh(walk[np.ix_(seen, seen)])
    y, cross = vectors.T @ observed[seen], walk[:, seen] @ vectors
    logs = np.stack(np.meshgrid(*[np.linspace(-12, 3, 151)] * 2), axis=-1).reshape(-1, 2)
    innovation, noise = np.exp(2 * logs).T[..., None]
    variances = innovation * values + noise
    log_weights = -0.5 * (np.log(variances) + y**2 / variances).sum(1) - (logs**2).sum(1) / 8
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()

    def averaged(name, mean, variance=0.0):
        overall = weights @ mean
        return moments(name, overall, np.sqrt(weights @ (variance + (mean - overall) ** 2)))

    means = (innovation * y / variances) @ cross.T
    spreads = innovation * times - (innovation**2 / variances) @ cross.T**2
    return (
        averaged("innovation_scale", np.exp(logs[:, 0]))
        | averaged("observation_scale", np.exp(logs[:, 1]))
        | averaged("locations", means, spreads)
    )


def brownian():
    observed = np.float64(dataset("brownian_motion_missing_middle_observations").OBSERVED_LOC)
    seen = np.flatnonzero(~np.isnan(observed))
    y = floats(observed[seen])

    def logdensity(p):
        return (
            lognormal(p["innovation_scale"], 0, 2.0)
            + lognormal(p["observation_scale"], 0, 2.0)
            + normal(jnp.diff(p["locations"], prepend=0.0), 0, p["innovation_scale"])
            + normal(y, p["locations"][seen], p["observation_scale"])
        )

    constraints = {"innovation_scale": positive, "observation_scale": positive}
    centre = dict.fromkeys(constraints, 1.0) | {"locations": np.zeros(len(observed))}
    return Posterior(logdensity, centre, constraints, reference=brownian_reference(observed))


MODELS = {model.__name__: model for model in (item_response, volatility, brownian)}
