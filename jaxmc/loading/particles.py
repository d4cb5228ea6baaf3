"""A result from a checkpoint of `evidence` or `smc` that has none beside its states: the run was
killed, or is from a release that stored none."""

import numpy as np

from jaxmc.backend.pytree import PyTree
from jaxmc.particles import faults, tempered
from jaxmc.particles.checkpoint import ParticleCheckpoint
from jaxmc.particles.nested import Nested
from jaxmc.particles.population import NO_PARTICLES, Generator
from jaxmc.particles.result import of_runs
from jaxmc.particles.search import Search
from jaxmc.particles.tempered import Tempered
from jaxmc.probes.draws import Findings
from jaxmc.results.result import Result

_CUT = "The run was stopped early, so modes and mass may be missing. Repeat its call to go on."
_NO_NAMES = (
    "This checkpoint holds the particles alone, so they have no names, and the density was not "
    "checked. Repeat its call for those."
)


def _names(checkpoint: ParticleCheckpoint, algorithm: str) -> list[str]:
    """Those of its attempts and rounds, in the order in which they were taken."""
    firsts = (x for x in checkpoint.arrays if x.startswith(algorithm) and x.endswith("/0"))
    return [name.removesuffix("/0") for name in firsts]


def _tempered(checkpoint: ParticleCheckpoint, name: str) -> Tempered:
    """The points have as many leaves as lie before the base, the slope and the scalar β."""
    beta = next(x for x in range(5, 2**31) if not checkpoint.arrays[f"{name}/{x}"].ndim)
    points: PyTree = (0,) * (beta - 4) if beta > 5 else 0
    return checkpoint.restored(name, Tempered(particles=NO_PARTICLES._replace(points=points)))


def of_particles(checkpoint: ParticleCheckpoint) -> Result:
    arguments, rng = (checkpoint.run() or {})["arguments"], Generator(np.random.SFC64(0))
    rounds = [_tempered(checkpoint, name) for name in _names(checkpoint, "tempered SMC")]
    explored = [checkpoint.restored(x, Nested()) for x in _names(checkpoint, "nested sampling")]
    searches = [checkpoint.restored(x, Search()) for x in _names(checkpoint, "search for modes")]
    if not rounds and not explored:
        raise ValueError(
            f"The checkpoint {checkpoint.path} has no stage yet. Repeat its call to go on."
        )
    if finished := [x for x in rounds if x.done]:
        runs = finished[-1]
    elif rounds:
        runs = tempered.reweighted(rng, rounds[-1], 1.0)
    else:
        runs = explored[-1].finished().as_runs(rng, 16, 64)
    is_whole = bool(rounds) and all(x.done for x in (*rounds, *explored, *searches))
    (evaluations, invalid), points = map(int, checkpoint.arrays["counts"]), runs.particles.points
    if arguments["the function"] == "smc":
        advice, warnings = faults.FOR_SMC, faults.of_runs(runs)
    else:
        advice, warnings, points = faults.FOR_EVIDENCE, [], {"free_coordinates": points}
        is_whole &= bool(explored)  # a large model's checks are those of its call
        if is_whole:
            warnings = faults.of_evidence(
                explored[-1], searches[-1], runs, arguments["target_error"]
            )
    warnings = (warnings if is_whole else [_CUT]) + faults.of_invalid(invalid)
    result = of_runs(runs, points, None, "unknown", advice, Findings(tuple(warnings), (_NO_NAMES,)))
    return result.replace(evaluations=None if arguments["the function"] == "smc" else evaluations)
