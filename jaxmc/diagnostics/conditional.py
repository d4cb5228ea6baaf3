"""Summary columns of an entry that exists in only some draws, such as one model's parameter."""

import numpy as np

from jaxmc.diagnostics.table import COLUMNS, QUANTILES, describe


def influence(x: np.ndarray, present: np.ndarray) -> np.ndarray:
    """A full series whose mean has the same error as the mean of `x` where `present`.

    That mean is a ratio of two sums, and this is its linearisation (the delta method).
    """
    where = present.reshape(*present.shape, *[1] * (x.ndim - 2))
    return np.where(where, x - x[present].mean(axis=0, dtype=float), 0) / present.mean()


def describe_where(x: np.ndarray, present: np.ndarray) -> dict[str, np.ndarray]:
    """`describe` for the draws of `x` where the `(chains, draws)` mask `present` holds.

    `ess_bulk` is that of the mean, and `ess_tail` the smaller of the 5% and 95% quantiles'.
    """
    values = x[present].astype(float)
    if len(values) < 2:
        return {name: np.full(x.shape[2:], np.nan) for name in COLUMNS}
    q5, median, q95 = np.quantile(values, QUANTILES, axis=0)
    sd = values.std(axis=0, ddof=1)
    of_mean, *of_tails = (describe(influence(y, present)) for y in (x, x <= q5, x < q95))
    with np.errstate(all="ignore"):
        tails = [
            below.var(axis=0) / tail["mcse"] ** 2
            for below, tail in zip((values <= q5, values < q95), of_tails, strict=True)
        ]
        sizes = [(sd / of_mean["mcse"]) ** 2, np.fmin(*tails)]
    columns = [values.mean(axis=0), sd, of_mean["mcse"], q5, median, q95, *sizes, of_mean["rhat"]]
    return dict(zip(COLUMNS, map(np.asarray, columns), strict=True))
