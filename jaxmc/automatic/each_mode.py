"""Finish a fit within each of the modes that its chains settled in, and weigh the modes."""

from collections.abc import Callable

import jax
import numpy as np
from scipy.special import softmax

from jaxmc.automatic.model import Model
from jaxmc.backend.pytree import is_float, rows
from jaxmc.core.estimate import Estimate
from jaxmc.core.types import Position
from jaxmc.diagnostics.groups import find_groups
from jaxmc.particles import mixture as mixtures
from jaxmc.particles.population import Particles, joined
from jaxmc.particles.reference import log_integral
from jaxmc.probes.density import Probe
from jaxmc.results import assembly
from jaxmc.results.positions import draws_like
from jaxmc.results.result import Result
from jaxmc.results.summary.table import listed

_MOST_MODES, _MOST_CHAINS, _DRAWS = 8, 16, 4096
_ALIKE = 0.5  # in deviations: about three errors of the gap between two trusted 5% quantiles
_PARTS = 4  # of a mode's chains, whose estimates of its mass are independent


def _log_masses(model: Model, modes: list[Result]) -> np.ndarray:
    """For each mode and each part of its chains, by bridge sampling between their draws and a
    mixture that was fitted to the other chains'."""
    rng, every, found = np.random.default_rng(0), [], np.empty((len(modes), _PARTS))
    for mode in modes:
        chains, count = mode.shape
        picked = np.divmod(np.linspace(0, chains * count - 1, _DRAWS).astype(int), count)
        every.append(rows(draws_like(mode, model.example), picked))
    probe = Probe(model.density, joined(*every))
    points = probe.points.reshape(len(modes), _PARTS, -1, probe.points.shape[1])
    all_modes = joined(*(mixtures.of_one_mode(np.concatenate(x)) for x in points))
    for number, part in np.ndindex(found.shape):
        own = points[number, part]
        mixture = mixtures.of_one_mode(np.concatenate(np.delete(points[number], part, axis=0)))
        pair = [
            Particles(
                x,
                np.where(all_modes.nearest(x) == number, probe.values(x, 0), -np.inf),
                0 * x[:, 0],
            )
            for x in (own, mixture.draw(rng, len(own)))
        ]
        value, error = log_integral(pair[0], pair[1], mixture)
        found[number, part] = value if np.isfinite(error) else np.nan
    return found


@np.errstate(all="ignore")
def _shares(model: Model, modes: list[Result]) -> list[Estimate]:
    """They are NaN unless every mode can be trusted, and is near enough to a normal law."""
    if not all(mode.summary().trustworthy for mode in modes):
        return [Estimate(np.nan, np.nan)] * len(modes)
    logs = _log_masses(model, modes)
    # So few parts give a rough error, which Student's t with 3 degrees of freedom widens by 1.6.
    shares, variances = softmax(logs.mean(axis=1)), 1.6**2 * logs.var(axis=1, ddof=1) / _PARTS
    slopes = np.diag(shares) - np.outer(shares, shares)
    return list(map(Estimate, shares.tolist(), np.sqrt(slopes**2 @ variances).tolist()))


def _are_alike(first: Result, second: Result) -> bool:
    """Whether both are trusted, and have the same quantiles well within their deviations."""
    rows_of_both = zip(first.summary().values(), second.summary().values(), strict=True)
    return first.stopped_by == second.stopped_by == "ess" and all(
        np.all(abs(getattr(a, name) - getattr(b, name)) <= _ALIKE * np.minimum(a.sd, b.sd))
        for a, b in rows_of_both
        for name in ("q5", "median", "q95")
    )


def _were_stranded(model: Model, starts: list[Position], modes: list[Result]) -> bool:
    """Whether all groups came to one mode, as from far out on a ridge. None may have come down to
    it, since a warmup can also throw chains off a narrow peak that has mass."""
    if not all(_are_alike(modes[0], mode) for mode in modes[1:]):
        return False
    ends = [rows(draws_like(mode, model.example), np.s_[:, -1]) for mode in modes]
    probe, count = Probe(model.density, joined(*starts, *ends)), len(jax.tree.leaves(starts[0])[0])
    before, after = np.split(probe.values(probe.points, 0), [count * len(starts)])
    return bool(np.median(before.reshape(-1, count), axis=1).max() <= after.max())


def finished(
    model: Model, result: Result, fit_from: Callable[[int, Position], Result]
) -> list[Result]:
    """`fit_from(number, starts)` for each group of chains, with its share, the largest first. There
    are none if the chains are in no few groups, and the first alone if they were only stranded."""
    draws, (chains, count) = draws_like(result, model.example), result.shape
    if draws is None or not all(map(is_float, jax.tree.leaves(draws))):
        return []
    leaves = [np.reshape(x, (chains, count, -1)) for x in jax.tree.leaves(draws)]
    means, variances = (np.hstack([f(x, axis=1) for x in leaves]) for f in (np.mean, np.var))
    labels, starts, modes = find_groups(means, variances, count)[0], [], []
    if not 0 < labels.max() < _MOST_MODES:
        return []
    steps = np.linspace(count // 2, count - 1, min(chains, _MOST_CHAINS)).astype(int)
    for number in range(labels.max() + 1):
        members = np.resize(np.flatnonzero(labels == number), len(steps))
        starts.append(rows(draws, (members, steps)))
        modes.append(fit_from(number, starts[-1]))
        if modes[-1].stopped_by in ("seconds", "interrupt"):
            return []
    if _were_stranded(model, starts, modes):
        return modes[:1]
    modes = list(map(assembly.with_share, modes, _shares(model, modes)))
    return sorted(modes, key=lambda mode: -mode.share.value)


def in_words(modes: list[Result]) -> str | None:
    """The warning for a result that has these modes, if it has any."""
    if not modes:
        return None
    shares = [str(mode.share) for mode in modes if np.isfinite(mode.share.value)]
    return (
        "The posterior has several modes, and no chain crosses between them, so these draws give "
        f"them the wrong weights. result.modes has {len(modes)}, each with its own verdict"
    ) + (
        f". Their shares of the mass are {listed(shares)}."
        if shares
        else ", but they could not be weighed. Try jaxmc.evidence."
    )
