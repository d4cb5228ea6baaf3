"""Check that the reference integrates to 1, and that `draw_reference` draws from it."""

import numpy as np
from scipy.special import expit

from jaxmc.particles import mixture as mixtures
from jaxmc.particles.mixture import Mixture
from jaxmc.particles.model import FlatModel
from jaxmc.particles.moves import move
from jaxmc.particles.population import Generator, Particles, rows

_DRAWS, _FITTED = 4096, 1024

# In standard errors: a right reference is refused less than once in a million times.
_SURE = 6.0

# Rounding may put this share of the draws on a boundary.
_MOST_LOST = 0.01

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


def _log_integral(own: Particles, other: Particles, mixture: Mixture) -> tuple[float, float]:
    """Of the reference, with its error, by bridge sampling (Meng and Wong 1996)."""
    ratios = [each.base - mixture.logdensity(each.points) for each in (own, other)]
    value = np.median(ratios[0])
    for _ in range(30):
        terms = expit(value - ratios[0]), expit(ratios[1] - value)
        value += np.log(terms[1].mean() / terms[0].mean())
    overlap = min(each.sum() for each in terms)
    error = np.sqrt(sum(each.var() / each.mean() ** 2 / len(each) for each in terms))
    return value, error if overlap > 50 else np.inf


def check_reference(rng: Generator, model: FlatModel) -> None:
    """Raise if the reference is seen to be wrong. The log density is not evaluated."""
    draws = model.evaluate_reference(model.draw(rng, _DRAWS + _FITTED))
    require_support(inside := draws.base > -np.inf, _MOST_LOST)
    fitted, draws = draws.points[inside][:_FITTED], rows(draws, np.flatnonzero(inside)[_FITTED:])
    if not np.ptp(fitted, axis=0).all():
        raise ValueError(
            "draw_reference gives the same value of some parameter every time. Draw it from the "
            "key that is passed in, or take it out of the position."
        )
    mixture = mixtures.fit(fitted)
    moved, _ = move(rng, model.evaluate_reference, lambda x: x.base, mixture, draws, 2, most=2)
    if _has_shifted(draws, moved):
        raise ValueError(
            "draw_reference does not draw from the reference, or the reference is improper: its "
            f"draws drift away under moves that preserve the reference. {_BOUNDS}"
        )
    other = model.evaluate_reference(mixture.draw(rng, len(draws.base)))
    value, error = _log_integral(draws, other, mixture)
    if abs(value) > _SURE * error + 2 * _MOST_LOST:
        raise ValueError(
            f"The reference must integrate to 1, but the log of its integral is {value:.2f} ± "
            f"{error:.2f}. Include the prior's constants, in the log density too. {_BOUNDS}"
        )
