"""What a trial's draws are worth, by ArviZ, and whether two sets of draws agree."""

from typing import NamedTuple

import arviz
import numpy as np
import xarray
from scipy import stats

TARGET_ESS = 1000
_QUANTILES, _KEPT = (0.1, 0.5, 0.9), 2000

# The chance that draws of the right law are called wrong, if their ESS is right.
_ERROR_RATE = 1e-4


class Sample(NamedTuple):
    """Up to `_KEPT` of the draws `(draws, scalars)`, and each scalar's bulk ESS and R-hat."""

    names: list[str]
    draws: np.ndarray
    ess: np.ndarray
    rhat: np.ndarray

    @property
    def has_converged(self):
        return self.ess.min() >= 400 and self.rhat.max() <= 1.02


def examined(names, draws):
    """Of the scalars that vary in `draws` `(chains, draws, scalars)`."""
    varies = np.ptp(draws, axis=(0, 1)) > 1e-12 * np.abs(draws).max(axis=(0, 1))
    draws = draws[..., varies]
    dataset = xarray.Dataset({"x": (("chain", "draw", "scalar"), draws)})
    ess, rhat = (np.nan_to_num(f(dataset)["x"].values) for f in (arviz.ess, arviz.rhat))
    flat = draws.reshape(-1, draws.shape[-1])
    picked = np.linspace(0, len(flat) - 1, min(len(flat), _KEPT)).astype(int)
    return Sample(np.asarray(names)[varies].tolist(), flat[picked].astype(np.float32), ess, rhat)


def disagreement(sample, reference):
    """The worst scalar and its error over the limit, which is 1 at the error rate.

    The share of draws below each of three quantiles is compared, which heavy tails cannot upset.
    Antithetic draws can have a bulk ESS above their worth for a quantile, so it counts by half.
    """
    theirs = {name: column for column, name in enumerate(reference.names)}
    pairs = [(column, theirs[x]) for column, x in enumerate(sample.names) if x in theirs]
    ours, theirs = np.transpose(pairs)
    sizes = [
        np.minimum(x.ess[at] / 2, len(x.draws)) for x, at in ((sample, ours), (reference, theirs))
    ]
    both = sample.draws[:, ours], reference.draws[:, theirs]
    errors = []
    for share in _QUANTILES:
        cut = np.quantile(both[1], share, axis=0)
        gap = np.abs(np.subtract(*(np.mean(x <= cut, axis=0) for x in both)))
        errors.append(gap / np.sqrt(share * (1 - share) * (1 / sizes[0] + 1 / sizes[1])))
    errors = np.max(errors, axis=0) / stats.norm.isf(_ERROR_RATE / 2 / len(_QUANTILES) / len(ours))
    return sample.names[ours[errors.argmax()]], float(errors.max())


def to_target(facts, unit):
    """The `"seconds"` or `"gradients"` to the target ESS, or None if the trial gave no draws.

    A peer's sampling is scaled to the target, up or down. `fit` is charged for all that it did,
    and in proportion if it fell short.
    """
    if not facts.get("ess") or unit not in facts:
        return None
    factor = TARGET_ESS / facts["ess"]
    if "sampling_seconds" in facts:
        return facts[unit] + (factor - 1) * facts[f"sampling_{unit}"]
    return facts[unit] * max(factor, 1)
