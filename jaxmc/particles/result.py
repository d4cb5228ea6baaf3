"""The `Result` of independent runs of particles, and a verdict that suits their draws."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxmc.backend import precision
from jaxmc.backend.batching import map_chains
from jaxmc.backend.memory import once_in_batches
from jaxmc.backend.pytree import PyTree, named_leaves, rows, scalar_names, static
from jaxmc.core.estimate import Estimate
from jaxmc.core.function import Function
from jaxmc.core.kernel import Kernel, State
from jaxmc.core.types import Position
from jaxmc.diagnostics.table import describe
from jaxmc.kernels.space import FreeDensity
from jaxmc.particles.tempered import Tempered
from jaxmc.probes import draws as probes
from jaxmc.probes.rounding import HARMFUL, rounding_warning
from jaxmc.results import concerns
from jaxmc.results.result import Chains, Result
from jaxmc.results.summary import Row, Summary
from jaxmc.results.summary.convergence import FEWEST_EFFECTIVE_DRAWS
from jaxmc.results.summary.table import listed
from jaxmc.sampling.recording import Recording

# Beyond this deviation of log Z between runs, their mean hangs on the largest.
_MOST_SCATTER = 1.0


def sizes_between_runs(draws: np.ndarray) -> np.ndarray:
    """The effective sample sizes that the scatter of the runs' means implies."""
    means = draws.mean(axis=1, dtype=float)
    return len(means) * draws.var(axis=(0, 1), dtype=float) / means.var(axis=0, ddof=1)


def faults_of(runs: Tempered) -> list[str]:
    """What the runs show to be wrong, apart from their draws."""
    found, drift = [], runs.drift
    if not (scatter := runs.log_evidences.std(ddof=1)) < _MOST_SCATTER:
        found.append(
            f"The runs disagree on the log evidence, with a deviation of {scatter:.2g}, so even "
            "its error is unreliable."
        )
    if abs(drift.mean()) > 0.05 + 5 * drift.std(ddof=1) / np.sqrt(len(drift)):
        found.append(
            "The particles kept drifting when they were moved, so either they lag behind the "
            "tempered densities or the moves do not preserve those."
        )
    return found


class ParticleResult(Result):
    """Its chains are independent runs, and its `steps` their stages.

    Attributes:
        evaluations: how many times `evidence` evaluated the log density.
    """

    evaluations: int | None = static(default=None)
    _estimate: Estimate = static()
    _advice: str = static()

    def log_evidence(self) -> Estimate:
        """log ∫ exp(logdensity), with an error from the scatter of the runs."""
        return self._estimate

    @property
    def kernel(self) -> Kernel:
        raise ValueError(
            "These draws are particles, not the path of one kernel, so they cannot be continued. "
            "To run chains from them, pass init=jaxmc.per_chain(result.state.position)."
        )

    def _concerns(self) -> list[str]:
        return list(self._warnings)

    def summary(self, *, exact: bool = False) -> Summary:
        """Estimates, their errors, and in plain words any reason to distrust them.

        Copies of a particle are neighbours, so the autocorrelation along a run counts them. An
        `mcse` is the larger of what that implies and what the scatter of the runs does.
        """
        self._require_one_run("summary()")
        if not self._summaries:
            self._summaries[False] = self._summarised()
        return self._summaries[False]

    def _summarised(self) -> Summary:
        table, few, broken = {}, [], []
        for name, leaf in named_leaves(self._summarised_draws()).items():
            draws, labels = np.asarray(leaf), np.array(scalar_names(name, leaf.shape[2:]))
            with np.errstate(all="ignore"):
                columns, between = describe(draws), sizes_between_runs(draws)
                columns["mcse"] = np.fmax(columns["mcse"], columns["sd"] / np.sqrt(between))
            table[name] = Row(**{k: x if x.ndim else float(x) for k, x in columns.items()})
            # The scatter of a few runs is itself noisy, so it is given a factor of 2.
            size = np.fmin(columns["ess_bulk"], 2 * between)
            varies = columns["sd"] > 1e-6 * np.abs(columns["mean"])
            few += labels[np.ravel(varies & (size < FEWEST_EFFECTIVE_DRAWS))].tolist()
            broken += labels[np.ravel(~np.isfinite(columns["mean"]))].tolist()
        warnings = self._concerns()
        if broken:
            warnings.append(f"Some draws of {listed(broken)} are NaN or infinite.")
        if few:
            warnings.append(
                f"The effective sample size of {listed(few)} is below {FEWEST_EFFECTIVE_DRAWS}: "
                f"the runs disagree, as on modes' weights, or hold many copies. {self._advice}"
            )
        heading = f"{self._chain_count:,} runs × {self._count:,} draws"
        notes = [f"Log evidence: {self._estimate}", *self._notes, *self._of_summed_sites()]
        acceptance = concerns.pooled_acceptance(self._kernel, self.events)
        return Summary(table, heading, acceptance, warnings, notes, blamed=frozenset(few + broken))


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


def result_of(
    runs: Tempered,
    density: FreeDensity,
    positions: Position,
    record: Function | None,
    stopped_by: str,
    notes: Sequence[str],
    warnings: Sequence[str],
    advice: str,
    invalid: int,
) -> ParticleResult:
    """`positions` are those of the runs' particles, and `advice` says how to get better ones."""
    count = len(runs.log_evidences)

    def by_run(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: np.reshape(x, (count, -1, *x.shape[1:])), tree)

    state = State(position=jax.tree.map(lambda x: x[:, -1], by_run(positions)))
    value, error = runs.log_evidence()
    warnings = list(warnings)
    if invalid:
        warnings.append(
            f"The log density was NaN or +inf at {invalid:,} points where the reference is finite, "
            "and was taken to be -inf. If that is right, make it -inf there."
        )
    # Unlike an acceptance ratio, the evidence has any error that all values share.
    if precision.is_widening():
        # Float64 loses only the last digit, which takes no evaluation to know.
        errors, findings = np.spacing([value]) / 2, probes.Findings()
    else:
        firsts = rows(positions, np.s_[:: len(runs.particles.slope) // count])
        errors, findings = probes.measured_rounding(density, firsts)
    rounding = float(np.sqrt(np.mean(errors**2))) if len(errors) else 0.0
    warnings += [rounding_warning(rounding)] * (rounding > HARMFUL)
    picked = np.random.default_rng(0).permutation(len(runs.particles.slope))[: probes.MOST_DRAWS]
    findings = probes.merged([findings, probes.of_shape(density, rows(positions, picked), ())])
    return ParticleResult(
        events={"log_evidence": runs.log_evidences},
        steps=int(runs.stage),
        stopped_by=stopped_by,
        _kernel=Kernel(),
        _recording=Recording(function=record, keeps_position=record is None),
        _chains=Chains(jax.device_put(state), (), {}),
        _draws=by_run(recorded(record, positions)),
        _count=len(runs.particles.slope) // count,
        _rank=jax.tree.leaves(state)[0].ndim,
        _notes=(*notes, *findings.notes),
        _warnings=(*warnings, *findings.warnings),
        _estimate=Estimate(value, float(np.hypot(error, rounding))),
        _advice=advice,
    )
