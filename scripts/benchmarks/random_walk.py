"""The random walk against BlackJAX's under `vmap` and `scan`: the same proposal, in float32."""

from collections.abc import Callable, Iterator
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from experiments import oring
from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import compiled
from jaxmc.random.bits import Stream, step_key
from jaxmc.random.threefry import computed_once
from scripts.benchmarks.harness import Row, race, seconds, suited

KEY = jax.random.key(0)
CHAINS = suited(4096, 32_768)


def gaussian(x: jax.Array) -> jax.Array:
    return -0.5 * jnp.sum(x**2)


def orings(x: jax.Array) -> jax.Array:
    return oring.logdensity({"alpha": x[0], "beta": x[1]})


# The log density, the start, the proposal's scale, the steps to time, and the target ratio.
PROBLEMS = {
    "10-d Gaussian": (gaussian, np.zeros(10), 0.75, 1000, 10),
    "O-rings": (orings, np.array([15.0, -0.23]), np.array([0.6, 0.01]), 500, 5),
    "100-d Gaussian": (gaussian, np.zeros(100), 0.24, 200, 3),
}


KEPT = {"10-d Gaussian": 8, "O-rings": 6, "100-d Gaussian": 3}  # the targets with every draw kept


def both_sides(name: str, chains: int, steps: int, keep: bool) -> tuple[Callable[[], Any], ...]:
    """Runs that keep every draw, or only the last."""
    density, start, scale, _, _ = PROBLEMS[name]

    def logdensity(x: jax.Array) -> jax.Array:
        return density(x)

    positions = jnp.tile(jnp.asarray(start, float), (chains, 1))
    kernel = jaxmc.random_walk(logdensity, scale)
    states = jax.vmap(kernel.init)(positions)
    proposal = blackjax.mcmc.random_walk.normal(jnp.asarray(scale, float))
    peer = blackjax.additive_step_random_walk(logdensity, proposal)
    peer_states = jax.vmap(peer.init)(positions)

    @jax.jit
    def peer_run(key: jax.Array, states: Any) -> Any:
        def step(states: Any, key: jax.Array) -> Any:
            states, _ = jax.vmap(peer.step)(jax.random.split(key, chains), states)
            return states, states.position if keep else None

        return jax.lax.scan(step, states, jax.random.split(key, steps))

    return (
        lambda: jaxmc.run(KEY, kernel, states, steps, 1 if keep else steps, progress=False).draws,
        lambda: peer_run(KEY, peer_states),
    )


def floor(name: str, chains: int, steps: int) -> Callable[[], Any]:
    """A step's random numbers and one density evaluation, with no accept step and no driver."""
    density, start, scale, _, _ = PROBLEMS[name]

    def one_chain(key: jax.Array, index: jax.Array) -> jax.Array:
        def step(number: jax.Array, total: jax.Array) -> jax.Array:
            own = step_key(key, np.uint32(Stream.RUN), index, number)
            # Stored, as a real step must, or XLA would draw it again for each term of the density.
            (point,) = computed_once([start + scale * jaxmc.random.normal(own, start.shape)])
            return total + density(point) + jaxmc.random.exponential(own)

        return jax.lax.fori_loop(0, steps, step, jnp.zeros(()))

    program = compiled(lambda key: map_chains(lambda i: one_chain(key, i), jnp.arange(chains)))
    return lambda: program(KEY)


def against_blackjax(
    label: str, name: str, chains: int, steps: int, keep: bool, target: float | None
) -> Row:
    ours, peer = (
        t / steps / chains * 1e9 for t in race(*both_sides(name, chains, steps, keep), rounds=3)
    )
    return Row(label, "ns a step", ours, "BlackJAX", peer, target)


def first_call(side: Callable[[], object]) -> float:
    jax.clear_caches()  # jaxmc would reuse its program for any function with the same code
    return seconds(side)


def rows() -> Iterator[Row]:
    print(f"{CHAINS:,} chains, unless a row says otherwise.\n")
    for side in both_sides("10-d Gaussian", 16, 2, True):
        side()  # the first compilation of a process also loads the compiler
    for name, (_, _, _, steps, target) in PROBLEMS.items():
        sides = both_sides(name, CHAINS, steps, keep=False)
        first_calls = np.min([[first_call(side) for side in sides] for _ in range(2)], axis=0)
        *times, least = race(*sides, floor(name, CHAINS, steps))
        ours, peer, least = (t / steps / CHAINS * 1e9 for t in (*times, least))
        yield Row(f"{name}, last draw kept", "ns a step", ours, "BlackJAX", peer, target)
        yield Row(f"{name}, last draw kept", "ns a step", ours, "its floor", least)
        yield against_blackjax(f"{name}, every draw kept", name, CHAINS, steps, True, KEPT[name])
        ours, peer = (first - later for first, later in zip(first_calls, times, strict=True))
        yield Row(f"{name}, compilation", "s", ours, "BlackJAX", peer, 1)
    for chains in (1, 4):
        for name in PROBLEMS:
            yield against_blackjax(
                f"{name}, {chains} chain{'s' * (chains > 1)}", name, chains, 20_000, True, 1
            )
