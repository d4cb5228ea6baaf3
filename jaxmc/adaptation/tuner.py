"""One step of tuning: route each tunable's pooled signal to the rule for its kind."""

import math
from types import UnionType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adaptation import archive, ladder, metric, scales
from jaxmc.adaptation.pool import Pool
from jaxmc.adaptation.schedule import Schedule
from jaxmc.backend.pytree import PyTree
from jaxmc.core.function import Function
from jaxmc.core.kernel import Kernel, Tree
from jaxmc.core.tunables import (
    Archive,
    Average,
    Ladder,
    Mean,
    Metric,
    Normal,
    Scale,
    Switch,
    Tunable,
    check_signals,
    is_tunable,
    values_of,
)
from jaxmc.core.types import KernelState
from jaxmc.storage.trees import storable

Named = dict[str, PyTree]

# A trace keeps only the mean of a tunable with more numbers than this.
_LARGEST_TRACED = 256

# Under a metric learned from gradients, leapfrog is unstable beyond this step size. Good steps may
# earn a longer one, far from the target; a metric that shrinks may not, or the two would run away.
_STABLE_STEP = 2.0


@storable("tuning")
class Tuning(NamedTuple):
    """The path of a warmup: by name, one row a step for each scale and ladder.

    `values` are the settings that a step used, and `signals` the averages over chains that drove
    them: the acceptance probability for a step size, each pair's rejection rate for a ladder.
    """

    values: dict[str, Array]
    signals: dict[str, Array]


class Memory(NamedTuple):
    """Everything that warmup pools over chains."""

    tunables: Tree
    scales: scales.ScaleMemory
    windows: Named

    @property
    def values(self) -> Tree:
        return values_of(self.tunables)

    @property
    def frozen_values(self) -> Tree:
        """For a kernel that leaves warmup, perhaps early: every switch is off."""
        return jax.tree.map(
            lambda each: each.value * 0 if isinstance(each, Switch) else each.value,
            self.tunables,
            is_leaf=is_tunable,
        )


def _by_name(tunables: Tree, tree: Tree) -> Named:
    """The nodes of `tree` that stand where `tunables` has a tunable, named by their paths."""
    structure: Any
    paths, structure = jax.tree.flatten_with_path(tunables, is_leaf=is_tunable)
    names = [jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in paths]
    return dict(zip(names, structure.flatten_up_to(tree), strict=True))


def _of_kind(tunables: dict[str, Tunable], kind: type | UnionType) -> Named:
    return {name: tunable for name, tunable in tunables.items() if isinstance(tunable, kind)}


def _switched_on(tunable: Tunable) -> Tunable:
    is_switch = isinstance(tunable, Switch)
    return tunable.replace(value=jnp.ones_like(tunable.value)) if is_switch else tunable


def start(kernel: Kernel, state: KernelState, optimizer: Function) -> tuple[Memory, Named]:
    """The pooled memory, and one chain's own, for chains with states like `state`."""
    tree = jax.tree.map(_switched_on, kernel.tunables(state.position), is_leaf=is_tunable)
    check_signals(tree, kernel.signals(state))
    tunables, signals = _by_name(tree, tree), _by_name(tree, kernel.signals(state))
    windows: Named = {}
    own: Named = {}
    for name, tunable in _of_kind(tunables, Metric).items():
        windows[name], own[name] = metric.start(tunable, signals[name])
    for name, tunable in _of_kind(tunables, Archive | Normal).items():
        windows[name], own[name] = archive.start(tunable, signals[name])
    for name, tunable in _of_kind(tunables, Ladder).items():
        windows[name] = Mean(*[jnp.zeros_like(tunable.value[..., 1:])] * 2)
    return Memory(tree, scales.start(_of_kind(tunables, Scale), optimizer), windows), own


def _pooled(signal: Mean, pool: Pool, like: Array) -> Mean:
    """Sum a signal over chains, leaving out any chain's that is not finite."""
    total, count = (jnp.asarray(x, like.dtype) for x in signal)
    count = jnp.expand_dims(count, range(count.ndim - 1, total.ndim - 1))  # one for a whole vector
    usable = jnp.isfinite(total) & pool.real()
    return Mean(*(pool.total(jnp.where(usable, x, 0)) for x in (total, count)))


