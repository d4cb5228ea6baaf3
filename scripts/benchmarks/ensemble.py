"""Sampling with no gradient, against emcee, on a correlated normal target in ten dimensions.

emcee gets a vectorised NumPy density, 32 walkers, and both its default stretch move and the
differential evolution that does best here. Everyone starts from the same ball around the origin.
"""

from collections.abc import Callable, Iterator
from types import ModuleType
from typing import NamedTuple

import emcee
import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from scripts.benchmarks.harness import Row, seconds, suited

SIZE, WALKERS, CHAINS = 10, 32, suited(256, 4096)
KEY = jax.random.key(0)

# Principal deviations from 0.1 to 10, along random axes.
_generator = np.random.default_rng(0)
WHITENING = np.linalg.qr(_generator.normal(size=(SIZE, SIZE)))[0] / np.geomspace(0.1, 10, SIZE)
MEAN = _generator.normal(size=SIZE)
STARTS = 0.1 * _generator.normal(size=(CHAINS, SIZE))

# Each of emcee's moves, with its steps of burn-in and those that are kept.
MOVES = {
    "emcee, stretch move": (emcee.moves.StretchMove, 1000, 12_000),
    "emcee, differential evolution": (emcee.moves.DEMove, 500, 6000),
}


def logdensity(x: np.ndarray, xp: ModuleType = np) -> np.ndarray:
    return -0.5 * xp.sum(((x - MEAN) @ WHITENING) ** 2, axis=-1)


class Counted:
    evaluations = 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.evaluations += len(x)
        return logdensity(x)


class Cost(NamedTuple):
    """For each effective draw of the worst coordinate, warmup or burn-in included."""

    microseconds: float
    evaluations: float


def cost_of(sample: Callable[[], np.ndarray], counted: Counted) -> Cost:
    """`sample` returns draws `(chains, draws, size)`, which must have the right variances."""
    kept = []
    elapsed = seconds(lambda: kept.append(np.asarray(sample())))
    variances = np.mean(((kept[0] - MEAN) @ WHITENING) ** 2, axis=(0, 1))
    if np.abs(variances - 1).max() > 0.25:
        raise RuntimeError(f"The whitened variances should be 1, but they are {variances}.")
    effective = float(np.min(jaxmc.diagnostics.ess(kept[0])))
    return Cost(1e6 * elapsed / effective, counted.evaluations / effective)


def by_emcee(move: type, burn_in: int, steps: int) -> Cost:
    def sample() -> np.ndarray:
        sampler = emcee.EnsembleSampler(WALKERS, SIZE, counted, moves=move(), vectorize=True)
        start = emcee.State(STARTS[:WALKERS], random_state=np.random.RandomState(0).get_state())
        sampler.run_mcmc(start, burn_in + steps)
        return sampler.get_chain(discard=burn_in).swapaxes(0, 1)

    return cost_of(sample, counted := Counted())


def in_jax(steps: int, thin: int, **options: bool) -> tuple[Cost, Cost]:
    """The first call, which compiles, and the second."""
    kernel = jaxmc.differential_evolution(lambda x: logdensity(x, jnp), **options)

    def sample() -> np.ndarray:
        starts = jaxmc.per_chain(STARTS)
        return jaxmc.sample(
            KEY, kernel, starts, draws=steps // thin, thin=thin, progress=False
        ).draws

    return cost_of(sample, Counted()), cost_of(sample, Counted())


def fitted_on_the_host(target_ess: int) -> Cost:
    def sample() -> np.ndarray:
        density, starts = jaxmc.interop.from_numpy(counted, vectorized=True), STARTS[0]
        return jaxmc.fit(KEY, density, starts, target_ess=target_ess, progress=False).draws

    return cost_of(sample, counted := Counted())


def rows() -> Iterator[Row]:
    peers = {name: by_emcee(*settings) for name, settings in MOVES.items()}
    plain, with_t = in_jax(20_000, 10), in_jax(4000, 2, independence=True)
    timed = {
        "JAX density, differential_evolution": plain[1],
        "the same, compilation included": plain[0],
        "JAX density, with independence=True": with_t[1],
        "the same with independence=True, compilation included": with_t[0],
    }
    host = fitted_on_the_host(1000)
    for name, peer in peers.items():
        for case, ours in timed.items():
            target = None if "compilation" in case else 30
            yield Row(
                case, "µs an effective draw", ours.microseconds, name, peer.microseconds, target
            )
        unit = "evaluations an effective draw"
        yield Row("NumPy density, fit", unit, host.evaluations, name, peer.evaluations, 1)
