"""A Gibbs sweep of the pumps model in thousands of chains, through `jaxmc.run`."""

from collections.abc import Iterator
from typing import Any

import jax
import numba
import numpy as np

import jaxmc
from experiments import pumps
from scripts.benchmarks.harness import CORES, Row, on_every_core, race, suited

CHAINS, STEPS = suited(4096, 65_536), 600
NUMBA_CHAINS = 4096
SHAPES, BETA_SHAPE = pumps.FAILURES + pumps.ALPHA, pumps.GAMMA + 10 * pumps.ALPHA


def sweep(random: Any, key: jax.Array, position: Any) -> Any:
    first, second = random.split(key)
    rates = random.gamma(first, SHAPES) / (pumps.TIME + position["beta"])
    return {"rates": rates, "beta": random.gamma(second, BETA_SHAPE) / (pumps.DELTA + rates.sum())}


@numba.njit(fastmath=True, nogil=True)
def numba_loop(generator: Any, shapes: Any, time: Any, beta_shape: float, delta: float) -> Any:
    betas = np.ones(NUMBA_CHAINS // CORES)
    for chain in range(len(betas)):
        for _ in range(STEPS):
            total = delta
            for pump in range(len(shapes)):
                total += generator.standard_gamma(shapes[pump]) / (time[pump] + betas[chain])
            betas[chain] = generator.standard_gamma(beta_shape) / total
    return betas


def rows() -> Iterator[Row]:
    key, positions = (
        jax.random.key(0),
        {"rates": np.ones((CHAINS, 10), np.float32), "beta": np.ones(CHAINS, np.float32)},
    )
    states = jax.vmap(pumps.KERNEL.init)(positions)
    one_function = jax.tree_util.Partial(lambda key, position: sweep(jaxmc.random, key, position))
    generators = np.random.Generator(np.random.SFC64(0)).spawn(CORES)  # NumPy's fastest
    data = SHAPES.astype(float), pumps.TIME.astype(float), BETA_SHAPE, pumps.DELTA

    @jax.jit
    def with_jax_random(key: jax.Array, positions: Any) -> Any:
        def step(positions: Any, key: jax.Array) -> Any:
            return jax.vmap(lambda *pair: sweep(jax.random, *pair))(
                jax.random.split(key, CHAINS), positions
            ), None

        return jax.lax.scan(step, positions, jax.random.split(key, STEPS // 10))[0]

    times = race(
        lambda: jaxmc.run(key, pumps.KERNEL, states, STEPS, STEPS, progress=False).draws,
        lambda: jaxmc.run(key, one_function, positions, STEPS, STEPS, progress=False).draws,
        lambda: with_jax_random(key, positions),
        lambda: on_every_core(lambda generator: numba_loop(generator, *data), generators),
        lambda: jaxmc.run(key, pumps.KERNEL, states, 100, 100, progress=False).draws,
    )
    ours, fused, stock, compiled, short = (seconds / STEPS / CHAINS * 1e9 for seconds in times)
    compiled *= CHAINS / NUMBA_CHAINS
    yield Row("pumps, a cycle", "ns a sweep", ours, "jax.random.gamma", 10 * stock, 10)
    yield Row(
        "a repeated run of 100",
        "ns a sweep",
        short * STEPS / 100,
        "jax.random.gamma",
        10 * stock,
        20,
    )
    yield Row("pumps, a cycle", "ns a sweep", ours, f"Numba, {CORES} threads", compiled, 3)
    yield Row("pumps, a cycle", "ns a sweep", ours, "the sweep as one function", fused, 1 / 1.15)
