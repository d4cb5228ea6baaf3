"""Every column of a summary table in one pass over each scalar."""

from typing import Any

import numpy as np

from jaxmc.diagnostics.layout import map_scalars
from jaxmc.diagnostics.scalar import Scalar

COLUMNS = ("mean", "sd", "mcse", "q5", "median", "q95", "ess_bulk", "ess_tail", "rhat")
QUANTILES = (0.05, 0.5, 0.95)
# Short of this many draws, single precision saves no time.
SINGLE_PRECISION_DRAWS = 2**14


def describe(x: Any) -> dict[str, np.ndarray]:
    """The `COLUMNS` of an array `(chains, draws, ...)`, each of the trailing shape.

    What the draws cannot tell is NaN: everything if one is not finite; the error, the effective
    sizes and R-hat if no chain moved or there are under four draws; R-hat of a single chain.
    """
    table = map_scalars(describe_scalar, np.asarray(x), (len(COLUMNS),))
    return {name: table[index, ...] for index, name in enumerate(COLUMNS)}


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
