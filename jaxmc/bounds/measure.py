"""Measure the independence sampler's distance from its target, in any dimension.

After n steps from x, the law is an atom at x plus π times a factor that falls as the weight
rises (Smith and Tierney 1996). So the set on which it most exceeds π is x together with all
points whose weight is below some threshold, and only thresholds need to be compared.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import compiled
from jaxmc.backend.layout import Layout
from jaxmc.bounds.weights import Proposals, level
from jaxmc.core.estimate import Estimate
from jaxmc.core.position import Position
from jaxmc.core.types import KernelState, Key
from jaxmc.kernels.independence import Independence
from jaxmc.random.bits import Stream, step_key


@compiled
def _step(
    key: Key,
    kernel: Independence,
    start: Position,
    states: KernelState,
    step: Array,
    layout: Layout,
) -> tuple[Any, Array]:
    def one_chain(chain: Array, state: KernelState) -> tuple[Any, Array]:
        state = kernel(step_key(key, np.uint32(Stream.RUN), chain, step), state)
        return state, level(state, start)

    return map_chains(one_chain, layout.indices(), states, axis=-1)


@compiled
def _copies(state: KernelState, layout: Layout) -> KernelState:
    return jax.tree.map(lambda x: jnp.repeat(x[..., None], layout.chains, axis=-1), state)


def measure_distance(
    key: Key,
    kernel: Independence,
    first: Position,
    proposals: Proposals,
    steps: int,
    chains: int,
    error_rate: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The distance at steps 0 to `steps` from the state `first`, and its noise floor."""
    cuts, law, squares = proposals.cells()
    layout = Layout(chains=chains)
    states, distance = _copies(first, layout), [1 - law[0]]
    for step in range(steps):
        states, levels = _step(key, kernel, first.position, states, np.uint32(step), layout)
        levels = np.sort(levels)
        below = np.searchsorted(levels, cuts.astype(levels.dtype), side="right")
        distance.append(np.max(below / chains - law))
    # The Dvoretzky-Kiefer-Wolfowitz inequality, for all steps at once. Step 0 is not random.
    sampling = np.sqrt(np.log(2 * max(steps, 1) / error_rate) / (2 * chains))
    noise = np.hypot(
        np.where(np.arange(steps + 1), sampling, 0), proposals.law_error(law, squares, error_rate)
    )
    return np.clip(distance, 0, 1), np.minimum(noise, 1)


def stationary_acceptance(proposals: Proposals) -> Estimate:
    """E min(w(X), w(Y)) / E w(X), for independent proposals X and Y."""
    shares, count = np.sort(proposals.shares), proposals.count
    weights = np.concatenate([np.zeros(count - len(shares)), shares * count])
    below = np.cumsum(weights) - weights
    minima = (below + weights * np.arange(count)[::-1]) / (count - 1)
    rate = minima.mean()
    return Estimate(float(rate), float(np.std(2 * minima - rate * weights) / np.sqrt(count)))
