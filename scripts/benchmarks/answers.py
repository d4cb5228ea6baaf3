"""A short check of jaxmc against exact answers, on JAX's default device.

Each case uses another part of what a device may do differently: the random bits, matrix products,
loops whose length depends on the data, integer arithmetic. A correct one fails once in 2,000 runs.
"""

import itertools
import sys
import warnings
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxmc
from jaxmc.lattice import Ising, heat_bath
from scripts.benchmarks.harness import suited

ERROR_RATE = 5e-4

# Draws `(chains, draws, statistics)`, and the exact means of the statistics.
Case = tuple[np.ndarray, np.ndarray]


def sampled(kernel: jaxmc.Kernel, start: np.ndarray, record: Callable | None = None) -> np.ndarray:
    chains = suited(128, 4096)
    result = jaxmc.sample(
        jax.random.key(0), kernel, start, chains, 400, 200, 1, record, progress=False
    )
    return np.asarray(result.draws, float)


def standard_normal(z: np.ndarray) -> Case:
    return np.concatenate([z, z**2], axis=-1), np.repeat([0.0, 1.0], z.shape[-1])


def gaussian(make: Callable[..., jaxmc.Kernel]) -> Case:
    return standard_normal(sampled(make(lambda x: -0.5 * jnp.sum(x**2)), np.zeros(3)))


def regression(make: Callable[..., jaxmc.Kernel]) -> Case:
    """Rounding the factors of `x @ beta` to 16 bits would move the means by whole deviations."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 8)).astype(np.float32)
    y = (x @ rng.normal(0, 3, 8) + rng.normal(0, 0.02, 200)).astype(np.float32)
    mean = np.linalg.lstsq(np.float64(x), np.float64(y))[0]
    draws = sampled(make(lambda beta: -0.5 * jnp.sum(((y - x @ beta) / 0.02) ** 2)), mean)
    return standard_normal((draws - mean) @ np.linalg.cholesky(np.float64(x).T @ x) / 0.02)


def variates() -> Case:
    def draw(key: jax.Array) -> jax.Array:
        keys, random = jaxmc.random.split(key, 3), jaxmc.random
        gamma, poisson = random.gamma(keys[0], 2.5), random.poisson(keys[1], 50.0)
        values = jnp.stack([gamma, poisson, random.binomial(keys[2], 200, 0.3)])
        return (values - np.array([2.5, 50, 60])) / np.sqrt([2.5, 50, 42])

    keys = jax.random.split(jax.random.key(0), (suited(128, 4096), 200))
    return standard_normal(np.asarray(jax.jit(jax.vmap(jax.vmap(draw)))(keys), float))


def two_modes() -> Case:
    def logdensity(x: jax.Array) -> jax.Array:
        return jnp.logaddexp(-0.5 * (x + 5) ** 2, np.log(3) - 0.5 * (x - 5) ** 2)

    draws = sampled(jaxmc.tempering(logdensity, jaxmc.random_walk, 6), np.zeros(()))
    return draws[..., None] > 0, np.array([0.75])


def ising() -> Case:
    spins = np.array(list(itertools.product((-1, 1), repeat=16))).reshape(-1, 4, 4)
    energies = -sum((spins * np.roll(spins, 1, axis)).sum((1, 2)) for axis in (1, 2))
    model = Ising((4, 4), 0.4)
    draws = sampled(heat_bath(model), np.ones((4, 4), np.int8))
    found = -sum((draws * np.roll(draws, 1, axis)).sum((2, 3)) for axis in (2, 3))
    return found[..., None], np.array([special.softmax(-0.4 * energies) @ energies])


CASES: dict[str, Callable[[], Case]] = {
    "random_walk, a normal": lambda: gaussian(jaxmc.random_walk),
    "slice_sampler, a normal": lambda: gaussian(jaxmc.slice_sampler),
    "hmc, a precise regression": lambda: regression(jaxmc.hmc),
    "nuts, a precise regression": lambda: regression(jaxmc.nuts),
    "gamma, Poisson and binomial variates": variates,
    "tempering, the weight of a mode": two_modes,
    "heat_bath, the energy of a 4 × 4 Ising model": ising,
}


def checks() -> Iterator[tuple[str, float, float]]:
    """Each case's worst error and the most allowed, in standard errors across the chains."""
    for name, case in CASES.items():
        draws, exact = case()
        means = draws.mean(axis=1)
        errors = (means.mean(0) - exact) / stats.sem(means)
        yield name, np.abs(errors).max(), stats.t.isf(ERROR_RATE / 2 / len(exact), len(means) - 1)


def main() -> None:
    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    print(
        "\n### answers\n\n| case | worst error, in standard errors | allowed | |\n|---|--:|--:|---|"
    )
    wrong = []
    for name, error, limit in checks():
        wrong += [] if error < limit else [name]
        print(
            f"| {name} | {error:.1f} | {limit:.1f} | {'right' if error < limit else 'WRONG'} |",
            flush=True,
        )
    if wrong:
        sys.exit(f"Wrong on this device: {'; '.join(wrong)}.")


if __name__ == "__main__":
    main()
