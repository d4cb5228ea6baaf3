"""A short warmup on a CPU: the driver's own program takes each step, and NumPy learns from it.

The tuner is a few hundred small operations. XLA takes seconds to compile them, and NumPy under a
millisecond to run them. The same traced code serves here and in the compiled loop.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adaptation import tuner
from jaxmc.adaptation.loop import Chains, Setup, learn
from jaxmc.backend.compiling import program
from jaxmc.backend.layout import Layout, moved
from jaxmc.backend.pytree import PyTree, size_of
from jaxmc.core.kernel import Kernel

# `(kernel, states, failed, number) -> (states, failed)`, with the chain axis last.
Step = Callable[[Kernel, PyTree, PyTree, int], tuple[PyTree, PyTree]]

# A repeated call has nothing to compile, and these limits keep what it loses under a second.
_MOST_STEPS = 500
_MOST_BYTES = 2**27
_MOST_SECONDS = 1.0


def suits(states: PyTree, steps: int) -> bool:
    short = 0 < steps <= _MOST_STEPS and steps * size_of(states) <= _MOST_BYTES
    return short and jax.default_backend() == "cpu"


class _PlainSums(Layout):
    """All chains are in one place, so their sums need no groups."""

    def total(self, values: Array) -> Array:
        return values.sum(axis=-1)

    def total_outer(self, vectors: Array) -> Array:
        return jnp.einsum("...ic,...jc->...ij", vectors, vectors)


def loop_on_host(setup: Setup, memory: tuner.Memory, chains: Chains, step: Step) -> Any:
    """A function like `loop.advance`, or None if NumPy would be slow at this tuner."""
    plain, last = _PlainSums(chains=setup.layout.chains), moved(chains, 0, -1)
    examples = setup.replace(layout=plain), memory, last.memory, last.states, np.int32(0)
    learned = program(learn, *examples).by_numpy(_MOST_SECONDS / int(setup.steps))
    if learned is None:
        return None

    def advance(setup: Setup, memory: tuner.Memory, chains: Chains, first: Any, stop: Any) -> Any:
        states, own, failed, restarted = moved(chains, 0, -1)
        rows = []
        for number in range(first, stop):
            states, failed = step(setup.kernel.tuned(memory.values), states, failed, number)
            memory, own, row = learned(setup, memory, own, states, number)
            rows.append(row)
        trace = jax.tree.map(lambda *each: np.stack(each), *rows)
        return (memory, trace), moved(Chains(states, own, failed, restarted), -1, 0)

    return advance
