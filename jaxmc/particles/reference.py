"""Check that the reference integrates to 1, and that `draw_reference` draws from it."""

import numpy as np
from scipy.special import expit

from jaxmc.backend.pytree import rows
from jaxmc.particles import mixture as mixtures
from jaxmc.particles.mixture import Mixture
from jaxmc.particles.model import FlatModel
from jaxmc.particles.moves import move
from jaxmc.particles.population import Generator, Particles

_DRAWS, _FITTED = 4096, 1024

# In standard errors: a right reference is refused less than once in a million times.
_SURE = 6.0

# This share of the draws may be outside the support, and all but that one on its boundary.
_MOST_LOST, _LEAST_INSIDE = 0.01, 0.05

_FAR_OUT = 5.0  # in free coordinates; nothing nearer to 0 is rounded onto a bound

_BOUNDS = (
    "A bounded reference must be -inf outside its bounds, or have them declared in constraints=."
)


def require_support(inside: np.ndarray, most_lost: float = 0.0) -> None:
    if (lost := 1 - inside.mean()) > most_lost:
        raise ValueError(
            f"{lost:.1%} of the draws of draw_reference are where the reference is not finite, or "
            "are not strictly inside the constraints. The two must describe one distribution. If "
            "they do, it is so vague that its draws overflow or round to a bound: narrow it."
        )


def _has_shifted(before: Particles, after: Particles) -> bool:
    """Whether moves that preserve the reference changed the law of the draws: a paired test."""
    centre = np.median(before.points, axis=0)
    spread = np.median(np.abs(before.points - centre), axis=0)

    def features(particles: Particles) -> np.ndarray:
        squashed = np.tanh((particles.points - centre) / (2 * spread))
        height = np.tanh((particles.base - np.median(before.base)) / (before.base.std() + 0.01))
        return np.column_stack([squashed, squashed**2, height])

    change = features(after) - features(before)
    error = change.std(axis=0) / np.sqrt(len(change))
    return bool(np.any(np.abs(change.mean(axis=0)) > _SURE * error + 1e-4))


def log_integral(own: Particles, other: Particles, mixture: Mixture) -> tuple[float, float]:
    """Of the base, from its `own` draws and the mixture's, with its error, by bridge sampling (Meng
    and Wong 1996)."""
    ratios = [each.base - mixture.logdensity(each.points) for each in (own, other)]
    value = np.median(ratios[0])
    for _ in range(30):
        terms = expit(value - ratios[0]), expit(ratios[1] - value)
        value += np.log(terms[1].mean() / terms[0].mean())
    overlap = min(each.sum() for each in terms)
    error = np.sqrt(sum(each.var() / each.mean() ** 2 / len(each) for each in terms))
    return value, error if overlap > 50 else np.inf


def _resolved_box(model: FlatModel, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The limits short of where floats next to a bound are too far apart for a density, and where
    samplers pile up the draws that they cannot hold."""
    centre = np.median(points, axis=0)
    if not model.coordinates.space.names:
        return centre - np.inf, centre + np.inf
    further = points + np.sign(points) * ~model.integers * (abs(points) > _FAR_OUT)
    is_coarse = (further != points) & ~(
        model.rounding(further) < 1e-3 * np.maximum(1, abs(points) / 1e3)
    )
    low = np.max(points, 0, where=is_coarse & (points < 0), initial=-np.inf)
    return low, np.min(points, 0, where=is_coarse & (points > 0), initial=np.inf)


def check_reference(rng: Generator, model: FlatModel) -> None:
    """Raise if the reference is seen to be wrong. The log density is not evaluated."""
    draws = model.evaluate_reference(model.draw(rng, _DRAWS + _FITTED))
    if (inside := draws.base > -np.inf).mean() < 1 - _MOST_LOST:
        require_support(inside, 1 - _LEAST_INSIDE)
        nudged = model.draw_nudged(_FITTED, draws.points[inside][0])
        require_support(model.evaluate_reference(nudged).base > -np.inf, _MOST_LOST)
    low, high = _resolved_box(model, draws.points[inside])

    def evaluate(points: np.ndarray) -> Particles:
        found = model.evaluate_reference(points)
        in_box = np.all((points > low) & (points < high), axis=1)
        return found._replace(base=np.where(in_box, found.base, -np.inf))

    inside &= np.all((draws.points > low) & (draws.points < high), axis=1)
    require_support(inside, 1 - _LEAST_INSIDE)
    share, count = inside.mean(), int(inside.sum() * _FITTED / len(inside))
    fitted, draws = draws.points[inside][:count], rows(draws, np.flatnonzero(inside)[count:])
    if not np.ptp(fitted, axis=0).all():
        raise ValueError(
            "draw_reference gives the same value of some parameter every time. Draw it from the "
            "key that is passed in, or take it out of the position."
        )
    mixture = mixtures.fit(fitted)
    moved, _ = move(rng, evaluate, lambda x: x.base, mixture, draws, 2, most=2)
    if _has_shifted(draws, moved):
        raise ValueError(
            "draw_reference does not draw from the reference, or the reference is improper: its "
            f"draws drift away under moves that preserve the reference. {_BOUNDS}"
        )
    other = evaluate(mixture.draw(rng, len(draws.base)))
    value, error = log_integral(draws, other, mixture)
    value, error = value - np.log(share), np.hypot(error, np.sqrt((1 - share) / inside.sum()))
    if abs(value) > _SURE * error + 2 * _MOST_LOST:
        raise ValueError(
            f"The reference must integrate to 1, but the log of its integral is {value:.2f} ± "
            f"{error:.2f}. Include the prior's constants, in the log density too. {_BOUNDS}"
        )
