"""Look for mass so near a bound that its values round onto it, and are never drawn."""

import numpy as np

from jaxmc.backend.pytree import named_leaves
from jaxmc.probes.density import Probe

_HARMLESS = 0.003  # of the mass
_FEWEST_AT_A_BOUND = 3  # draws


@np.errstate(all="ignore")
def bound_warnings(probe: Probe) -> list[str]:
    """Each draw is pushed outwards by one deviation in free coordinates, and then by two.

    Those that no longer come back from natural coordinates have met the limit of the float type.
    The shares that do so give the rate at which the tail falls, and so the mass beyond the limit.
    """
    points, owners, found = probe.points, np.arange(len(probe.points)), []
    offsets, deviations = points - np.median(points, axis=0), points.std(axis=0)
    space = probe.density.space
    for name, columns in probe.columns.items():
        if not (len(columns) and space.has_bound(probe.entry_of(name))):
            continue
        furthest = columns[abs(offsets[:, columns]).argmax(axis=1)]
        push = np.zeros_like(points)
        push[owners, furthest] = np.sign(offsets[owners, furthest]) * deviations[furthest]
        near, nearer = (
            ~(
                abs(probe.rounded(x, owners) - x)[owners, furthest]
                < 0.5 + 1e-3 * abs(x[owners, furthest])
            )
            for x in (points + 2 * push, points + push)
        )
        ratio = nearer.sum() / max(np.sum(near & ~nearer), 1)
        lost = nearer.mean() * ratio / (1 - ratio) if ratio < 1 else 1.0
        if nearer.sum() < _FEWEST_AT_A_BOUND or lost <= _HARMLESS:
            continue
        row = np.flatnonzero(nearer)[:1]
        before, after = (
            np.ravel(named_leaves(probe.positions(x[row], row))[name]).astype(float)
            for x in (points, points + 2 * push)
        )
        bound = after[np.argmax(np.nan_to_num(abs(np.log(abs(after / before))), nan=np.inf))]
        found.append(
            f"Part of the mass of {name} is so near its bound {np.round(bound, 12) + 0:.7g} that "
            f"{probe.dtype} rounds it onto the bound, and the draws lack it. Give it a prior with "
            "less mass there, or write the model in terms of its logarithm or logit."
        )
    return found


def angle_notes(probe: Probe) -> list[str]:
    """A word on each angle whose draws lie on both sides of the ends of its range."""
    notes = []
    for name, columns in probe.columns.items():
        if probe.entry_of(name) in probe.density.space.angles:
            angles = probe.points[:, columns]
            means = np.angle(np.exp(1j * angles).mean(axis=0))
            if np.any(np.cos(angles.mean(axis=0) - means) < 0.99):
                notes.append(
                    f"The angle {name} wraps around, so read its circular mean, "
                    f"{np.array2string(means.squeeze(), precision=3, threshold=6)}, in place of "
                    "its mean and sd."
                )
    return notes
