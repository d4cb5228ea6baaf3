"""Find the few coordinates that are scales: those that set the curvature in the others.

In a hierarchy the log density is a sum of terms, and a scale θ gives one of them a weight φ(θ),
such as 1/σ². Where effects are non-centred, that holds once they are multiplied out. So a model has
the same form here however it was written. Only gradients are read, at points of our choosing.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxmc.geometry.terms import (
    Gradients,
    Scale,
    at_typical,
    central_first,
    centred,
    deviations,
    features,
    in_centred,
    of_twin,
    with_value,
)

_CANDIDATES, _MOST_SCALES = 24, 12  # each scale adds to the cost of every leapfrog step
_MULTIPLIERS = 128  # candidates among typical points, since a few gradients rule one out

# A difference of gradients over this share of the way between two draws stands for a derivative.
_SMALL_STEP = 0.01

# The shape of a term is read along so many such ways, and along one this many times as long.
_MOVES, _FAR = 6, 30

# A coordinate is tried this many deviations from the centre, where the chains may yet go. If it
# seems a scale, its weight is measured this far into the neck, where its term stands alone. A
# scale's free coordinate is a logarithm, so that distance needs no unit.
_REACH, _DEPTH = 3, 12.0

# The relative errors up to which a form counts as exact, and as a fair guide.
_EXACT, _FAIR = 0.02, 0.3

# A scale matters if the variances of the log curvatures that it sets add up to this much. A centred
# scale of effects that the data say little about has at least 2.
_LEAST_STRENGTH = 0.5


def _moves(points: np.ndarray) -> np.ndarray:
    """Differences between draws, which have their covariance."""
    return (np.roll(points, -1, axis=0) - np.roll(points, -len(points) // 4, axis=0)) / np.sqrt(2)


def _highest(scores: np.ndarray, count: int) -> list[int]:
    sizes = np.nan_to_num(abs(scores))
    return [int(x) for x in np.argsort(-sizes, kind="stable")[:count] if sizes[x]]


class _Term(NamedTuple):
    """In how many directions a term is concave, or 0 if it is not concave in all."""

    rank: int
    is_quadratic: bool


class Draws:
    """Points near the typical set, and what the gradient around them says of one coordinate."""

    def __init__(self, gradients: Gradients, points: np.ndarray) -> None:
        self.gradients, self.points = gradients, points
        self.typical, self.deviations = np.median(points, axis=0), deviations(points)
        self.reach = np.minimum(_REACH * self.deviations, _DEPTH / 2)

    def given(self, scales: list[Scale]) -> "Draws":
        """With these scales' effects multiplied out, and themselves held still."""
        points = at_typical(scales, centred(scales, self.points))
        return Draws(in_centred(scales, self.gradients), points)

    def candidates(self, count: int = _CANDIDATES) -> list[int]:
        """The coordinates that most change the curvature along the draws' own moves."""
        moves = _SMALL_STEP * _moves(self.points)
        below, at, above = (self.gradients(self.points + x * moves) for x in (-1, 0, 1))
        third = np.median(np.nan_to_num(below - 2 * at + above), axis=0)
        return _highest(third * self.deviations, count)

    def hubs(self) -> list[int]:
        """The coordinates that most others' gradients depend on at the origin. A non-centred scale
        is one, even if the chains have lost it near 0, where it changes nothing."""
        origin = np.zeros((1, len(self.typical)))
        slope = self.gradients(origin)
        return _highest((self.gradients(_SMALL_STEP * np.sign(slope)) - slope)[0], _MOST_SCALES)

    def steady(self) -> list[int]:
        """The coordinates whose gradient varies least with the others. A scale that is far too wide
        is one: it hardly changes the curvature, and only its normalising constant pulls on it."""
        slopes, offsets = self.gradients(self.points), self.points - self.points.mean(axis=0)
        own = offsets * np.sum(slopes * offsets, axis=0) / np.sum(offsets**2, axis=0)
        return _highest(np.median(slopes, axis=0) / deviations(slopes - own), _MOST_SCALES)

    def _changes(self, index: int, values: np.ndarray) -> np.ndarray:
        """How the others' gradient at a draw differs from that at the first of these values."""
        found = self.gradients(with_value(self.points[0], index, values)) * self.deviations
        found[:, index] = 0
        return found[1:] - found[0]

    def misfit(self, scale: Scale) -> float:
        """The relative error of a gradient that is affine in φ, on the way to the neck."""
        way = scale.neck - scale.typical
        near = min(self.deviations[scale.column] / abs(way), 0.5)
        values = scale.typical + way * np.array([0, near, 1])
        near, far = self._changes(scale.column, values) / (scale.weight(values[1:]) - 1)[:, None]
        return float(np.nan_to_num(np.linalg.norm(near - far) / np.linalg.norm(far), nan=np.inf))

    def term(self, index: int, neck: float, held: Sequence[int] = ()) -> _Term:
        """The part of the log density that grows as this coordinate goes to the `neck`, in the
        coordinates that are not `held`."""
        # The coordinates that it leaves alone stay still, since they may be other scales.
        pulls = abs(self._changes(index, np.array([self.typical[index], neck]))[0])
        pulls[list(held)] = 0
        moves = _moves(self.points)[:_MOVES] * (pulls > _EXACT**4 * pulls.max())
        points = self.points[0] + np.vstack([0 * moves[0], moves, _FAR * moves[0]])
        usual, deep = (
            self.gradients(with_value(points, index, x)) for x in (self.typical[index], neck)
        )
        products = ((deep - usual)[0] - (deep - usual)[1:]) @ moves.T
        near, far = products[:-1], products[-1] / _FAR
        sizes = np.sqrt(abs(np.diag(near)))
        values = np.linalg.eigvalsh(np.nan_to_num((near + near.T) / np.outer(sizes, sizes)))
        if not values[0] > -_EXACT * values[-1]:
            return _Term(0, False)
        is_quadratic = np.linalg.norm(far - near[0]) < _EXACT * np.linalg.norm(far)
        return _Term(int(np.sum(values > _EXACT * values[-1])), bool(is_quadratic))

    def as_multiplier(self, index: int) -> list[Scale]:
        """Where its effects z are 0, a scale σ that enters as σ·z only multiplies gradients."""
        typical, base = self.typical[index], np.zeros_like(self.typical)
        values = typical + self.reach[index] * np.linspace(-1, 1, 5)
        # The second pass has the others in place, since a gradient may be 0 at the origin.
        for _ in range(2):
            found = self.gradients(with_value(base, index, values))
            effects = np.ptp(found, axis=0) > 1e-6 * abs(found[2])
            effects[index] = False
            if effects.sum() < 2:  # one alone is a mere product, as is each of a horseshoe's
                return []
            base = np.where(~effects & (found[2] != 0), self.points[0], 0)
        logs, scales = np.log(found / found[2]), list[Scale]()
        while effects.any() and len(scales) < 2:
            common = logs[:, np.argmax(effects * np.nan_to_num(abs(found[2])))]
            own = effects & (abs(logs - common[:, None]).max(axis=0) < _EXACT * abs(common).max())
            if own.sum() < 2:
                return []
            exponents = np.linalg.lstsq(features(values, typical), -2 * common, rcond=1e-6)[0]
            scales.append(Scale(index, typical, values[np.argmin(common)], exponents, own))
            effects = effects & ~own
        are_scales = not effects.any() and all(self._weighs_a_prior(scales, x) for x in scales)
        return scales if are_scales and not self._is_exact_weight(index) else []

    def _weighs_a_prior(self, scales: list[Scale], scale: Scale) -> bool:
        gradients, is_seen = in_centred(scales, self.gradients), ~of_twin(scales, scale)
        draws = Draws(lambda x: gradients(x) * is_seen, centred(scales, self.points))
        return draws.misfit(scale) < _EXACT and draws.term(scale.column, scale.neck).rank > 0

    def _is_exact_weight(self, index: int) -> bool:
        """The weight of a likelihood multiplies gradients too, and needs no other coordinates."""
        found = self.as_weight(index, self.steeper_side(index))
        return found is not None and found[1] < _EXACT**2

    def steeper_side(self, index: int) -> float:
        """The end of this coordinate's range where the others' gradient changes more."""
        values = self.typical[index] + self.reach[index] * np.array([0, -1, 1])
        return values[1 + np.argmax(np.linalg.norm(self._changes(index, values), axis=1))]

    def as_weight(self, index: int, side: float) -> tuple[Scale, float] | None:
        """The exponential that fits how the gradient grows far out on one `side`, or the weight
        with that growth that a scale with two bounds would have; and its misfit."""
        typical, none = self.typical[index], np.zeros(len(self.typical), bool)
        # Only what still grows part of the way is tried far out, where a solver might never end.
        for depth in (_DEPTH / 3, _DEPTH):
            values = typical + np.sign(side - typical) * depth * np.array([0.75, 0.875, 1])
            half, whole = np.linalg.norm(self._changes(index, values), axis=1)
            if not 2 < whole / half < np.inf:
                return None
        rate = np.log(whole / half - 1) / (values[2] - values[1])
        forms = (rate, 0), (rate, -rate) if rate < 0 else (0, rate)
        weights = [Scale(index, typical, values[2], np.array(form), none) for form in forms]
        plain, bounded = ((weight, self.misfit(weight)) for weight in weights)
        # If both fit, they differ by a constant, and the plain one leaves a concave remainder.
        return bounded if bounded[1] + _EXACT**2 < plain[1] else plain

    def strength(self, scale: Scale) -> float:
        """How much the curvature varies with this coordinate, or 0 if it varies more without.

        That tells a scale from the intercept of a Poisson model, whose offsets undo its changes.
        """
        fixed = with_value(self.points, scale.column, scale.typical)
        moves = _moves(fixed)
        step = _SMALL_STEP * moves[0]
        free, held = (
            (self.gradients(x + step) - self.gradients(x)) @ moves[1:].T / _SMALL_STEP
            for x in (self.points, fixed)
        )
        before, after = (np.linalg.norm(x - np.median(x, 0), axis=1).mean() for x in (free, held))
        return float(np.median(np.mean((free - held) ** 2, axis=1))) if after < before else 0.0


