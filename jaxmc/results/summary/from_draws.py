"""One entry's statistics and faults, from its draws in memory."""

import numpy as np

from jaxmc.diagnostics.conditional import describe_where, influence
from jaxmc.diagnostics.convergence import rhat as rhat_of
from jaxmc.diagnostics.layout import each_scalar
from jaxmc.diagnostics.spectrum import Chains
from jaxmc.diagnostics.table import QUANTILES, describe, describe_scalar
from jaxmc.results.summary import convergence
from jaxmc.results.summary.convergence import MANY_CHAINS, Evidence, Finding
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


def _sampled_row(draws: np.ndarray, whole: Chains, sample: np.ndarray) -> Row | None:
    """None if the sample cannot stand for the rest, as when only the others moved."""
    row = Row(*describe_scalar(draws[sample]))
    sd = np.sqrt(
        ((whole.length - 1) * whole.within + whole.length * whole.means.var())
        * whole.count
        / (draws.size - 1)
    )
    if not (np.isfinite(row.rhat) and 0.5 * row.sd < sd < np.inf):
        return None
    sizes = np.multiply([row.ess_bulk, row.ess_tail], len(draws) / len(sample))
    # The plain R-hat of all chains sees a stray one that the sample missed.
    rhat = max(row.rhat, whole.rhat())
    q5, median, q95 = _quantiles(draws)
    return Row(whole.means.mean(), sd, np.nan, q5, median, q95, sizes[0], sizes[1], rhat)


def _find(
    draws: np.ndarray, row: Row | None, earlier: np.ndarray | None, dtype: np.dtype, tests: int
) -> Finding:
    """Without a `row`, the ESS and R-hat come from a sample of the chains."""
    chains, count = draws.shape
    whole = Chains(draws, draws.dtype.type)
    if row is None:
        size = ranked_chains(chains, count)
        sample = np.sort(np.random.default_rng(0).choice(chains, size, replace=False))
        row = _sampled_row(draws, whole, sample)
    row = row or Row(*describe_scalar(draws))
    segments, rhat, resting = [], row.rhat, np.all(draws == draws[:, :1], axis=1, keepdims=True)
    if resting.any() and count > 1:
        parts = np.array_split(
            np.diff(draws) == 0, min(convergence.segment_count(chains), count - 1), axis=1
        )
        resting = np.transpose([part.all(axis=1) for part in parts])
    if 0 < row.sd < np.inf:
        segments = convergence.segments_of(draws, earlier, row)
        if chains >= MANY_CHAINS and (count == 1 or not resting.all()):
            # Independent chains give an error that assumes nothing about autocorrelation.
            row = row._replace(mcse=row.sd * (whole.means / row.sd).std(ddof=1) / np.sqrt(chains))
        elif chains == 1 and count >= 8:
            rhat = rhat_of(draws[:, count % 2 :].reshape(2, -1))
    evidence = Evidence(row, count, dtype, whole.means, whole.variances, resting, rhat, segments)
    if segments and dtype.kind == "f":
        evidence = evidence._replace(tail_mobility=convergence.tail_mobility(draws, row))
    finding = convergence.judge(evidence, tests)
    if segments and "drifts" not in finding.faults and convergence.starts_outside(draws, row):
        finding.faults.append("drifts")
    return finding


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

    rows = None
    if exact or ranked_chains(*draws.shape[:2]) == len(draws):
        rows = np.column_stack([x.ravel() for x in describe(draws).values()])

    def find(index: int, scalar: np.ndarray) -> Finding:
        before = None if earlier is None else earlier.reshape(len(earlier), -1)[:, index]
        return _find(
            scalar, None if rows is None else Row(*rows[index]), before, draws.dtype, tests
        )

    findings = list(each_scalar(find, draws))
    return convergence.stacked_rows(findings, draws.shape[2:]), findings
