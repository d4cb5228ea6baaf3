"""Every column of a summary table in one pass over each scalar."""

from typing import Any

import numpy as np

from jaxmc.diagnostics.layout import THREADED_DRAWS, each_block, map_scalars
from jaxmc.diagnostics.ranks import scores_of_rows
from jaxmc.diagnostics.scalar import MIN_DRAWS, Scalar
from jaxmc.diagnostics.spectrum import Chains

COLUMNS = ("mean", "sd", "mcse", "q5", "median", "q95", "ess_bulk", "ess_tail", "rhat")
QUANTILES = (0.05, 0.5, 0.95)
# Short of this many draws, single precision saves no time.
SINGLE_PRECISION_DRAWS = 2**14


def describe(x: Any) -> dict[str, np.ndarray]:
    """The `COLUMNS` of an array `(chains, draws, ...)`, each of the trailing shape.

    What the draws cannot tell is NaN: everything if one is not finite; the error, the effective
    sizes and R-hat if no chain moved or there are under four draws; R-hat of a single chain.
    """
    x = np.asarray(x)
    if x.shape[0] * x.shape[1] < THREADED_DRAWS and x.size and x.shape[1] >= MIN_DRAWS:
        rows = np.concatenate(list(each_block(lambda _, draws: _describe_together(draws), x)))
        table = rows.T.reshape(len(COLUMNS), *x.shape[2:])
    else:
        table = map_scalars(describe_scalar, x, (len(COLUMNS),))
    return {name: table[index, ...] for index, name in enumerate(COLUMNS)}


def _describe_together(draws: np.ndarray) -> np.ndarray:
    """`describe_scalar` of each of `(scalars, chains, draws)`. One at a time, few draws would
    take longer in the interpreter than in NumPy."""
    count, chains, length = draws.shape
    half, wide = length // 2, draws.astype(np.float64)
    halves = np.concatenate([wide[..., :half], wide[..., length - half :]], axis=2)
    rows, split = halves.reshape(count, -1), (count, 2 * chains, half)
    scores, ordered = scores_of_rows(rows)
    median = ordered[:, chains * half - 1 : chains * half + 1].mean(axis=1, keepdims=True)
    far = scores_of_rows(np.abs(rows - median))[0]
    ranked, folded, plain = (Chains(x.reshape(split), float) for x in (scores, far, rows))

    ordered = np.sort(wide.reshape(count, -1)) if length % 2 else ordered
    places, fractions = np.divmod(np.multiply(QUANTILES, chains * length - 1), 1)
    lower, upper = (ordered[:, places.astype(int) + step].T for step in (0, 1))
    below = rows <= lower[::2, :, None]
    # A discrete scalar's largest value can be its 95% quantile, which is then certain.
    tails = np.nan_to_num(Chains(below.reshape(2, *split), float).autocorrelation_time(), nan=1)
    offsets = ordered - median
    sd, size = offsets.std(axis=1, ddof=1), rows.shape[1]
    table = np.column_stack(
        [
            *(median[:, 0] + offsets.mean(axis=1), sd),
            sd * np.sqrt(plain.autocorrelation_time() / size),
            *lower + fractions[:, None] * (upper - lower),
            *(size / ranked.autocorrelation_time(), size / tails.max(axis=0)),
            np.fmax(ranked.rhat(), folded.rhat()) if chains > 1 else sd * np.nan,
        ]
    )
    for index in np.flatnonzero(~((sd > 1e-100) & (sd < 1e100) & (plain.within > 0))):
        table[index] = describe_scalar(draws[index])
    return table


def describe_scalar(draws: np.ndarray) -> np.ndarray:
    """The `COLUMNS` of one scalar's float draws `(chains, draws)`."""
    scalar = Scalar(draws, np.float32 if draws.size >= SINGLE_PRECISION_DRAWS else np.float64)
    if not scalar.finite:
        return np.full(len(COLUMNS), np.nan)
    if not scalar.diagnosable:
        values = draws.astype(np.float64).ravel()
        mean = values[0] + np.mean(values - values[0])
        spread = np.sqrt(np.sum((values - mean) ** 2) / (values.size - 1))
        return np.array([mean, spread, np.nan, *np.quantile(values, QUANTILES), *[np.nan] * 3])
    location = [*scalar.mean_and_sd(), scalar.mcse()]
    del scalar.plain  # frees a copy of the draws before the sort needs the room
    quantiles = [scalar.quantile(probability) for probability in QUANTILES]
    mixing = [scalar.ess_bulk(), scalar.ess_tail(), scalar.rhat_rank()]
    return np.array(location + quantiles + mixing)
