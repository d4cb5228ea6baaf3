"""The warmup loop."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.adaptation import rescue, tuner
from jaxmc.adaptation.schedule import Moment, default_optimizer
from jaxmc.core.batching import map_chains
from jaxmc.core.checks import SamplingWarning, check_count, check_optimizer
from jaxmc.core.compiling import compiled, under_trace
from jaxmc.core.kernel import Kernel
from jaxmc.core.layout import Layout
from jaxmc.core.plain import outer_kernel, outer_state
from jaxmc.core.position import dimension
from jaxmc.core.pytree import Node, PyTree, one_chain, static
from jaxmc.core.starts import take_over, unwatched, watch
from jaxmc.random.bits import Stream, key_data, step_key

# The most steps in one call of the compiled loop, so that its shape does not depend on `steps`.
LONGEST_CHUNK = 256

_RESTARTED = "restarted chains"  # among the names of dials, in the memory of each chain


class Tuning(NamedTuple):
    """The path of a warmup: by name, one row a step for each scale and ladder.

    `values` are the settings that a step used, and `signals` the averages over chains that drove
    them: the acceptance probability for a step size, each pair's rejection rate for a ladder.
    """

    values: dict[str, Any]
    signals: dict[str, Any]


class Setup(Node):
    """What stays fixed through a warmup."""

    key: Array
    kernel: Kernel
    steps: Any
    layout: Layout
    optimizer: Any = static()
    rows: int = static(default=LONGEST_CHUNK)


class Chains(NamedTuple):
    """What each chain carries through a warmup."""

    states: PyTree
    memory: dict[str, Any]
    failed: dict[str, Array]


@compiled
def _start(setup: Setup, states: PyTree) -> tuple[tuner.Memory, dict[str, Any]]:
    return tuner.start(setup.kernel, jax.tree.map(lambda x: x[0], states), setup.optimizer)


@compiled
def _advance(setup: Setup, memory: tuner.Memory, chains: Chains, first: Array, stop: Array) -> Any:
    def on_device(shared: Any, chains: Chains) -> Any:
        setup, memory, first, stop = shared
        layout = setup.layout

        def step(number: Array, carry: Any) -> Any:
            memory, chains, trace = carry
            kernel = setup.kernel.tuned(memory.values)

            def one_chain(index: Array, state: PyTree, failed: dict[str, Array]) -> Any:
                state = kernel(step_key(setup.key, np.uint32(Stream.WARMUP), index, number), state)
                return state, kernel.signals(state), watch(failed, state.position, number)

            states, signals, failed = map_chains(
                one_chain, layout.indices(), chains.states, chains.failed, axis=-1
            )
            trace = jax.tree.map(
                lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, number - first, 0),
                trace,
                tuner.trace_row(memory, signals, layout),
            )
            moment = Moment(number, setup.steps)
            memory, own = tuner.update(
                memory, chains.memory, signals, setup.optimizer, layout, moment
            )
            return memory, Chains(states, own, failed), trace

        row = tuner.trace_row(memory, None, layout)
        trace = jax.tree.map(lambda x: jnp.zeros((setup.rows, *x.shape), x.dtype), row)
        chains = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), chains)
        memory, chains, trace = lax.fori_loop(first, stop, step, (memory, chains, trace))
        return (memory, trace), jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), chains)

    return setup.layout.on_each_device(on_device, (setup, memory, first, stop), chains)


def chosen_optimizer(optimizer: Any) -> Any:
    return default_optimizer() if optimizer is None else check_optimizer(optimizer)


class Warmup:
    """A warmup in progress. `done`, `memory`, `chains` and the trace are all that changes."""

    def __init__(
        self, key: Array, kernel: Kernel, states: PyTree, steps: int, optimizer: Any, layout: Layout
    ) -> None:
        self.traced = under_trace(key, kernel, states)
        self.kernel, self.steps, self.layout = kernel, steps, layout
        setup = Setup(
            key=key_data(key),
            kernel=kernel,
            steps=np.int32(steps),
            layout=layout,
            optimizer=optimizer,
            rows=max(steps, 1) if self.traced else LONGEST_CHUNK,
        )
        memory, own = _start(setup, states)
        xp = jnp if self.traced else np
        own = jax.tree.map(lambda x: xp.zeros((layout.chains, *x.shape), x.dtype), own)
        if not self.traced and kernel.standing(states) is not None:
            own[_RESTARTED] = np.zeros(layout.chains, bool)
        self.setup, self.memory = layout.replicate((setup, memory))
        self.chains = layout.place(Chains(states, own, unwatched(kernel, states)))
        self.done = 0
        self._rows: list[Any] = []

    def _after(self, steps: int) -> Any:
        limits = np.int32(self.done), np.int32(self.done + steps)
        return _advance(self.setup, self.memory, self.chains, *limits)

    def advance(self, steps: int) -> None:
        """Take up to `steps` more steps; `done` says how many there were room for."""
        rescues = [
            at
            for at in rescue.steps_of(self.steps)
            if at > self.done and self.restarted is not None
        ]
        steps = min(steps, min([self.steps, *rescues]) - self.done, self.setup.rows)
        (memory, trace), chains = self._after(steps)
        if self.done + steps in rescues:
            chains = self._rescued(chains)
        rows = jax.tree.map(lambda x: (x if self.traced else np.asarray(x))[:steps], trace)
        jax.block_until_ready(chains)
        # One statement, so that Ctrl-C finds all four in step.
        later = memory, chains, self.done + steps, [*self._rows, rows]
        self.memory, self.chains, self.done, self._rows = later

    @property
    def restarted(self) -> Any:
        """Which chains were rescued; None unless the kernel allows that and the host is at hand."""
        return self.chains.memory.get(_RESTARTED)

    def _rescued(self, chains: Chains) -> Chains:
        standing = self.layout.to_host(self.kernel.standing(chains.states))
        donors = rescue.donors(standing, dimension(one_chain(chains.states.position)))
        if not (stranded := donors != np.arange(len(donors))).any():
            return chains
        old = self.layout.to_host(chains)
        new = jax.tree.map(lambda leaf: leaf[donors], old)
        memory = {**new.memory, _RESTARTED: old.memory[_RESTARTED] | stranded}
        return self.layout.place(Chains(new.states, memory, old.failed))

    def peek(self) -> PyTree:
        """The chains after one more step, on the host."""
        return {"chains": self.layout.to_host(self._after(1)[1])}

    def restore(self, done: int, memory: tuner.Memory, chains: Chains, trace: Any) -> None:
        """Go on from step `done`, with `chains` already placed on the devices."""
        self.memory, self.chains = self.layout.replicate(memory), chains
        self.done, self._rows = done, [trace]

    def values(self) -> Any:
        """The tunables as they stand."""
        values = self.memory.values
        return values if self.traced else jax.device_put(jax.tree.map(np.asarray, values))

    def trace(self) -> Any:
        """The values and signals of the steps so far."""
        if not self._rows:
            row = jax.eval_shape(lambda x: tuner.trace_row(x, None, self.layout), self.memory)
            return jax.tree.map(lambda x: np.empty((0, *x.shape), x.dtype), row)
        xp = jnp if self.traced else np
        return jax.tree.map(lambda *rows: xp.concatenate(rows), *self._rows)

    def finish(self) -> tuple[Kernel, PyTree, Tuning]:
        """The frozen kernel, the chains' states and the path that the tuning took."""
        states = self.layout.release(self.chains.states)
        if not self.done:
            return self.kernel, states, Tuning({}, {})
        return self.kernel.tuned(self.values()), states, Tuning(*self.trace())


