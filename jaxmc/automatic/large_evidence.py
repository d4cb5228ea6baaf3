"""Explore a posterior of many parameters for `evidence`, by the chains of `fit`.

Nested sampling takes about d³ evaluations in d dimensions. Chains take far fewer, and their draws
teach a transport map under which a normal law is a short way from the posterior.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxmc.backend.pytree import rows
from jaxmc.core.checks import SamplingWarning
from jaxmc.core.estimate import Estimate
from jaxmc.geometry import learning
from jaxmc.kernels.space import FreeDensity
from jaxmc.kernels.transport import Transport, blank
from jaxmc.particles import mixture as mixtures
from jaxmc.particles.mixture import NO_MIXTURE, Mixture
from jaxmc.particles.model import FlatModel
from jaxmc.particles.population import Generator, joined
from jaxmc.particles.reference import log_integral
from jaxmc.results.assembly import is_aligned
from jaxmc.results.positions import positions_of
from jaxmc.results.result import Result
from jaxmc.sampling.deadline import OutOfTime

MANY_PARAMETERS = 50
_DRAWS = 4096

_COPIES = (
    "The posterior has relabelled or reflected copies of its mode, and this is the evidence of "
    "one. Add the log of their number, or impose an ordering."
)


class Explored(NamedTuple):
    """What the chains found. Without a map, its `leaves` are empty.

    Attributes:
        mixture: one component for each mode, under the map.
        check: an estimate of the log evidence from the draws alone, and its error.
        faults: the reasons to distrust the chains.
    """

    stage: int = 0
    done: bool = False
    mixture: Mixture = NO_MIXTURE
    check: np.ndarray = np.zeros(2)
    faults: np.ndarray = np.zeros(0, str)
    leaves: tuple[np.ndarray, ...] = (np.zeros(0),) * len(jax.tree.leaves(blank("terms")))

    @property
    def status(self) -> str:
        return f"{len(self.mixture.means)} modes"

    @property
    def estimate(self) -> Estimate:
        return Estimate(*self.check.tolist())

    @property
    def transport(self) -> Transport | None:
        transport = jax.tree.unflatten(jax.tree.structure(blank("terms")), self.leaves)
        return transport if transport.centre.size else None


def _log_mass(model: FlatModel, rng: Generator, points: np.ndarray) -> tuple[float, float]:
    """By bridge sampling between half of a mode's points and a law fitted to the other half."""
    fitted, others = np.array_split(points, 2)
    law = mixtures.of_one_mode(fitted)
    own, drawn = (model.evaluate(x) for x in (others, law.draw(rng, len(others))))
    return log_integral(own._replace(base=own.target), drawn._replace(base=drawn.target), law)


def advance(
    model: FlatModel, sample: Callable[[], Result], rng: Generator, state: Explored
) -> Explored:
    """Its only stage. `sample` runs `fit`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)
        result = sample()
    if result.stopped_by == "interrupt":
        raise KeyboardInterrupt
    if result.stopped_by == "seconds":
        raise OutOfTime(None)
    density = FreeDensity(logdensity=model.logdensity, space=model.coordinates.space)
    drawn = [positions_of(mode, _DRAWS, model.example) for mode in result.modes]
    probe = learning.probe_at(density, rows(drawn[0], slice(learning.DRAWS_FOR_STRUCTURE)))
    if (transport := learning.by_terms(probe).transport) is not None:
        state = state._replace(leaves=tuple(map(np.asarray, jax.tree.leaves(transport))))
    model = model.under(state.transport)
    modes = list(map(model.vectors, drawn))
    masses, errors = np.transpose([_log_mass(model, rng, points) for points in modes])
    faults = [x for mode in result.modes for x in mode.summary().warnings]
    faults += [_COPIES] * is_aligned(result)
    return state._replace(
        done=True,
        mixture=joined(*map(mixtures.of_one_mode, modes)).reweighted(np.nan_to_num(masses)),
        check=np.array([np.logaddexp.reduce(masses), max(errors)]),
        faults=np.array(list(dict.fromkeys(faults)), str),
    )
