"""A warmup in progress: its chunks of steps, its rescues and its trace."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adaptation import loop, on_host, rescue, tuner
from jaxmc.adaptation.loop import Chains
from jaxmc.backend.compiling import called_once, under_trace
from jaxmc.backend.layout import Layout
from jaxmc.backend.pytree import PyTree, one_chain
from jaxmc.core import traits
from jaxmc.core.kernel import Kernel
from jaxmc.core.position import dimension
from jaxmc.core.starts import phase_of, unwatched
from jaxmc.random.bits import Phase, Stream


class Tuning(NamedTuple):
    """The path of a warmup: by name, one row a step for each scale and ladder.

    `values` are the settings that a step used, and `signals` the averages over chains that drove
    them: the acceptance probability for a step size, each pair's rejection rate for a ladder.
    """

    values: dict[str, Any]
    signals: dict[str, Any]


@called_once
def _start(setup: loop.Setup, states: PyTree) -> tuple[tuner.Memory, dict[str, Any]]:
    return tuner.start(setup.kernel, jax.tree.map(lambda x: x[0], states), setup.optimizer)


class Warmup:
    """`done`, `memory`, `chains` and the trace are all that changes.

    A warmup that is short enough to be tuned on the host takes its steps from `stepper`, and keeps
    to one device: `layout` says where its chains are.
    """

    def __init__(
        self,
        key: Array,
        kernel: Kernel,
        states: PyTree,
        steps: int,
        optimizer: Any,
        layout: Layout,
        stepper: Callable[[Phase, Kernel, PyTree], on_host.Step],
    ) -> None:
        self.traced = under_trace(key, kernel, states)
        self._short = not self.traced and on_host.suits(states, steps)
        if self._short and layout.mesh is not None:
            states, layout = layout.to_host(states), Layout(chains=layout.chains)
        self.kernel, self.steps, self.layout, self._stepper = kernel, steps, layout, stepper
        setup = loop.Setup(
            phase=phase_of(key, Stream.WARMUP),
            kernel=kernel,
            steps=np.int32(steps),
            layout=layout,
            optimizer=optimizer,
            rows=max(steps, 1) if self.traced else loop.LONGEST_CHUNK,
        )
        memory, own = _start(setup, states)
        xp = jnp if self.traced else np
        own = jax.tree.map(lambda x: xp.zeros((layout.chains, *x.shape), x.dtype), own)
        rescues = not self.traced and traits.for_restarts(kernel, states) is not None
        restarted = np.zeros(layout.chains, bool) if rescues else None
        self.setup, self.memory = layout.replicate((setup, memory))
        self.chains = layout.place(Chains(states, own, unwatched(kernel, states), restarted))
        self.done = 0
        self._rows: list[Any] = []

    @cached_property
    def _loop(self) -> Any:
        if not self._short:
            return loop.advance
        step = self._stepper(self.setup.phase, self.kernel.tuned(self.values()), self.chains.states)
        return on_host.loop_on_host(self.setup, self.memory, self.chains, step) or loop.advance

    def _after(self, steps: int) -> Any:
        limits = np.int32(self.done), np.int32(self.done + steps)
        return self._loop(self.setup, self.memory, self.chains, *limits)

    def advance(self, steps: int) -> None:
        """Take up to `steps` more steps; `done` says how many there were room for."""
        rescues = [
            at
            for at in rescue.steps_of(self.steps)
            if at > self.done and self.chains.restarted is not None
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

    def _rescued(self, chains: Chains) -> Chains:
        standing = self.layout.to_host(traits.for_restarts(self.kernel, chains.states))
        donors = rescue.donors(*standing, dimension(one_chain(chains.states.position)))
        if not (stranded := donors != np.arange(len(donors))).any():
            return chains
        old = self.layout.to_host(chains)
        new = jax.tree.map(lambda leaf: leaf[donors], old)
        return self.layout.place(
            new._replace(failed=old.failed, restarted=old.restarted | stranded)
        )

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
            row = jax.eval_shape(lambda x: tuner.trace_row(x, None), self.memory)
            return jax.tree.map(lambda x: np.empty((0, *x.shape), x.dtype), row)
        xp = jnp if self.traced else np
        return jax.tree.map(lambda *rows: xp.concatenate(rows), *self._rows)

    def finish(self) -> tuple[Kernel, PyTree, Tuning]:
        """The frozen kernel, the chains' states and the path that the tuning took."""
        states = self.layout.release(self.chains.states)
        if not self.done:
            return self.kernel, states, Tuning({}, {})
        return self.kernel.tuned(self.values()), states, Tuning(*self.trace())
