"""Warmup steps as one compiled loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.adaptation import tuner
from jaxmc.adaptation.schedule import Moment
from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import compiled
from jaxmc.backend.layout import Layout
from jaxmc.backend.pytree import Node, PyTree, static
from jaxmc.core.kernel import Kernel
from jaxmc.core.starts import watch
from jaxmc.random.bits import Phase, key_in_phase

# The most steps in one call of the loop, so that its shape does not depend on `steps`.
LONGEST_CHUNK = 256


class Setup(Node):
    """What stays fixed through a warmup."""

    phase: Phase
    kernel: Kernel
    steps: Any
    layout: Layout
    optimizer: Any = static()
    rows: int = static(default=LONGEST_CHUNK)


class Chains(NamedTuple):
    """What each chain carries through a warmup. `restarted` is None if no chain can be."""

    states: PyTree
    memory: dict[str, Any]
    failed: dict[str, Array]
    restarted: Any = None


def learn(setup: Setup, memory: tuner.Memory, own: PyTree, states: PyTree, number: Array) -> Any:
    """Both memories after the step that led to `states`, and its row of the trace.

    `own` and `states` have the chain axis last.
    """
    signals = map_chains(setup.kernel.tuned(memory.values).signals, states, axis=-1)
    moment = Moment(number, setup.steps)
    return tuner.update(memory, own, signals, setup.optimizer, setup.layout, moment)


@compiled
def advance(setup: Setup, memory: tuner.Memory, chains: Chains, first: Array, stop: Array) -> Any:
    """Take the steps numbered `first` to `stop − 1`. Returns (memory, trace) and the chains."""

    def on_device(shared: Any, chains: Chains) -> Any:
        setup, memory, first, stop = shared

        def step(number: Array, carry: Any) -> Any:
            memory, chains, trace = carry
            kernel = setup.kernel.tuned(memory.values)

            def one_chain(index: Array, state: PyTree, failed: dict[str, Array]) -> Any:
                state = kernel(key_in_phase(setup.phase, index, number), state)
                return state, watch(failed, state.position, number)

            states, failed = map_chains(
                one_chain, setup.layout.indices(), chains.states, chains.failed, axis=-1
            )
            memory, own, row = learn(setup, memory, chains.memory, states, number)
            trace = jax.tree.map(
                lambda rows, x: lax.dynamic_update_index_in_dim(rows, x, number - first, 0),
                trace,
                row,
            )
            return memory, chains._replace(states=states, memory=own, failed=failed), trace

        row = tuner.trace_row(memory, None)
        trace = jax.tree.map(lambda x: jnp.zeros((setup.rows, *x.shape), x.dtype), row)
        chains = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), chains)
        memory, chains, trace = lax.fori_loop(first, stop, step, (memory, chains, trace))
        return (memory, trace), jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), chains)

    return setup.layout.on_each_device(on_device, (setup, memory, first, stop), chains)
