"""A number with its Monte Carlo standard error."""

from typing import NamedTuple

import numpy as np

from jaxmc.core.types import Numbers


class Estimate(NamedTuple):
    """A Monte Carlo estimate `value` and its standard `error`; both may be arrays.

    >>> import jaxmc
    >>> print(jaxmc.Estimate(3.14159, 0.0123))
    3.142 ± 0.012
    """

    value: Numbers
    error: Numbers

    def __str__(self) -> str:
        if isinstance(self.value, dict):
            return str({name: str(Estimate(x, self.error[name])) for name, x in self.value.items()})
        values, errors = np.broadcast_arrays(self.value, self.error)
        shown = [_rounded(x, error) for x, error in zip(values.flat, errors.flat, strict=True)]
        return f"[{', '.join(shown)}]" if values.ndim else shown[0]


def _rounded(value: float, error: float) -> str:
    if not 1e-12 < error < 1e9:
        return f"{value:.6g} ± {error:.2g}"
    decimals = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def mean_over_chains(values: Numbers) -> Estimate:
    """The mean of one value a chain, with the error that independent chains imply."""
    values = np.asarray(values, float)
    chains = len(values)
    spread = values.std(axis=0, ddof=1) if chains > 1 else np.full(values.shape[1:], np.nan)
    return Estimate(values.mean(axis=0), spread / np.sqrt(chains))