def warmup(
    key: Array,
    kernel: Any,
    states: PyTree,
    steps: int = 1000,
    optimizer: Any = None,
    *,
    trace: bool = False,
    devices: Any = None,
) -> tuple[Any, ...]:
    """Tune a kernel on all chains at once, and return it frozen with the chains' new states.

    The optimizer moves the logarithm of each scale, with the target minus the observed acceptance
    as its gradient, and the last iterates are averaged. Covariances and ladders are estimated
    alongside. The steps do not leave the target invariant, so none is kept.

    Args:
        key: a JAX key. `run` may be given the same one; it draws from another stream.
        kernel: any kernel. One with nothing to tune is simply run.
        states: with a leading chain axis, as from `jax.vmap(kernel.init)(positions)`.
        steps: how many steps each chain takes.
        optimizer: any optax optimizer; by default Adam with a decaying rate.
        trace: whether to return, as a third value, the `values` and `signals` of every step.
        devices: the devices to spread the chains over; by default all.

    >>> import jax, jax.numpy as jnp, jaxmc, optax
    >>> kernel = jaxmc.random_walk(lambda x: -0.5 * x**2, scale=1e-3)
    >>> states = jax.vmap(kernel.init)(jnp.zeros(256))
    >>> kernel, states = jaxmc.warmup(jax.random.key(0), kernel, states, 1000, optax.adam(0.05))
    >>> round(float(kernel.scale), 1)
    2.4
    """
    steps, optimizer = check_count("steps", steps, 0), chosen_optimizer(optimizer)
    kernel, states, layout = take_over(key, kernel, states, devices, refresh=True)
    phase = Warmup(key, kernel, states, steps, optimizer, layout)
    while phase.done < steps:
        phase.advance(steps)
    kernel, states, tuning = phase.finish()
    for message in rescue.in_words(layout.to_host(phase.restarted)):
        warnings.warn(message, SamplingWarning, stacklevel=2)
    returned = outer_kernel(kernel), outer_state(kernel, states)
    return (*returned, tuning) if trace else returned
