"""Measure how much a log density is rounded, against its value in float64."""

import jax
import numpy as np
from jax import Array

from jaxmc.backend import precision
from jaxmc.backend.batching import map_chains
from jaxmc.backend.captured import ENABLE_FLOAT64
from jaxmc.backend.memory import once_in_batches
from jaxmc.backend.pytree import is_float, rows
from jaxmc.core.checks import returned_scalar
from jaxmc.core.types import LogDensity, Position

# Rounding of this size in a log density changes acceptance probabilities by as much.
HARMFUL = 0.05

_POSITIONS, _MOST_STEPS = 16, 16


def _values(logdensity: LogDensity, positions: Position) -> Array:
    return map_chains(lambda x: returned_scalar("logdensity", logdensity(x)), positions)


@np.errstate(all="ignore")
def rounding_errors(logdensity: LogDensity, positions: Position) -> np.ndarray:
    """The errors near these positions, as the density is computed now.

    If that is in float64 already, they are those of the value's own last digit. A TypeError means
    that it cannot be evaluated in float64.
    """
    rng = np.random.default_rng(0)

    def nudged(x: np.ndarray) -> np.ndarray:
        """By a few steps of its type, so that even one chain's position is rounded in many ways."""
        if x.dtype not in (np.float32, np.float64):
            return x
        return x + np.spacing(x) * rng.integers(-_MOST_STEPS, _MOST_STEPS, x.shape).astype(
            x.dtype
        ) * (x != 0)

    count = len(jax.tree.leaves(positions)[0])
    positions = jax.tree.map(nudged, rows(positions, np.resize(np.arange(count), _POSITIONS)))
    values = np.asarray(once_in_batches(_values, logdensity, positions))
    if precision.is_widening() or not is_float(values) or precision.is_float64((values, positions)):
        errors = np.spacing(values) * np.linspace(-0.5, 0.5, _POSITIONS)
    else:
        with precision.in_float64(), jax.default_device(jax.local_devices(backend="cpu")[0]):
            exact = once_in_batches(_values, *precision.widened((logdensity, positions)))
        errors = values - np.asarray(exact)
    return errors[np.isfinite(errors)]


def rounding_warning(size: float) -> str:
    cure = "Drop its constant terms, and centre the data"
    if not (precision.is_widening() or precision.has_64_bits()):
        cure += f"; or call jaxmc.fit, which works in float64 on a CPU; or {ENABLE_FLOAT64}"
    return (
        f"The log density has errors of about {size:.2g}, so rounding swamps the sampling. {cure}."
    )