def _is_clear_of(scale: Scale, other: Scale) -> bool:
    """Whether it multiplies no scale, and its effects are apart from the other's, or nested."""
    shared = np.sum(scale.effects & other.effects)
    is_nested = shared in (0, scale.effects.sum(), other.effects.sum())
    return is_nested and not scale.effects[other.column]


def _multipliers(draws: Draws, candidates: list[int], found: list[Scale]) -> list[Scale]:
    every = list(found)
    for index in candidates:
        if len(every) < _MOST_SCALES and not any(x.effects[index] for x in every):
            new = draws.as_multiplier(index)
            every += new * all(_is_clear_of(x, other) for x in new for other in every)
    return every[len(found) :]


def _weights(draws: Draws, candidates: list[int], are_typical: bool) -> Iterator[Scale]:
    weights, may_hold = [], are_typical and 2 * len(candidates) < len(draws.typical)
    for index in candidates:
        side = draws.steeper_side(index)
        found = draws.as_weight(index, side) if draws.term(index, side).rank else None
        if found is None:
            continue
        term = draws.term(index, found[0].neck)
        # Where there are plenty of others, a prior need not be normal in the hyperparameters.
        if may_hold and not term.is_quadratic:
            term = draws.term(index, found[0].neck, candidates)
        # A normal prior's neck is a funnel even if its scale is part of others too, as in a sum.
        if found[1] < _FAIR or (are_typical and term.is_quadratic and term.rank > 1):
            weights.append((found[0], term))
    # A normal prior of several effects is sure to be one. Any other term must show in the draws.
    for scale, (rank, is_quadratic) in sorted(weights, key=lambda x: not x[1].is_quadratic):
        is_sure = is_quadratic and rank > (not are_typical)
        if is_sure or (are_typical and rank > 1 and draws.strength(scale) > _LEAST_STRENGTH):
            draws = draws.given([scale])
            yield scale


