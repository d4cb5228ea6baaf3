"""Look for a funnel's neck. Chains that cannot enter one need not diverge at its edge."""

from collections.abc import Callable

import numpy as np

from jaxmc.probes.density import Probe

# Under a normal law in d dimensions the log density has the variance d/2. In a funnel it has this
# many times as much, from a common log scale whose deviation is at least this.
_FUNNEL_VARIANCE, _FUNNEL_SCALE = 2.6, 0.12
_USUAL_FUNNEL = 32  # dimensions
FEWEST_DIMENSIONS, FEWEST_DRAWS, _FIRST_DRAWS = 5, 400, 512

# A neck that was missed takes its share of that variance with it, so less is reason to look.
_SUSPICIOUS_VARIANCE = 1.5

# In a neck, a fifth of the gradient's elements are at least this many times as steep as elsewhere.
_STEEPER = 1.6

# Of the draws: the share that is taken for the neck, and the share that is at its end.
_NECK, _END = 0.04, 0.001
_HARMLESS = 0.004  # of the mass

_CHAINS, _TRAJECTORIES, _LEAPFROGS = 32, 400, 4

# A coordinate with this correlation with the log density is the funnel's scale.
_IS_THE_SCALE = 0.5

_MISSED = "The chains missed the neck of a funnel"

# How far into the neck each point is, given its log density.
Depth = Callable[[np.ndarray, np.ndarray], np.ndarray]


def suspicious(size: int) -> float:
    """The variance of the log density beyond which a neck is looked for."""
    return _SUSPICIOUS_VARIANCE * size / 2


def telling(size: int) -> float:
    """That beyond which the scale varies so much that one step size may miss a part of the mass."""
    # Steps shorten as size^−¼, so in many dimensions the scale can fall further before they fail.
    scale = _FUNNEL_SCALE * max(1, 1 + np.log(size / _USUAL_FUNNEL) / 2)
    return max(_FUNNEL_VARIANCE * size / 2, size / 2 + (scale * size) ** 2)


def _explored(probe: Probe, owners: np.ndarray, depth: Depth, floor: float) -> np.ndarray:
    """The depths along chains of HMC that keep beyond a `floor`, after their first half.

    Each trajectory has a random step size, from a range so wide that some suit any depth.
    """
    rng, points = np.random.default_rng(0), probe.points[owners]
    values, gradients = probe.with_gradients(points, owners)
    scales, found = np.mean(gradients**2, axis=0) ** -0.5, []
    for _ in range(_TRAJECTORIES):
        steps = np.nan_to_num(scales, posinf=0) * 2 ** rng.uniform(-2, 0.3, (len(points), 1))
        steps *= points.shape[1] ** -0.25
        momenta = rng.normal(size=points.shape)
        energies, moved, slopes = np.sum(momenta**2, axis=1) / 2 - values, points, gradients
        for _ in range(_LEAPFROGS):
            momenta = momenta + steps / 2 * slopes
            moved = moved + steps * momenta
            heights, slopes = probe.with_gradients(moved, owners)
            momenta = momenta + steps / 2 * slopes
        errors = np.sum(momenta**2, axis=1) / 2 - heights - energies
        accepted = (errors < rng.standard_exponential(len(points))) & (
            depth(moved, heights) > floor
        )
        points, gradients = (
            np.where(accepted[:, None], *x) for x in ((moved, points), (slopes, gradients))
        )
        found.append(depth(points, values := np.where(accepted, heights, values)))
    return np.array(found[_TRAJECTORIES // 2 :])


@np.errstate(all="ignore")
def missed_neck(probe: Probe) -> tuple[float, int]:
    """About how much mass is missing where the density is highest, and the column that leads there.

    Chains with short steps start from the deepest draws, and are kept among them. If the draws
    cover that region, the chains spend no more time at its far end than the draws do.
    """
    points, owners = probe.points, np.arange(len(probe.points))
    first = probe.values(points[:_FIRST_DRAWS], owners[:_FIRST_DRAWS])
    if not first.var() > suspicious(points.shape[1]):
        return 0.0, 0
    values = probe.values(points, owners)
    standard = np.nan_to_num((points - points.mean(axis=0)) / points.std(axis=0))
    correlations = (values - values.mean()) @ standard / (len(values) * values.std())
    column = int(np.argmax(abs(correlations)))

    def depth(points: np.ndarray, values: np.ndarray) -> np.ndarray:
        is_scale = abs(correlations[column]) > _IS_THE_SCALE
        return correlations[column] * points[:, column] if is_scale else values

    floor, end = np.quantile(depth(points, values), (1 - _NECK, 1 - _END))
    if not len(neck := np.flatnonzero(depth(points, values) > floor)):
        return 0.0, 0
    deepest = np.argsort(-depth(points, values))[: _CHAINS // 2]
    steep, usual = (
        np.mean(probe.with_gradients(points[rows], rows)[1] ** 2, axis=0)
        for rows in (np.resize(deepest, _CHAINS), owners[: 4 * _CHAINS])
    )
    if not np.nanquantile(steep / usual, 0.8) > _STEEPER**2:
        return 0.0, 0
    share = min(np.mean(_explored(probe, np.resize(neck, _CHAINS), depth, floor) > end), 0.95)
    return (_NECK - _END) / (1 - share) - _NECK, column


def funnel_warnings(probe: Probe) -> list[str]:
    missed, column = missed_neck(probe)
    # The share of draws at the end is itself uncertain.
    if missed <= _HARMLESS * max(1, 2000 / len(probe.points)):
        return []
    (name,) = (name for name, columns in probe.columns.items() if column in columns)
    return [
        f"{_MISSED} in {name}, with about {missed:.0%} of the mass or more. Use its non-centred "
        "form, jaxmc.transported or jaxmc.multiscale_hmc."
    ]


def is_warning(text: str) -> bool:
    return text.startswith(_MISSED)
