"""One step of tuning: route each dial's pooled signal to the rule for its kind."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adaptation import ladder, metric, scales
from jaxmc.adaptation.schedule import Moment
from jaxmc.backend.layout import Layout
from jaxmc.core.kernel import Kernel, Tree
from jaxmc.core.tunables import Average, Ladder, Mean, Metric, Scale, Tunable, is_tunable

Named = dict[str, Any]

# A trace keeps only the mean of a dial with more numbers than this.
_LARGEST_TRACED = 256


class Memory(NamedTuple):
    """Everything that warmup pools over chains."""

    dials: Tree
    scales: scales.ScaleMemory
    windows: Named

    @property
    def values(self) -> Tree:
        return jax.tree.map(lambda dial: dial.value, self.dials, is_leaf=is_tunable)


def _by_name(dials: Tree, tree: Tree) -> Named:
    """The nodes of `tree` that stand where `dials` has a dial, named by their paths."""
    structure: Any
    paths, structure = jax.tree.flatten_with_path(dials, is_leaf=is_tunable)
    names = [jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in paths]
    return dict(zip(names, structure.flatten_up_to(tree), strict=True))


def _of_kind(dials: dict[str, Tunable], kind: type) -> Named:
    return {name: dial for name, dial in dials.items() if isinstance(dial, kind)}


def start(kernel: Kernel, state: Any, optimizer: Any) -> tuple[Memory, Named]:
    """The pooled memory, and one chain's own, for chains with states like `state`."""
    tree = kernel.tunables(state.position)
    dials, signals = _by_name(tree, tree), _by_name(tree, kernel.signals(state))
    windows: Named = {}
    own = {}
    for name, dial in _of_kind(dials, Metric).items():
        windows[name], own[name] = metric.start(dial, signals[name])
    for name, dial in _of_kind(dials, Ladder).items():
        windows[name] = Mean(*[jnp.zeros_like(dial.value[..., 1:])] * 2)
    return Memory(tree, scales.start(_of_kind(dials, Scale), optimizer), windows), own


def _averaged(dial: Average, pooled: Mean, moment: Moment) -> Array:
    # Remember about the last eighth of the steps so far, or less if they hold plenty of draws.
    rate = jnp.maximum(8 / (moment.step + 8), pooled.count / (pooled.count + 256))
    value = dial.value + rate.astype(dial.value.dtype) * (pooled.total / pooled.count - dial.value)
    return jnp.where(jnp.isfinite(value), value, dial.value)


def update(
    memory: Memory, own: Named, signals: Tree, optimizer: Any, layout: Layout, moment: Moment
) -> tuple[Memory, Named, tuple[Named, Named]]:
    """Learn from one step's `signals`, which like `own` have the chain axis last.

    Returns both memories, and the step's row of the trace.
    """
    dials, signals = _by_name(memory.dials, memory.dials), _by_name(memory.dials, signals)
    windows, own, values, shifts = dict(memory.windows), dict(own), {}, {}
    for name, dial in _of_kind(dials, Metric).items():
        scale_name = name[: name.rfind("/") + 1] + "scale"
        values[name], shifts[scale_name], windows[name], own[name] = metric.update(
            dial, windows[name], own[name], signals[name], layout, moment
        )
    pooled = {
        name: scales.pool(signals[name], layout, dial.value)
        for name, dial in dials.items()
        if not isinstance(dial, Metric)
    }
    for name, dial in _of_kind(dials, Ladder).items():
        values[name], windows[name] = ladder.update(
            dial.value, windows[name], pooled[name], layout.chains, moment
        )
    for name, dial in _of_kind(dials, Average).items():
        values[name] = _averaged(dial, pooled[name], moment)
    scale_memory = memory.scales
    if scale_dials := _of_kind(dials, Scale):
        of_scales = {name: pooled[name] for name in scale_dials}
        scale_memory, new = scales.update(
            scale_memory, scale_dials, of_scales, shifts, optimizer, moment
        )
        values.update(new)
    tree = jax.tree.unflatten(
        jax.tree.structure(memory.dials, is_leaf=is_tunable),
        [dial.replace(value=values[name]) for name, dial in dials.items()],
    )
    return Memory(tree, scale_memory, windows), own, trace_row(memory, pooled)


def trace_row(memory: Memory, pooled: dict[str, Mean] | None) -> tuple[Named, Named]:
    """The scales and ladders that a step used, and the mean of each one's signal.

    Without the `pooled` signals, zeros of the right shapes stand for the means.
    """
    dials = _by_name(memory.dials, memory.dials)
    dials = {**_of_kind(dials, Scale), **_of_kind(dials, Ladder)}
    values = {name: dial.value for name, dial in dials.items()}
    if pooled is None:
        means = {n: x[..., 1:] if isinstance(dials[n], Ladder) else x for n, x in values.items()}
    else:
        means = {name: pooled[name].total / pooled[name].count for name in dials}
    return jax.tree.map(
        lambda x: x if x.size <= _LARGEST_TRACED else jnp.nanmean(x), (values, means)
    )
