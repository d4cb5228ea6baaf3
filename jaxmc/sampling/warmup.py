"""`warmup`, and the steps that the driver lends to a warmup that is tuned on the host."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from jaxmc.adaptation import rescue
from jaxmc.adaptation.schedule import chosen_optimizer
from jaxmc.adaptation.warmup import Warmup
from jaxmc.backend.compiling import one_call
from jaxmc.backend.layout import Layout, moved
from jaxmc.backend.pytree import PyTree
from jaxmc.core.checks import SamplingWarning, check_count
from jaxmc.core.kernel import Kernel
from jaxmc.core.plain import outer_kernel, outer_state
from jaxmc.core.starts import count_chains, take_over
from jaxmc.random.bits import Phase
from jaxmc.sampling.chunk import Chains
from jaxmc.sampling.driver import Run
from jaxmc.sampling.recording import Recording, as_recording


class Stepper:
    """Single steps by the program of the run that is likely to follow, which then compiles once."""

    def __init__(
        self, recording: Recording, thin: int, phase: Phase, kernel: Kernel, states: PyTree
    ) -> None:
        if recording.recorders:  # their memories would be copied in every step
            recording = as_recording(None)
        self._run = Run(
            phase, kernel, states, recording, thin, 0, Layout(chains=count_chains(states))
        )
        self._run.compile_ahead()
        self._blocks = self._run.blocks(0)

    def __call__(self, kernel: Kernel, states: PyTree, failed: PyTree, number: int) -> Any:
        run, chains = self._run, Chains(states, (), failed)
        chains, _, block = run.program(
            run.setup.replace(kernel=kernel),
            chains if run.setup.packed else moved(chains, -1, 0),
            np.int32(number),
            np.int32(number + 1),
            self._blocks.to_fill(),
        )
        self._blocks.give_back(block)
        states, _, failed = chains if run.setup.packed else moved(chains, 0, -1)
        return states, failed


@one_call()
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
    stepper = partial(Stepper, as_recording(None), 1)
    phase = Warmup(key, kernel, states, steps, optimizer, layout, stepper)
    while phase.done < steps:
        phase.advance(steps)
    kernel, states, tuning = phase.finish()
    for message in rescue.in_words(phase.layout.to_host(phase.chains.restarted)):
        warnings.warn(message, SamplingWarning, stacklevel=2)
    returned = outer_kernel(kernel), outer_state(kernel, states)
    return (*returned, tuning) if trace else returned
