"""Heat-bath sweeps of the critical Ising torus, against THRML and a Numba loop on each core."""

import gc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
import thrml
from scipy.special import expit
from thrml.models import IsingEBM, IsingSamplingProgram

import jaxmc
from jaxmc.lattice import Ising, heat_bath
from scripts.benchmarks.harness import CORES, Row, on_every_core, race, suited

KEY = jax.random.key(0)
BETA = 0.44
UNIT = "ns a site"

# Each side takes this many sweeps of all its lattices, and returns their last spins.
Sweeps = Callable[[int], Any]


def with_jaxmc(side: int, chains: int, coupling: Any = 1.0) -> Sweeps:
    kernel = heat_bath(Ising((side, side), BETA, coupling=coupling))
    states = jax.vmap(kernel.init)(np.ones((chains, side, side), np.int8))
    return lambda sweeps: jaxmc.run(KEY, kernel, states, sweeps, sweeps, progress=False).draws[:, 0]


def with_thrml(side: int, chains: int) -> Sweeps:
    """Two checkerboard blocks, with the whole run in one compiled program."""
    index = np.arange(side**2).reshape(side, side)
    nodes = [thrml.SpinNode() for _ in index.flat]
    pairs = (zip(index.flat, np.roll(index, -1, axis).flat, strict=True) for axis in (0, 1))
    edges = [(nodes[i], nodes[j]) for along in pairs for i, j in along]
    model = IsingEBM(nodes, edges, jnp.zeros(len(nodes)), jnp.ones(len(edges)), jnp.asarray(BETA))
    colours = [index[np.indices(index.shape).sum(axis=0) % 2 == colour] for colour in (0, 1)]
    blocks = [thrml.Block([nodes[i] for i in sites]) for sites in colours]
    program = IsingSamplingProgram(model, blocks, [])
    order = np.argsort(np.concatenate(colours))

    def every_chain(keys: jax.Array, sweeps: int) -> jax.Array:
        def one_chain(key: jax.Array) -> jax.Array:
            start = [jnp.ones(len(sites), bool) for sites in colours]
            schedule = thrml.SamplingSchedule(sweeps, 1, 1)
            last = thrml.sample_states(key, program, schedule, start, [], blocks)
            return jnp.where(jnp.concatenate(last, axis=1)[0, order], 1, -1).reshape(side, side)

        return jax.vmap(one_chain)(keys)

    # The vector width that jaxmc asks for.
    options = {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else None
    run = jax.jit(every_chain, static_argnums=1, compiler_options=options)
    keys = jax.random.split(KEY, chains)
    return lambda sweeps: run(keys, sweeps)


@numba.njit(inline="always")
def _rotated(word: Any, by: int) -> Any:
    return word << np.uint64(by) | word >> np.uint64(64 - by)


@numba.njit(nogil=True)
def _loop(lattices: Any, thresholds: Any, sweeps: int, seed: Any) -> None:
    """Checkerboard sweeps of 0/1 bytes with a halo: no branch, no modulus and no exponential.

    The generator is xoshiro256++, kept in registers, and each of its words serves two sites.
    """
    a, b, c, d = seed[0], seed[1], seed[2], seed[3]
    side, one, two, half = lattices.shape[1] - 2, np.uint64(1), np.uint64(2), np.uint64(32)
    for up in lattices:
        for half_sweep in range(2 * sweeps):
            for x in range(1, side + 1):
                above, row, below = up[x - 1], up[x], up[x + 1]
                y = np.uint64(1 + (x + half_sweep) % 2)  # unsigned, so never checked for wrapping
                for _ in range(side // 4):
                    word, shifted = _rotated(a + d, 23) + a, b << np.uint64(17)
                    c, d = c ^ a, d ^ b
                    a, b, c, d = a ^ d, b ^ c, c ^ shifted, _rotated(d, 45)
                    count = above[y] + below[y] + row[y - one] + row[y + one]
                    row[y] = word >> half < thresholds[count]
                    y += two
                    count = above[y] + below[y] + row[y - one] + row[y + one]
                    row[y] = word << half >> half < thresholds[count]
                    y += two
                row[0], row[side + 1] = row[side], row[1]
            for y in range(side + 2):
                up[0, y], up[side + 1, y] = up[side, y], up[1, y]


def with_numba(side: int, chains: int) -> Sweeps:
    thresholds = (expit(2 * BETA * np.arange(-4, 5, 2)) * 2**32).astype(np.uint64)
    seeds = np.random.SeedSequence(0).generate_state(4 * CORES, np.uint64).reshape(CORES, 4)

    def run(sweeps: int) -> np.ndarray:
        lattices = np.ones((chains, side + 2, side + 2), np.uint8)
        parts = zip(np.array_split(lattices, CORES), seeds, strict=True)
        on_every_core(lambda part: _loop(part[0], thresholds, sweeps, part[1]), parts)
        return 2 * lattices[:, 1:-1, 1:-1].view(np.int8) - 1

    return run


def nanoseconds(sites: int, *sides: tuple[Sweeps, int]) -> list[float]:
    """The cost of a site for each side, which is timed over its own number of sweeps."""
    works = [partial(run, sweeps) for run, sweeps in sides]
    for work in works:
        spins = np.asarray(work(), np.float32)
        energy = -sum(np.mean(spins * np.roll(spins, 1, axis)) for axis in (1, 2))
        if not -1.6 < energy < -1.38:  # relaxing from −2 towards −1.42
            raise RuntimeError(f"One side reached the energy {energy}, so it has another model.")
    times = race(*works, rounds=3)
    return [time / sweeps / sites * 1e9 for time, (_, sweeps) in zip(times, sides, strict=True)]


def against_peers(side: int, chains: int, targets: tuple[float, float]) -> Iterator[Row]:
    sweeps = 2**29 // (side**2 * chains)
    ours, each_bond, *peers = nanoseconds(
        side**2 * chains,
        (with_jaxmc(side, chains), 2 * sweeps),
        (with_jaxmc(side, chains, np.ones((2, side, side))), sweeps // 8),
        (with_thrml(side, chains), sweeps // 16),
        (with_numba(side, chains), sweeps // 4),
    )
    name = f"Ising heat bath, {chains} × {side}²"
    for peer, cost, target in zip(("THRML", "Numba"), peers, targets, strict=True):
        yield Row(name, UNIT, ours, peer, cost, target)
    yield Row(f"{name}, a coupling for each bond", UNIT, each_bond, "THRML", peers[0])


def by_size() -> Iterator[Row]:
    """The same number of sites in all, as many small lattices or as one large one."""
    chains = {side: (1024 // side) ** 2 for side in (32, 128, 512, 1024)}
    small, *costs = nanoseconds(1024**2, *((with_jaxmc(*each), 1024) for each in chains.items()))
    for side, cost in zip(list(chains)[1:], costs, strict=True):
        yield Row(f"Ising heat bath, {chains[side]} × {side}²", UNIT, cost, "1024 × 32²", small)


def rows() -> Iterator[Row]:
    yield from against_peers(32, suited(256, 4096), targets=(4, 8))
    yield from by_size()
    gc.disable()  # THRML makes an object for each node and edge, which collection makes slow
    yield from against_peers(1024, 1, targets=(1, 1))
    gc.enable()