def _averaged(tunable: Average, pooled: Mean, schedule: Schedule) -> Array:
    # Remember about the last eighth of the steps so far, or less if they hold plenty of draws.
    rate = jnp.maximum(8 / (schedule.step + 8), pooled.count / (pooled.count + 256))
    value = tunable.value + rate.astype(tunable.value.dtype) * (
        pooled.total / pooled.count - tunable.value
    )
    return jnp.where(jnp.isfinite(value), value, tunable.value)


def _share_of_target(scale: Any, signal: Mean) -> Array:
    """The acceptance rate over its target, from 0 to 1.

    A new mass matrix always looks better on the few moves that it was fitted to. So the step size
    takes only this share of the change that it suggests, or it would grow while all steps fail.
    """
    share = signal.total / signal.count / scales.spread(scale.target, scale)
    return jnp.where(share > 0, jnp.minimum(share, 1), 0)


def update(
    memory: Memory, own: Named, signals: Tree, optimizer: Function, pool: Pool, schedule: Schedule
) -> tuple[Memory, Named, Tuning]:
    """Learn from one step's `signals`, which like `own` have the chain axis last.

    Returns both memories, and the step's row of the trace.
    """
    tunables, signals = (
        _by_name(memory.tunables, memory.tunables),
        _by_name(memory.tunables, signals),
    )
    windows, own, shifts = dict(memory.windows), dict(own), {}
    values: Named = {}
    pooled = {
        name: _pooled(signals[name], pool, tunable.value)
        for name, tunable in tunables.items()
        if isinstance(signals[name], Mean)
    }
    for name, tunable in _of_kind(tunables, Metric).items():
        scale_name = name[: name.rfind("/") + 1] + "scale"
        values[name], shifts[scale_name], windows[name], own[name] = metric.update(
            tunable, windows[name], own[name], signals[name], pool, schedule
        )
        if signals[name].gradient_change is not None and scale_name in tunables:
            room = jnp.maximum(jnp.log(_STABLE_STEP / tunables[scale_name].value), 0)
            share = _share_of_target(tunables[scale_name], pooled[scale_name])
            shifts[scale_name] = share * jnp.minimum(shifts[scale_name], room)
    for name, tunable in _of_kind(tunables, Archive | Normal).items():
        values[name], windows[name], own[name] = archive.update(
            tunable, windows[name], own[name], signals[name], pool, schedule
        )
    for name, tunable in _of_kind(tunables, Ladder).items():
        values[name], windows[name] = ladder.update(
            tunable.value, windows[name], pooled[name], pool.chains, schedule
        )
    for name, tunable in _of_kind(tunables, Average).items():
        values[name] = _averaged(tunable, pooled[name], schedule)
    for name, tunable in _of_kind(tunables, Switch).items():
        values[name] = jnp.full_like(tunable.value, schedule.next_is_before(tunable.until))
    scale_memory = memory.scales
    if of_scales := _of_kind(tunables, Scale):
        scale_memory, new = scales.update(
            scale_memory, of_scales, pooled, shifts, optimizer, schedule
        )
        values.update(new)
    tree = jax.tree.unflatten(
        jax.tree.structure(memory.tunables, is_leaf=is_tunable),
        [tunable.replace(value=values[name]) for name, tunable in tunables.items()],
    )
    return Memory(tree, scale_memory, windows), own, _trace_row(memory, pooled)


def _traced(memory: Memory) -> dict[str, Tunable]:
    return _of_kind(_by_name(memory.tunables, memory.tunables), Scale | Ladder)


def _trace_row(memory: Memory, pooled: dict[str, Mean]) -> Tuning:
    """The scales and ladders that a step used, and the mean of each one's signal."""
    values = {name: tunable.value for name, tunable in _traced(memory).items()}
    row = Tuning(values, {name: pooled[name].total / pooled[name].count for name in values})
    return jax.tree.map(lambda x: x if x.size <= _LARGEST_TRACED else jnp.nanmean(x), row)


def trace_shapes(memory: Memory) -> Tuning:
    """The shapes and types of one row of the trace."""
    row = Tuning({}, {})
    for name, tunable in _traced(memory).items():
        shape = tunable.value.shape
        pairs = (*shape[:-1], shape[-1] - 1) if isinstance(tunable, Ladder) else shape
        for column, each in zip(row, (shape, pairs), strict=True):
            kept = each if math.prod(each) <= _LARGEST_TRACED else ()
            column[name] = jax.ShapeDtypeStruct(kept, tunable.value.dtype)  # type: ignore[assignment]
    return row
