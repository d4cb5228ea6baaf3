"""Did the chains settle in different places?

Along one scalar, the sorted chain means are cut at gaps that are wide against everything on both
sides: the spread within a chain, and the range of the means. Slow mixing and heavy tails leave
gaps too, so a cut also needs evidence that the chains beside it agree with each other. Each
group is then searched again, along every scalar.
"""

from typing import Any

import numpy as np
from scipy.special import betainc, gammaln

# Fewer draws say too little about the spread within a chain.
MIN_DRAWS = 10
MAX_GROUPS = 256
# In standard deviations within a chain: the narrowest gap, and the widest settled group.
GAP = 2.5
SETTLED_RANGE = 3.0
# How often a few slow chains on one normal mode may cluster as tightly by luck.
FALSE_ALARMS = 0.05
# The share of chains that may have crossed between groups, and so lie in the gap.
CROSSING_SHARE = 0.05


def find_groups(means: Any, variances: Any, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's group (0 is the largest), and the indices of the scalars that separate groups.

    `means` and `variances` have shape `(chains, scalars)`, each from `draws` draws. If the chains
    form one group, all labels are 0 and there are no indices. Chains that each sit in a place of
    their own are not groups: nothing tells them from slow mixing, which R-hat reports.
    """
    means, variances = np.asarray(means), np.asarray(variances)
    labels = np.zeros(len(means), np.int64)
    if draws < MIN_DRAWS or means.size == 0:
        return labels, np.zeros(0, np.int64)
    with np.errstate(all="ignore"):
        spreads = np.sqrt(np.maximum(variances, 0))
        groups: list[np.ndarray] = []
        pending, used = [np.arange(len(means))], set()
        while pending:
            members = pending.pop(0)
            rows = members if len(members) < len(means) else slice(None)
            room = MAX_GROUPS - len(groups) - len(pending)
            split = _split(means[rows], spreads[rows]) if room > 1 else None
            if split is None:
                groups.append(members)
                continue
            used.add(split[0])
            pieces = np.minimum(split[1], room - 1)
            pending += [members[pieces == piece] for piece in np.unique(pieces)]
        if len(groups) == 1:
            return labels, np.zeros(0, np.int64)
        for label, members in enumerate(sorted(groups, key=lambda group: (-len(group), group[0]))):
            labels[members] = label
        return labels, np.union1d(_separating(means, spreads, groups), list(used))


def _split(means: np.ndarray, spreads: np.ndarray) -> tuple[int, np.ndarray] | None:
    """The first scalar along which these chains fall apart, and each chain's piece."""
    if len(means) < 3:
        return None
    ranges = np.fmax.reduce(means).astype(np.float64) - np.fmin.reduce(means)
    narrowest = np.fmin.reduce(spreads)
    # Only scalars on which the chains disagree at all are chances for a false alarm.
    level = FALSE_ALARMS / max(1, int(np.sum(ranges > narrowest)))
    for scalar in np.flatnonzero(ranges > GAP * narrowest):
        centres, widths = (array[:, scalar].astype(np.float64) for array in (means, spreads))
        valid = np.isfinite(centres + widths)
        boundaries = _boundaries(centres[valid], widths[valid], level)
        crossing = int(CROSSING_SHARE * valid.sum())
        if not boundaries.size and crossing:
            calm = valid & (widths <= np.partition(widths[valid], -crossing - 1)[-crossing - 1])
            boundaries = _boundaries(centres[calm], widths[calm], level)
            # If more chains crossed than stayed away, those are only slow, as after a rare event.
            sizes = np.bincount(np.searchsorted(boundaries, centres[calm]))
            if np.sum(widths[valid] > 2 * widths[calm].max()) >= sizes.sum() - sizes.max():
                continue
        if boundaries.size:
            pieces = np.searchsorted(boundaries, centres)
            pieces[~valid] = np.bincount(pieces[valid]).argmax()
            return int(scalar), pieces
    return None


def _boundaries(centres: np.ndarray, widths: np.ndarray, level: float) -> np.ndarray:
    """The values of one scalar that part its groups, in increasing order."""
    nothing = np.zeros(0)
    if len(centres) < 3:
        return nothing
    ordered = np.sort(centres)
    gaps = np.diff(ordered)
    typical = np.partition(widths, len(widths) // 2)[len(widths) // 2]
    # A shortcut: some group is at least as wide as is typical, and has a gap beside it.
    if gaps.max() <= GAP * typical:
        return nothing
    widths = widths[np.argsort(centres)]
    cuts = 1 + np.flatnonzero(gaps > GAP * np.maximum(widths[:-1], widths[1:]))
    while cuts.size:  # every round but the last removes a cut
        starts, ends = np.r_[0, cuts], np.r_[cuts, len(ordered)]
        sizes, ranges = ends - starts, ordered[ends - 1] - ordered[starts]
        spreads = np.add.reduceat(widths, starts) / sizes
        # A lone chain that roams much more than the rest is more likely in a tail than in a mode.
        roaming = (sizes == 1) & (spreads > 2 * typical)
        reach = np.maximum(ranges, GAP * spreads * np.where(roaming, 4, 1))
        clear = gaps[cuts - 1] > np.maximum(reach[:-1], reach[1:])
        if clear.all():
            break
        cuts = cuts[clear]
    if not cuts.size or np.count_nonzero(sizes == 1) > len(ordered) / 2:
        return nothing
    if _log_chance(ordered, starts, sizes) > np.log(level):
        return nothing
    if np.any(ranges > SETTLED_RANGE * spreads):
        # Where chains mix slowly, a few outliers prove nothing: only crowds count.
        crowds = sizes >= max(8, len(ordered) // 100)
        starts, ends = starts[crowds], ends[crowds]
    return ordered[ends[:-1] - 1] / 2 + ordered[starts[1:]] / 2


def _log_chance(ordered: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> float:
    """A bound on the log probability that normal means fall into pieces as tight as these.

    For a fixed partition of n means into k pieces, the share of their variance left within the
    pieces is Beta((n − k) / 2, (k − 1) / 2). The bound sums over all partitions of these sizes.
    """
    n, k = len(ordered), len(sizes)
    residuals = ordered - np.repeat(np.add.reduceat(ordered, starts) / sizes, sizes)
    share = np.mean(residuals**2) / ordered.var()
    repeats = np.unique(sizes, return_counts=True)[1]
    partitions = gammaln(n + 1) - gammaln(sizes + 1).sum() - gammaln(repeats + 1).sum()
    return partitions + np.log(betainc((n - k) / 2, (k - 1) / 2, share))


def _separating(means: np.ndarray, spreads: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """The scalars on which two groups lie further apart than their standard deviations add to."""
    floors, ceilings = [], []
    for members in groups:
        centres, widths = means[members].astype(np.float64), spreads[members]
        valid = np.isfinite(centres + widths)
        count = valid.sum(axis=0)
        centre = centres.sum(axis=0, where=valid) / count
        spread = np.sqrt(((centres - centre) ** 2 + widths**2).sum(axis=0, where=valid) / count)
        floors.append(centre - spread)
        ceilings.append(centre + spread)
    floor, ceiling = np.fmax.reduce(floors), np.fmin.reduce(ceilings)
    # The margin keeps rounding from separating a scalar that is constant.
    return np.flatnonzero(floor - ceiling > 1e-12 * np.abs(floor))
