"""Decide whether the chains have converged, and say why not.

R-hat compares chains with each other, so it is above 1.01 whenever each is shorter than about 100
autocorrelation times, however many there are and however well they were warmed up. Many chains
allow two sharper questions: is their distribution still changing, and does each remember where it
was? A high R-hat is excused only if both answers are no.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxmc.diagnostics.groups import find_groups
from jaxmc.sampling.concerns import listed

RHAT_LIMIT = 1.01
FEWEST_EFFECTIVE_DRAWS = 400
MANY_CHAINS = 64

_FALSE_ALARMS = 1e-4  # for the drift test, over all scalars of a summary together
_HARMLESS_MEMORY = 0.05  # the share of a variance that may stay with its chain
_FADING = 0.8  # memory that falls by this factor over half a run is on its way out


class Segments(NamedTuple):
    """One scalar's mean in consecutive stretches of each chain: arrays `(chains, segments)`.

    `level` is for the standardised scalar and `spread` for its standardised distance from the
    centre. `earlier` may hold the same two for one draw of each chain, long before the first.
    """

    level: np.ndarray
    spread: np.ndarray
    earlier: tuple[np.ndarray, np.ndarray] | None = None


def segments_of(
    draws: np.ndarray, earlier: np.ndarray | None, quantiles: tuple[float, ...]
) -> Segments:
    """Quarters of `(chains, draws)`, clipped to the 5% and 95% quantiles against heavy tails."""
    low, centre, high = quantiles
    count = min(4, draws.shape[1])
    stride = max(1, draws.shape[1] // 256)
    draws = draws[:, ::stride]
    draws = draws[:, draws.shape[1] % count :]
    if low == high:
        low, high = -np.inf, np.inf
    level = (np.clip(draws, low, high) - centre).astype(np.float32)
    before = None if earlier is None else np.clip(earlier, low, high) - centre
    means, firsts = [], []
    for fold in (np.positive, np.abs):
        values = fold(level)
        mean, deviation = values.mean(dtype=float), values.std(dtype=float)
        deviation = deviation if deviation > 1e-6 * abs(mean) else np.inf
        means.append((values.reshape(len(values), count, -1).mean(axis=2) - mean) / deviation)
        if before is not None:
            firsts.append((fold(before) - mean) / deviation)
    return Segments(means[0], means[1], (firsts[0], firsts[1]) if firsts else None)


def _drifts(means: np.ndarray, tests: int) -> bool:
    change = means[:, -1] - means[:, 0]
    threshold = -stdtrit(len(change) - 1, _FALSE_ALARMS / (4 * tests))
    return bool(abs(change.mean()) > threshold * change.std(ddof=1) / np.sqrt(len(change)))


def _covariance(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    products = (first - first.mean()) * (second - second.mean())
    return products.mean(), products.std() / np.sqrt(len(products))


def _remembers(means: np.ndarray, earlier: np.ndarray | None) -> bool:
    def lasts(first: np.ndarray) -> bool:
        memory, error = _covariance(first, means[:, -1])
        return memory > max(_HARMLESS_MEMORY, 3.5 * error)

    if earlier is not None and earlier.std() > 0.5 and not lasts(earlier):
        return False
    if means.shape[1] < 4:
        return bool(means.any())
    far, near = (_covariance(means[:, 0], means[:, other])[0] for other in (-1, 1))
    return lasts(means[:, 0]) and far > _FADING * near


def ensemble_faults(segments: Segments, rhat: float, tests: int) -> tuple[bool, bool]:
    """For many chains: whether their distribution drifts, and whether they fail to mix."""
    series = (segments.level, segments.spread)
    drifts = any(_drifts(means, tests) for means in series)
    pairs = zip(series, segments.earlier or (None, None), strict=True)
    return drifts, not rhat <= RHAT_LIMIT and any(_remembers(*pair) for pair in pairs)


def group_warning(
    means: np.ndarray, variances: np.ndarray, draws: int, names: list[str]
) -> list[str]:
    labels, separating = find_groups(means, variances, draws)
    sizes = np.bincount(labels)
    if len(sizes) < 2:
        return []
    return [
        f"The chains settled in {len(sizes)} separate groups, of {listed(sizes)} chains, which "
        f"differ in {listed(names[index] for index in separating)}; the smallest holds chain "
        f"{listed(np.flatnonzero(labels == len(sizes) - 1), 3)}. Their sizes reflect the starts, "
        "not the target. Use jaxmc.tempering, or a move that crosses between them."
    ]


def in_words(faults: dict[str, list[str]]) -> list[str]:
    """A sentence for each kind of fault that some scalar has."""
    texts = {
        "non-finite": "Some draws of {} are NaN or infinite.",
        "constant": "{} did not move in any chain, so ESS and R-hat are NaN. Unless it is meant "
        "to be constant, check that a kernel updates it and that proposals are accepted.",
        "short": "There are too few draws to tell whether {} converged. Take more.",
        "drifts": "The distribution of {} is still changing from the first draws to the last, so "
        "the chains have not converged. Use a longer warmup.",
        "unmixed": f"R-hat is above {RHAT_LIMIT} for {{}}: the chains disagree and have not mixed. "
        "Run longer (raise warmup, draws or thin), or use a kernel that suits the target better.",
        "few": f"The effective sample size of {{}} is below {FEWEST_EFFECTIVE_DRAWS}, too small "
        "for its error to be reliable. Take more draws or more chains.",
        "coarse": "{} varies by only a few steps of its float type, so rounding distorts it. "
        "Centre it, or enable float64.",
    }
    return [text.format(listed(faults[kind])) for kind, text in texts.items() if faults.get(kind)]