def normal_weights(draws: Draws, candidates: list[int]) -> list[Scale]:
    """Those that weigh a normal law of several coordinates."""
    return list(_weights(draws, candidates, False))


def find_scales(gradients: Gradients, points: np.ndarray, are_typical: bool = True) -> list[Scale]:
    """From a few dozen `points`. Unless they `are_typical`, as even a rough run's are, only the
    scales of normal laws and of non-centred effects are found."""
    draws, found = Draws(gradients, central_first(points)), list[Scale]()
    tried, hubs = np.zeros(points.shape[1], bool), draws.hubs()
    hubs += [] if are_typical else draws.steady()
    # A strong scale hides weaker ones, so the search goes on with it held still.
    while (before := len(found)) < _MOST_SCALES:
        ranked = draws.candidates(_MULTIPLIERS)
        candidates = [x for x in dict.fromkeys(ranked[:_CANDIDATES] + hubs) if not tried[x]]
        tried[candidates] = True
        others = ranked if are_typical and not before else []
        new = _multipliers(draws, list(dict.fromkeys(candidates + others)), found)
        draws, found = draws.given(new), found + new
        candidates = [
            x
            for x in candidates
            if draws.deviations[x] and not any(each.effects[x] for each in found)
        ]
        room = max(_MOST_SCALES - len(found), 0)
        new = list(islice(_weights(draws, candidates, are_typical), room))
        draws, found = draws.given(new), found + new
        if len(found) == before:
            break
    return found
