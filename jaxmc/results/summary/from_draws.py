"""One entry's statistics and faults, from its draws in memory."""

from typing import Any

import numpy as np

from jaxmc.diagnostics.conditional import describe_where, influence
from jaxmc.diagnostics.convergence import rhat as rhat_of
from jaxmc.diagnostics.layout import each_block
from jaxmc.diagnostics.spectrum import Chains
from jaxmc.diagnostics.table import QUANTILES, describe, describe_scalar
from jaxmc.results.summary import convergence
from jaxmc.results.summary.convergence import MANY_CHAINS, Evidence, Finding, Segments
from jaxmc.results.summary.table import Row

# Ranking and transforming a draw costs several times as much as making one. Beyond this many,
# ESS and R-hat come from a sample of the chains, which gives the ESS to about a tenth.
_MOST_RANKED_DRAWS = 2**18
_FEWEST_RANKED_CHAINS = 256

# A model that is all but excluded has too few draws to judge, and no weight either.
_LEAST_PRESENCE = 0.01


def ranked_chains(chains: int, count: int) -> int:
    """How many of the chains give the ESS and R-hat, unless they are to be exact."""
    wanted = max(_FEWEST_RANKED_CHAINS, _MOST_RANKED_DRAWS // count)
    return wanted if 2 * wanted <= chains else chains


def _quantiles(draws: np.ndarray) -> list[float]:
    """As by `np.quantile`, but NumPy selects one rank at a time several times faster."""
    values, found = draws.flatten(), []
    for probability in reversed(QUANTILES):
        place, fraction = divmod(probability * (draws.size - 1), 1)
        values.partition(int(place) + 1)
        upper, values = float(values[int(place) + 1]), values[: int(place) + 1]
        found.append(upper - (1 - fraction) * (upper - float(values.max())))
    return found[::-1]


def _sampled_row(draws: np.ndarray, whole: Chains) -> np.ndarray:
    """With the ESS and R-hat from a sample of the chains, unless that cannot stand for the rest, as
    when only the others moved. `whole` has this one scalar."""
    sample = np.random.default_rng(0).choice(len(draws), ranked_chains(*draws.shape), replace=False)
    row = Row(*describe_scalar(draws[np.sort(sample)]))
    squares = (whole.length - 1) * whole.within[0] + whole.length * whole.means.var()
    sd = np.sqrt(squares * whole.count / (draws.size - 1))
    if not (np.isfinite(row.rhat) and 0.5 * row.sd < sd < np.inf):
        return describe_scalar(draws)
    sizes = np.multiply([row.ess_bulk, row.ess_tail], len(draws) / len(sample))
    # The plain R-hat of all chains sees a stray one that the sample missed.
    rhat = max(row.rhat, whole.rhat()[0])
    return np.array([whole.means.mean(), sd, np.nan, *_quantiles(draws), *sizes, rhat])


def _resting(draws: np.ndarray) -> np.ndarray:
    """For each scalar, chain and segment, whether it never moved. If none rests throughout, one
    segment is enough."""
    chains, count = draws.shape[1:]
    resting = np.all(draws == draws[..., :1], axis=-1, keepdims=True)
    if not resting.any() or count == 1:
        return resting
    segments = min(convergence.segment_count(chains), count - 1)
    return np.stack([x.all(axis=-1) for x in np.array_split(np.diff(draws) == 0, segments, -1)], -1)


def _findings(
    draws: np.ndarray, table: np.ndarray | None, earlier: Any, dtype: np.dtype, tests: int
) -> list[Finding]:
    """For `(scalars, chains, draws)`, with their rows in `table`; one long scalar needs none."""
    scalars, chains, count = draws.shape
    whole, resting = Chains(draws, draws.dtype.type), _resting(draws)
    rows = Row(*(_sampled_row(draws[0], whole)[None] if table is None else table).T)
    varies = (rows.sd > 0) & (rows.sd < np.inf)
    if chains >= MANY_CHAINS:
        # Independent chains give an error that assumes nothing about autocorrelation.
        error = rows.sd * (whole.means / rows.sd[:, None]).std(axis=1, ddof=1) / np.sqrt(chains)
        moves = varies & ((count == 1) | ~resting.all(axis=(1, 2)))
        rows = rows._replace(mcse=np.where(moves, error, rows.mcse))
    segments = convergence.segments_of(draws, earlier, rows)
    drifts = varies & convergence.drifts(segments, tests)
    stuck = convergence.stuck(resting, segments)
    outside = varies & convergence.starts_outside(draws, rows)
    mobility = convergence.tail_mobility(draws, rows) if dtype.kind == "f" else np.ones(scalars)

    def finding(i: int, row: Row) -> Finding:
        rhat, own = row.rhat, [Segments(x[i], y if y is None else y[i]) for x, y in segments]
        if varies[i] and chains == 1 and count >= 8:
            rhat = rhat_of(draws[i, :, count % 2 :].reshape(2, -1))
        evidence = Evidence(
            *(row, count, dtype, whole.means[i], whole.variances[i], resting[i], rhat),
            *(own if varies[i] else [], drifts[i], stuck[i], mobility[i] if varies[i] else 1),
        )
        found = convergence.judge(evidence, tests)
        found.faults.extend(["drifts"] * bool(outside[i] and "drifts" not in found.faults))
        return found

    return [finding(i, Row(*row)) for i, row in enumerate(np.transpose(rows))]


def examine(
    draws: np.ndarray,
    earlier: np.ndarray | None,
    present: np.ndarray | None,
    tests: int,
    exact: bool,
) -> tuple[Row, list[Finding]]:
    """An entry's row, and a finding for each of its scalars that can be judged.

    `earlier` may hold one draw of each chain from long before the others. `present` may be a mask
    of the draws in which the entry is not padding.
    """
    if present is not None and not present.all():
        columns = describe_where(draws, present)
        row = Row(**{name: x if x.ndim else float(x) for name, x in columns.items()})
        if present.mean() < _LEAST_PRESENCE:
            return row, []
        linearised, findings = examine(influence(draws, present), None, None, tests, exact)
        return row._replace(mcse=linearised.mcse), findings

    table = None
    if exact or ranked_chains(*draws.shape[:2]) == len(draws):
        table = np.column_stack([x.ravel() for x in describe(draws).values()])
    before = None if earlier is None else earlier.reshape(len(earlier), -1).T

    def of_block(scalars: slice, block: np.ndarray) -> list[Finding]:
        rows, starts = (None if x is None else x[scalars] for x in (table, before))
        return _findings(block, rows, starts, draws.dtype, tests)

    findings = [finding for block in each_block(of_block, draws) for finding in block]
    return convergence.stacked_rows(findings, draws.shape[2:]), findings
