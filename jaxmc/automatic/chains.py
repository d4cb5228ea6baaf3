"""How many chains `fit` runs, from the cost of the density and the machine."""

import numpy as np

from jaxmc.automatic.model import Model, floats_in, host_functions_of
from jaxmc.automatic.strategy import LARGE, SHORT_WARMUP, SMALL, dense_warmup
from jaxmc.backend.calls import foreign_cost
from jaxmc.backend.machine import cores, default_devices, on_cpu

# The numbers that a batch of chains should compute in one evaluation of the density. A smaller
# batch takes no less time, and a larger one pays for more warmups than it needs.
_CPU_BATCH, _ACCELERATOR_BATCH = 2**17, 2**26
_BATCHES_IN_A_COMPILATION = 2**13
_COST_OF_A_COORDINATE = 32  # to the kernel itself, in a leapfrog step
_FEWEST_CHAINS, _MOST_ON_CPU, _MOST_ON_ACCELERATOR = 4, 32, 4096

# At equilibrium R-hat is about 1 + chains / ESS, so for 1.01 a chain needs this many effective
# draws. More chains than share the target between them so would only overshoot it.
ESS_A_CHAIN = 75

# On the host every evaluation counts, and each chain pays for its own way into the target. Fewer
# chains than this save little more, and their disagreement would say less.
_HOST_CHAINS = 8

# Each call to the host holds the interpreter's lock for a while, so it must serve a few chains.
_CHAINS_A_THREAD = 4


def _cost(model: Model) -> int:
    """About how many numbers a leapfrog step computes, once the density has been traced."""
    return max(foreign_cost(model.logdensity), _COST_OF_A_COORDINATE * floats_in(model), 1)


def gradients_in_a_compilation(model: Model, chains: int) -> float:
    """About how many the chains take together in the time that a new kernel takes to compile."""
    batch = _CPU_BATCH if on_cpu() else _ACCELERATOR_BATCH
    return _BATCHES_IN_A_COMPILATION * min(chains, batch / _cost(model))


def count_chains(model: Model, target: float) -> int:
    """As many as the device can evaluate for little more than the time of one, and as the `target`
    ESS has use for."""
    if on_host := host_functions_of(model):
        workers = max(function.workers for function in on_host)
        in_threads = all(function.is_thread_safe for function in on_host)
        return workers * max(-(-_HOST_CHAINS // workers), _CHAINS_A_THREAD if in_threads else 1)
    if on_cpu():
        lanes, batch, most = cores(), _CPU_BATCH, _MOST_ON_CPU
    else:
        lanes, batch = len(default_devices()), _ACCELERATOR_BATCH
        most = int(np.clip(target / ESS_A_CHAIN, 2 * _MOST_ON_CPU, _MOST_ON_ACCELERATOR))
    each = batch / _cost(model)
    # A dense metric's moves cost the same from more chains, whose warmup then has fewer steps.
    if SMALL < floats_in(model) <= LARGE:
        sharing = dense_warmup(floats_in(model), lanes) / SHORT_WARMUP
        each = max(each, sharing)
    each = 2 ** int(np.log2(np.clip(each, 1, max(1, most // lanes))))
    return lanes * max(each, -(-_FEWEST_CHAINS // lanes))
