"""The record of a test posterior, and the pieces that the models share."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc.backend.pytree import scalar_names


class Posterior(NamedTuple):
    """`centre` is the origin of the free coordinates, and `report` maps a position to the
    quantities that `reference` names. A reference has a mean, an sd and the mean's error, se."""

    logdensity: Callable
    centre: dict
    constraints: dict
    report: Callable = lambda position: position
    reference: dict | None = None

    def init(self):
        """`key -> position`: uniform on (−2, 2) in free coordinates, at a finite density."""
        return jaxmc.dispersed(
            self.centre, constraints=self.constraints, logdensity=self.logdensity, integers=True
        )


def floats(values):
    """A NumPy array of JAX's default float type."""
    return np.array(values, jax.dtypes.canonicalize_dtype(float))


def moments(name, mean, sd, draws=np.inf):
    """The reference rows of one array, known from so many independent draws, or exactly."""
    mean, sd = np.broadcast_arrays(mean, sd)
    rows = zip(scalar_names(name, mean.shape), mean.flat, sd.flat, strict=True)
    return {
        label: {"mean": float(m), "sd": float(s), "se": float(s / np.sqrt(draws))}
        for label, m, s in rows
    }


def normal(x, mean, sd):
    z = (x - mean) / sd
    return -0.5 * jnp.sum(z**2) - jnp.sum(jnp.log(sd)) * (z.size / jnp.size(sd))


def lognormal(x, mean, sd):
    return normal(jnp.log(x), mean, sd) - jnp.sum(jnp.log(x))


def student(x, degrees, mean, scale):
    return -(degrees + 1) / 2 * jnp.log1p(((x - mean) / scale) ** 2 / degrees)
