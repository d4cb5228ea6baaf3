"""Normal hierarchies, whose effects are exactly normal given their scales."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import linalg, special

from jaxmc.constraints import interval, positive

# How a scale may be written: its constraint, and the standard deviation that it gives.
FORMS = {
    "deviation": (positive, lambda x: x),
    "bounded": (interval(0, 3), lambda x: x),
    "precision": (positive, lambda x: x**-0.5),
    "log variance": (None, lambda x: jnp.exp(x / 2)),
}


def normal(x, centre=0.0, scale=1.0):
    return jnp.sum(-0.5 * ((x - centre) / scale) ** 2 - jnp.log(scale))


class Hierarchy(NamedTuple):
    """y ~ N(mu + the sum of `design[name] @ effects`, noise), with effects ~ N(0, its scale)."""

    y: np.ndarray
    design: dict
    noise: float
    is_centred: bool = True
    form: str = "deviation"

    def __call__(self, p):
        mean, total = p["mu"], normal(p["mu"], 0, 10)
        for name, matrix in self.design.items():
            scale = FORMS[self.form][1](p[f"scale_{name}"])
            prior, factor = (scale, 1.0) if self.is_centred else (1.0, scale)
            total += normal(p[name], 0, prior) + normal(p[f"scale_{name}"])
            mean += matrix @ (factor * p[name])
        return total + normal(self.y, mean, self.noise)

    @property
    def start(self):
        effects = {name: np.zeros(x.shape[1]) for name, x in self.design.items()}
        return {"mu": 0.0, **effects, **{f"scale_{name}": 1.0 for name in self.design}}

    @property
    def constraints(self):
        constraint = FORMS[self.form][0]
        return {f"scale_{name}": constraint for name in self.design if constraint is not None}

    def log_marginal(self, **scales):
        """Of standard deviations, with the rest integrated out."""
        covariance = 100 + self.noise**2 * np.eye(len(self.y))
        covariance += sum(scales[name] ** 2 * x @ x.T for name, x in self.design.items())
        misfit = self.y @ np.linalg.solve(covariance, self.y) + np.linalg.slogdet(covariance)[1]
        return -0.5 * (misfit + sum(x**2 for x in scales.values()))

    def log_marginals(self, scales):
        """The same at many values of the only scale, with one factorisation."""
        (design,) = self.design.values()
        rest = 100 + self.noise**2 * np.eye(len(self.y))
        values, vectors = linalg.eigh(design @ design.T, rest)
        variances = 1 + np.outer(scales**2, values)
        misfits = (self.y @ vectors) ** 2 / variances + np.log(variances)
        return -0.5 * (misfits.sum(axis=1) + scales**2)


class SharedScale(NamedTuple):
    """Non-centred effects a and b, whose variances are shares of one whole."""

    model: Hierarchy

    def __call__(self, p):
        share, design = p["scale_share"] / 3, self.model.design
        parts = jnp.sqrt(share) * design["a"] @ p["a"] + jnp.sqrt(1 - share) * design["b"] @ p["b"]
        prior = sum(normal(p[x]) for x in ("a", "b", "scale")) + normal(p["mu"], 0, 10)
        return prior + normal(self.model.y, p["mu"] + p["scale"] * parts, self.model.noise)

    @property
    def start(self):
        return {k: self.model.start[k] for k in ("mu", "a", "b")} | {
            "scale": 1.0,
            "scale_share": 1.0,
        }

    @property
    def constraints(self):
        return {"scale": positive, "scale_share": interval(0, 3)}


class Slopes(NamedTuple):
    """An intercept and a slope for each group, with a correlation, and noise of deviation 1."""

    x: np.ndarray
    y: np.ndarray
    is_centred: bool = True

    @staticmethod
    def simulated(groups=40):
        """The slopes hardly vary, so their scale can vanish, and their correlation is unknown."""
        rng = np.random.default_rng(0)
        x = rng.normal(size=(groups, 4))
        return Slopes(
            x, rng.normal(rng.normal(size=(groups, 1)) + rng.normal(0, 0.1, (groups, 1)) * x)
        )

    def __call__(self, p):
        (a, b), r, scale_a, scale_b = p["effects"], p["r"], p["scale_a"], p["scale_b"]
        slope, rest = r * scale_b / scale_a, scale_b * jnp.sqrt(1 - r**2)
        prior = normal(a, 0, scale_a) + normal(b, slope * a, rest)
        if not self.is_centred:
            prior, a, b = normal(a) + normal(b), scale_a * a, slope * scale_a * a + rest * b
        prior += normal(scale_a) + normal(scale_b) + jnp.log1p(-(r**2))
        return prior + normal(self.y, a[:, None] + b[:, None] * self.x)

    @property
    def start(self):
        return {"effects": np.zeros((2, len(self.x))), "r": 0.0, "scale_a": 1.0, "scale_b": 1.0}

    @property
    def constraints(self):
        return {"r": interval(-1, 1), "scale_a": positive, "scale_b": positive}

    def log_marginals(self, r, scale_a, scale_b):
        """On a grid with these three axes, with the effects integrated out."""
        r, a, b = np.meshgrid(r, scale_a, scale_b, indexing="ij")
        prior = np.linalg.inv(np.moveaxis([[a * a, r * a * b], [r * a * b, b * b]], (0, 1), (3, 4)))
        total = np.log1p(-(r**2)) - (a**2 + b**2) / 2
        for x, y in zip(self.x, self.y, strict=True):
            design = np.stack([np.ones_like(x), x])
            precision = prior + design @ design.T
            total += np.linalg.inv(precision) @ (design @ y) @ (design @ y) / 2
            total += np.log(np.linalg.det(prior) / np.linalg.det(precision)) / 2
        return total


class Horseshoe(NamedTuple):
    """y ~ N(effects, 1), effects ~ N(0, scale·local), and half-Cauchy priors on both of those."""

    y: np.ndarray
    is_centred: bool = False

    @staticmethod
    def simulated(size=20):
        return Horseshoe(np.random.default_rng(0).normal(np.r_[30, -12, 4, np.zeros(size - 3)]))

    def __call__(self, p):
        scales = p["scale"] * p["local"]
        prior, factor = (scales, 1.0) if self.is_centred else (1.0, scales)
        tails = jnp.log1p(p["local"] ** 2).sum() + jnp.log1p(p["scale"] ** 2)
        return normal(p["effects"], 0, prior) + normal(self.y, factor * p["effects"]) - tails

    @property
    def start(self):
        return {"effects": 0 * self.y, "local": 1 + 0 * self.y, "scale": 1.0}

    @property
    def constraints(self):
        return {"local": positive, "scale": positive}

    def posterior(self):
        """Logs, the law of the scale's on those, and that of each local one given the scale."""
        logs = np.linspace(-12, 12, 600)
        variances = 1 + np.exp(2 * (logs[:, None, None] + logs))
        joint = np.exp(-(self.y[:, None] ** 2) / variances / 2) / variances**0.5 / np.cosh(logs)
        sums = joint.sum(axis=2, keepdims=True) + 1e-300
        log_weights = np.log(sums).sum(axis=(1, 2)) - np.log(np.cosh(logs))
        return logs, special.softmax(log_weights), joint / sums

    def draws(self, seed):
        rng, (logs, weights, local) = np.random.default_rng(seed), self.posterior()
        picked = rng.choice(len(logs), (4, 128), p=weights)
        below = local[picked].cumsum(axis=-1) < rng.random((4, 128, len(self.y), 1))
        scale, local = np.exp(logs[picked]), np.exp(logs[below.sum(axis=-1)])
        share = 1 / (1 + (scale[..., None] * local) ** -2)
        effects = rng.normal(share * self.y, share**0.5)
        effects /= 1 if self.is_centred else scale[..., None] * local
        return {"effects": effects, "local": local, "scale": scale}


def simulated(noise, **labels):
    rng = np.random.default_rng(0)
    design = {name: np.eye(x.max() + 1)[x] for name, x in labels.items()}
    mean = 3 + sum(x @ rng.normal(0, 0.5, x.shape[1]) for x in design.values())
    return Hierarchy(rng.normal(mean, noise), design, noise)


def one_way(noise=0.3, groups=8):
    return simulated(noise, a=np.arange(3 * groups) % groups)


def nested(noise=0.05):
    return simulated(noise, a=np.arange(24) // 6, b=np.arange(24) // 2)


def rough_draws(model):
    """Not from the posterior, as a short run's are not."""
    rng = np.random.default_rng(0)

    def around(name, x):
        noise = rng.normal(0, 0.3, (4, 16, *np.shape(x)))
        noise = noise.clip(-0.9, 0.9) if name == "r" else noise
        return 0.7 * np.exp(noise) if name.startswith("scale") else x + noise

    return {name: around(name, x) for name, x in model.start.items()}
