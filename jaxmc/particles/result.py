"""The `Result` of independent runs of particles."""

import jax
import numpy as np

from jaxmc.backend import precision
from jaxmc.backend.batching import map_chains
from jaxmc.backend.memory import once_in_batches
from jaxmc.backend.pytree import PyTree, rows
from jaxmc.core.estimate import Estimate
from jaxmc.core.function import Function
from jaxmc.core.kernel import State
from jaxmc.core.types import Position
from jaxmc.kernels.space import FreeDensity
from jaxmc.particles.tempered import Tempered
from jaxmc.probes import draws as probes
from jaxmc.probes.rounding import HARMFUL, rounding_warning
from jaxmc.results import assembly
from jaxmc.results.result import Result
from jaxmc.sampling.recording import Recording


def _recorded(record: Function, positions: Position) -> PyTree:
    return map_chains(
        lambda x: jax.tree.map(jax.numpy.asarray, record(State(position=x))), positions
    )


def recorded(record: Function | None, positions: Position) -> PyTree:
    """`record` of each position. One that JAX cannot trace gets NumPy arrays, one at a time."""
    if record is None:
        return positions
    try:
        return once_in_batches(_recorded, record, positions)
    except TypeError:  # as are JAX's errors for a tracer that reaches NumPy, or is assigned to
        leaves, structure = jax.tree.flatten(jax.tree.map(np.array, positions))
        states = (
            State(position=jax.tree.unflatten(structure, row)) for row in zip(*leaves, strict=True)
        )
        values = [record.wrapped(state) for state in states]
        is_list = lambda node: isinstance(node, list)  # noqa: E731
        return jax.tree.map(lambda *each: np.array(each), *values, is_leaf=is_list)


def of_runs(
    runs: Tempered,
    positions: Position,
    record: Function | None,
    stopped_by: str,
    advice: str,
    findings: probes.Findings,
    rounding: float = 0.0,
) -> Result:
    """`positions` are those of the runs' particles, and `advice` says how to get better ones."""
    count = len(runs.log_evidences)

    def by_run(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: np.reshape(x, (count, -1, *x.shape[1:])), tree)

    value, error = runs.log_evidence()
    estimate = Estimate(value, float(np.hypot(error, rounding)))
    result = assembly.without_kernel(
        Recording(function=record, keeps_position=record is None),
        jax.tree.map(lambda x: x[:, -1], by_run(positions)),
        by_run(recorded(record, positions)),
        len(runs.particles.slope) // count,
        {"advice": advice, "reports": {"log_evidence": estimate}},
        events={"log_evidence": runs.log_evidences},
        steps=int(runs.stage),
        stopped_by=stopped_by,
    )
    notes = f"Log evidence: {estimate}", *findings.notes
    return assembly.with_findings(result, findings._replace(notes=notes))


def probed(
    runs: Tempered, density: FreeDensity, positions: Position
) -> tuple[probes.Findings, float]:
    """The checks of the density at the runs' particles, and what rounding adds to the error.

    Unlike an acceptance ratio, the evidence has any error that all values share.
    """
    count = len(runs.particles.slope)
    if precision.is_widening():
        # Float64 loses only the last digit, which takes no evaluation to know.
        errors, findings = np.spacing([runs.log_evidence().value]) / 2, probes.Findings()
    else:
        firsts = rows(positions, np.s_[:: count // len(runs.log_evidences)])
        errors, findings = probes.measured_rounding(density, firsts)
    rounding = float(np.sqrt(np.mean(errors**2))) if len(errors) else 0.0
    findings = findings._replace(warnings=(rounding_warning(rounding),) * (rounding > HARMFUL))
    picked = np.random.default_rng(0).permutation(count)[: probes.MOST_DRAWS]
    shape = probes.of_shape(density, rows(positions, picked), ())
    return probes.merged([findings, shape]), rounding
