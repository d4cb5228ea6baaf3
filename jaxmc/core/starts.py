"""Check the states that a run starts from, and watch for chains that stop being finite."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import called_once
from jaxmc.backend.function import arrays_of
from jaxmc.backend.layout import Layout
from jaxmc.backend.memory import once_in_batches
from jaxmc.backend.pytree import Node, PyTree, is_float, is_traced, named_leaves, under_trace
from jaxmc.core import traits
from jaxmc.core.checks import MAX_COUNT, describe
from jaxmc.core.kernel import Kernel
from jaxmc.core.plain import Plain, as_kernel, inner_state
from jaxmc.core.position import Position, show_chain
from jaxmc.random.bits import Phase, Stream, check_key, key_data, phase_words

NEVER = np.int32(MAX_COUNT)

# Where a log density is this large, its gradient is likely to overflow.
ALL_BUT_INFINITE = 1e15

_HOW = "Make them with jax.vmap(kernel.init)(positions), or let jaxmc.sample do it."


def count_chains(states: PyTree) -> int:
    lengths = {leaf.shape[0] if jnp.ndim(leaf) else None for leaf in jax.tree.leaves(states)}
    if len(lengths) != 1 or not all(lengths):
        shapes = sorted({jnp.shape(leaf) for leaf in jax.tree.leaves(states)})
        raise ValueError(
            f"states must have one leading axis for at least one chain, but its arrays have the "
            f"shapes {shapes}. {_HOW}"
        )
    return lengths.pop()  # type: ignore[return-value]


def _outline(state: Any) -> Any:
    leaves, structure = jax.tree.flatten(state)
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]


_phase_words = called_once(phase_words)


def phase_of(key: Array, stream: Stream) -> Phase:
    """Made outside the loops' programs, where one scalar Threefry block is slow to compile."""
    return _phase_words(key_data(key), np.uint32(stream))


def _refreshed(kernel: Kernel, states: PyTree) -> PyTree:
    def renew(state: Any) -> Any:
        fresh = kernel.init(state.position)
        if type(kernel).refresh is Kernel.refresh or _outline(fresh) != _outline(state):
            return fresh  # nothing carries over, or another kernel made the state
        return kernel.refresh(state, fresh.position)

    return map_chains(renew, states)


def take_over(
    key: Array, kernel: Any, states: PyTree, devices: Any, refresh: bool
) -> tuple[Kernel, PyTree, Layout]:
    """The user's kernel and states, checked. With `refresh`, caches of other data are renewed."""
    check_key(key)
    kernel = as_kernel(kernel)
    states = inner_state(kernel, states)
    if not isinstance(states, Node) or not hasattr(states, "position"):
        raise TypeError(f"states must be kernel states, but it is {describe(states)}. {_HOW}")
    chains = count_chains(states)
    traced = under_trace(key, kernel, states)
    if not is_traced((kernel, states)):
        with jax.ensure_compile_time_eval():
            check_positions(kernel, states.position)
    kernel, states = constant((kernel, states))
    if refresh and not isinstance(kernel, Plain):
        states = once_in_batches(_refreshed, kernel, states)
    if not is_traced(states):
        check_caches(states, kernel)
    return kernel, states, Layout(chains=chains) if traced else Layout.over_devices(chains, devices)


def constant(tree: PyTree) -> PyTree:
    """Draws are constants to autodiff: an accept step has no useful pathwise derivative."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def _failing(leaf: Any) -> np.ndarray:
    return np.flatnonzero(~np.isfinite(np.asarray(leaf)).reshape(len(leaf), -1).all(axis=1))


def are_poor(positions: Position, states: PyTree) -> np.ndarray:
    """For each chain, whether it would fail the checks below, or is likely to overflow at once."""
    poor = np.zeros(count_chains(states), bool)
    for leaf in filter(is_float, jax.tree.leaves(positions)):
        poor[_failing(leaf)] = True
    for path, leaf in jax.tree.leaves_with_path(states):
        fields = [getattr(entry, "name", None) for entry in path]
        if "position" not in fields and (fields[-1] == "logdensity" or "gradient" in fields):
            limit = ALL_BUT_INFINITE if fields[-1] == "logdensity" else np.inf
            poor |= ~np.all(np.abs(np.asarray(leaf)).reshape(len(leaf), -1) < limit, axis=1)
    return poor


def _which(chains: np.ndarray, positions: Position) -> str:
    others = f" (as do {len(chains) - 1:,} more)" if len(chains) > 1 else ""
    return f"chain {chains[0]}{others} starts at {show_chain(positions, int(chains[0]))}"


def check_positions(kernel: Kernel, positions: Position) -> None:
    for name, leaf in named_leaves(positions).items():
        if is_float(leaf) and len(chains := _failing(leaf)):
            raise ValueError(f"{name} must start finite, but {_which(chains, positions)}.")
    if not any(jnp.issubdtype(x.dtype, jax.dtypes.prng_key) for x in jax.tree.leaves(positions)):
        kernel.validate(jax.tree.map(np.asarray, positions))


def _suspect_data(kernel: Kernel | None) -> str:
    """Name an array of the model's that holds a NaN, if there is one."""
    for name, array in arrays_of(kernel):
        if is_float(array) and len(places := np.argwhere(np.isnan(np.asarray(array)))):
            return (
                f" A likely cause is the data: {name} has {len(places):,} NaN, the first at "
                f"index {places[0].tolist()}. Drop or fill in the missing values."
            )
    return ""


def check_caches(states: PyTree, kernel: Kernel | None = None) -> None:
    """Every cached `logdensity`, and every entry of a cached `gradient`, must be finite."""
    for node in jax.tree.leaves(states, is_leaf=lambda node: hasattr(node, "check_start")):
        if hasattr(node, "check_start"):
            node.check_start(states.position)
    gradients = []
    for path, leaf in jax.tree.leaves_with_path(states):
        fields = [getattr(entry, "name", None) for entry in path]
        if "position" in fields:
            continue
        if fields[-1] == "logdensity" and len(chains := _failing(leaf)):
            values = np.ravel(np.asarray(leaf)[chains[0]])
            raise ValueError(
                f"The log density is {values[~np.isfinite(values)][0]} where "
                f"{_which(chains, states.position)}. Start every chain where it is finite."
                + _suspect_data(kernel)
            )
        if "gradient" in fields:
            gradients.append((path[fields.index("gradient") + 1 :], leaf))
    for path, leaf in gradients:
        if len(chains := _failing(leaf)):
            values = np.asarray(leaf)[chains[0]]
            index = np.argwhere(~np.isfinite(values))[0]
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
            name += f"[{','.join(map(str, index))}]" if len(index) else ""
            raise ValueError(
                f"The gradient with respect to {name} is {values[tuple(index)]} where "
                f"{_which(chains, states.position)}. Start where the log density is "
                "differentiable; note that jnp.where does not stop a NaN from its other branch."
                + _suspect_data(kernel)
            )


def unwatched(kernel: Kernel, states: PyTree) -> dict[str, Any]:
    """For each entry that could go non-finite, each chain's first such step: `NEVER`, so far."""
    if traits.stays_finite(kernel):
        return {}
    entries = named_leaves(states.position).items()
    return {name: np.full(len(leaf), NEVER) for name, leaf in entries if is_float(leaf)}


def watch(failed: dict[str, Array], position: Position, step: Array) -> dict[str, Array]:
    """Update one chain's share of `unwatched` after the step numbered `step`."""
    entries = named_leaves(position)
    return {
        name: jnp.minimum(first, jnp.where(jnp.isfinite(entries[name]).all(), NEVER, step + 1))
        for name, first in failed.items()
    }
