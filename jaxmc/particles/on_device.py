"""Move particles by a compiled program, with kernels that a fitted mixture suits to each mode.

Given a component and a scale, drawn from their conditional laws, a Student mixture is normal
(Nishihara, Murray and Adams 2014). So in that component's whitened coordinates the target is a
standard normal law times its ratio to the mixture, and any kernel may take a step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import program
from jaxmc.backend.layout import fetched
from jaxmc.backend.pytree import Node, PyTree, static
from jaxmc.core.accept import accept
from jaxmc.core.loops import loop_for
from jaxmc.core.types import Key, Numbers
from jaxmc.kernels.gradient.hmc import hmc
from jaxmc.kernels.slice.elliptical import elliptical_slice
from jaxmc.particles.mixture import Mixture
from jaxmc.particles.model import FlatModel, terms
from jaxmc.particles.moves import REACH, REDRAWN
from jaxmc.particles.path import Path
from jaxmc.particles.population import Generator, Particles, decorrelate

# Counts are rounded up to a power of this, since each takes a program of its own.
_ROUNDING, _FEWEST_PARTICLES = 16, 1024

# A trajectory takes about a quarter of an oscillation. Its steps are halved while few are accepted.
_DURATION, _LEAST_ACCEPTANCE, _MOST_LEAPFROGS = 1.4, 0.5, 64


class _Tally(NamedTuple):
    point: Array
    evaluations: Array
    accepted: Array


class _Moves(Node):
    """The mixture is `log_parts` of the squared distances from its components, plus `heights`."""

    model: PyTree
    path: Path
    mixture: Mixture
    heights: Array
    centre: Array
    reach: Array
    integers: Numbers
    leapfrogs: Numbers
    takes_gradients: bool = static()

    def _distances(self, x: Array) -> Array:
        whiteners = self.mixture.whiteners
        offsets = jnp.sum(whiteners * self.mixture.means[:, None], axis=2)
        return jnp.sum((whiteners @ x - offsets) ** 2, axis=1)

    def _log_parts(self, distances: Array, width: Array | float = 1.0) -> Array:
        size, freedom = len(self.centre), self.mixture.freedom
        falls = (freedom + size) / 2 * jnp.log1p(distances / (freedom * width**2))
        return self.heights - size * jnp.log(width) - falls

    def _levels(self, x: Array) -> tuple[Array, Array]:
        """The log density to leave invariant, and that of the mixture."""
        prior, likelihood = terms(self.model, jnp.where(self.integers, jnp.floor(x), x))
        distances, (beta, floor, share, width) = self._distances(x), self.path
        start = jax.nn.logsumexp(self._log_parts(distances, width))
        base = jnp.logaddexp(jnp.log1p(-share) + start, jnp.log(share) + prior)
        level = base + jnp.where(beta > 0, beta * (prior + likelihood - base), 0)
        is_inside = jnp.isfinite(prior) & (likelihood > floor) & (likelihood < jnp.inf)
        return jnp.where(is_inside, level, -jnp.inf), jax.nn.logsumexp(self._log_parts(distances))

    def _from(self, chosen: Array, z: Array) -> Array:
        """A point of the component whose entry of `chosen` is 1."""
        return jnp.sum(chosen[:, None] * (self.mixture.means + self.mixture.roots @ z), axis=0)

    def _choice(self, key: Key, log_weights: Numbers) -> Array:
        noisy = log_weights - jnp.log(random.exponential(key, log_weights.shape, log_weights.dtype))
        return (np.arange(len(noisy)) == jnp.argmax(noisy)).astype(noisy.dtype)

    def _chi_square(self, key: Key, freedom: int) -> Array:
        return jnp.sum(random.normal(key, (freedom,), self.centre.dtype) ** 2)

    def _jumped(self, key: Key, x: Array) -> Array:
        """Two Metropolis steps: to a draw of the mixture, and with a few coordinates redrawn."""
        keys, freedom = random.split(key, 6), self.mixture.freedom
        noise = random.normal(keys[0], x.shape, x.dtype)
        noise *= jnp.sqrt(freedom / self._chi_square(keys[1], freedom))
        drawn = self._from(self._choice(keys[2], self.mixture.log_weights), noise)
        (level, fitted), (new, new_fitted) = self._levels(x), self._levels(drawn)
        accepted = accept(keys[3], level, new, fitted - new_fitted).accepted
        x, level = jnp.where(accepted, drawn, x), jnp.where(accepted, new, level)
        uniforms = random.uniform(keys[4], (2, len(x)), x.dtype)
        chosen = (uniforms[0] < min(0.5, REDRAWN / len(x))) & (abs(x - self.centre) < self.reach)
        drawn = jnp.where(chosen, self.centre + self.reach * (2 * uniforms[1] - 1), x)
        return jnp.where(accept(keys[5], level, self._levels(drawn)[0]).accepted, drawn, x)

    def step(self, key: Key, now: _Tally) -> _Tally:
        keys, freedom = random.split(key, 5), self.mixture.freedom
        x = self._jumped(keys[0], now.point)
        chosen = self._choice(keys[1], self._log_parts(distances := self._distances(x)))
        scale = (freedom + jnp.sum(chosen * distances)) / self._chi_square(
            keys[2], freedom + len(x)
        )
        offset = x - jnp.sum(chosen[:, None] * self.mixture.means, axis=0)
        z = jnp.sum(chosen[:, None] * (self.mixture.whiteners @ offset), axis=0) / jnp.sqrt(scale)

        def point(z: Array) -> Array:
            return self._from(chosen, jnp.sqrt(scale) * z)

        def ratio(z: Array) -> Array:
            return jnp.subtract(*self._levels(point(z)))

        if self.takes_gradients:
            size = _DURATION / self.leapfrogs * (0.8 + 0.4 * random.uniform(keys[3], (), x.dtype))
            kernel = hmc(lambda z: ratio(z) - jnp.sum(z**2) / 2, size, leapfrogs=self.leapfrogs)
        else:
            kernel = elliptical_slice(ratio)
        state = kernel(keys[4], kernel.init(z))
        moved = jnp.any(state.position != z)
        work = state.leapfrogs if self.takes_gradients else state.effort.shrinks + 1
        return _Tally(
            jnp.where(moved, point(state.position), x),
            now.evaluations + work + 4,
            now.accepted + moved,
        )


def _moved(moves: _Moves, key: Key, steps: Array, numbers: Array, points: Array) -> _Tally:
    def of_particle(number: Array, x: Array) -> _Tally:
        own = random.fold_in(random.fold_in(key, number[0]), number[1])
        first = _Tally(x, jnp.int32(0), jnp.int32(0))
        return loop_for(steps, lambda i, now: moves.step(random.fold_in(own, i), now), first, own)

    return map_chains(of_particle, numbers, points, axis=-1)


def _rounded_up(count: int) -> int:
    return _ROUNDING ** max(1, int(np.ceil(np.log(count) / np.log(_ROUNDING))))


def _moves(model: FlatModel, path: Path, mixture: Mixture) -> _Moves:
    (centre, spread), count = mixture.moments(), len(mixture.means)
    mixture = mixture.reweighted(mixture.log_weights)
    heights = mixture.log_parts(np.zeros((count, 1)))[:, 0]
    spare = 0 if model.takes_gradients else _rounded_up(count) - count
    padded = Mixture(*(np.concatenate([x, np.repeat(x[:1], spare, axis=0)]) for x in mixture))
    heights, padded.log_weights[count:] = np.append(heights, np.full(spare, -np.inf)), -np.inf
    leapfrogs = np.ceil(model.size**0.25)
    numbers = path, padded, heights, centre, REACH * spread, leapfrogs
    path, padded, heights, centre, reach, leapfrogs = jax.tree.map(
        lambda x: np.asarray(x, model.dtype), numbers
    )
    return _Moves(
        model=model.functions,
        path=path,
        mixture=padded,
        heights=heights,
        centre=centre,
        reach=reach,
        integers=model.integers,
        leapfrogs=leapfrogs,
        takes_gradients=model.takes_gradients,
    )


def move(
    rng: Generator,
    model: FlatModel,
    path: Path,
    mixture: Mixture,
    particles: Particles,
    steps: float,
    thoroughness: int,
) -> tuple[Particles, float]:
    """As `jaxmc.particles.moves.move`."""
    moves, count = model.layout.replicate(_moves(model, path, mixture)), len(particles.base)
    size = min(model.batch, _FEWEST_PARTICLES * model.layout.devices)
    size = size if count <= 2 * size else model.batch

    def advance(now: Particles, steps: int) -> Particles:
        nonlocal moves
        parts = []
        for first in range(0, count, size):
            model.check_time()
            points = np.resize(now.points[first : first + size], (size, model.size)).T
            own = rng.integers(2**32, size=(2, size), dtype=np.uint32), points.astype(model.dtype)
            args = moves, model.key, np.int32(steps * thoroughness), *map(model.placed, own)
            parts.append(program(_moved, *args)(*args))
        points, work, accepted = (
            np.concatenate(list(map(fetched, x)), axis=-1)[..., :count]
            for x in zip(*parts, strict=True)
        )
        model.counts[0] += work.sum()
        if accepted.mean() < _LEAST_ACCEPTANCE * steps * thoroughness:
            moves = moves.replace(
                leapfrogs=np.minimum(2 * np.asarray(moves.leapfrogs), _MOST_LEAPFROGS)
            )
        moved = np.where(
            np.any(now.points.astype(model.dtype) != points.T, 1)[:, None], points.T, now.points
        )
        return path.evaluate(model, mixture, moved)

    return decorrelate(advance, particles, steps, 12 + model.size // 3)
