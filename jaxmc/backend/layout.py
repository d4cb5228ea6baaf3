"""Where the rows of a batch live: in equal groups, each in equal shares on every device.

Groups run one after another to save memory or to stay in the cache, or side by side in threads. A
placed array has the chains on its last axis, which XLA vectorises on a CPU.
"""

import functools
import math
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmc.backend.executable import in_this_context
from jaxmc.backend.function import is_foreign
from jaxmc.backend.machine import default_devices, on_cpu
from jaxmc.backend.pytree import Node, PyTree, static
from jaxmc.random.bits import is_key

_AXIS = "chains"

# A call copies this many numbers in less time than `jax.device_put` takes to start.
_SMALL = 1024

# Among many large groups, rows that fill whole vectors make a step a fifth faster.
_VECTOR = 16

# Pooled sums are taken in this many fixed runs of chains, so that their rounding, and with it the
# tuned kernel, is the same on 1, 2, 4 or 8 devices, as far as XLA's own choices allow.
_PARTIAL_SUMS = 8

# XLA sums small and large arrays in different orders, and a device's share of this could be either.
_LARGEST_IN_ORDER = 2**15


def _in_order(values: Array, length: int) -> Array:
    """The sums of each `length` numbers along the last axis, in an order that no size changes."""
    window = (*[1] * (values.ndim - 1), length)
    return lax.reduce_window(values, values.dtype.type(0), lax.add, window, window, "VALID")


def map_numbers(function: Callable[..., Any], tree: PyTree, *others: PyTree) -> PyTree:
    """`function` of each leaf, or of each word of a typed key, which NumPy cannot hold."""

    def apply(*leaves: Any) -> Any:
        if is_foreign(leaves[0]):  # its data must reach it unchanged
            return leaves[0]
        if not is_key(leaves[0]):
            return function(*leaves)
        words = zip(*(jnp.unstack(jax.random.key_data(x), axis=-1) for x in leaves), strict=True)
        data = jnp.stack([function(*word) for word in words], axis=-1)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaves[0]))

    return jax.tree.map(apply, tree, *others, is_leaf=is_foreign)


def fetched(leaf: Any) -> np.ndarray:
    if not getattr(leaf, "is_fully_addressable", True):
        leaf = multihost_utils.process_allgather(leaf, tiled=True)
    return np.asarray(leaf)


def _is_large_numpy(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray) and (leaf.size > _SMALL or not on_cpu())


def _spec(leaf: Any) -> PartitionSpec:
    return PartitionSpec(*[None] * (leaf.ndim - 1), _AXIS)


@functools.cache
def _workers(threads: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="jaxmc")


class Layout(Node):
    """Copies of the last chain pad the groups and their shares; they count for nothing."""

    chains: int = static()
    mesh: Any = static(default=None)
    groups: int = static(default=1)
    threads: int = static(default=1)

    @staticmethod
    def over_devices(chains: int, devices: Iterable[Any] | None = None) -> "Layout":
        devices = default_devices() if devices is None else devices
        devices = list(devices) if isinstance(devices, Iterable) else []
        if not devices or not all(isinstance(device, jax.Device) for device in devices):
            raise TypeError("devices must be a list of JAX devices, such as jax.devices()[:2].")
        if jax.process_count() == 1:
            devices = devices[:chains]
        if devices == default_devices()[:1]:
            return Layout(chains=chains)
        return Layout(chains=chains, mesh=Mesh(np.array(devices), (_AXIS,)))

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def share(self) -> int:
        """The chains of one group on one device."""
        share = -(-self.chains // (self.groups * self.devices))
        return share + -share % _VECTOR if self.groups > 2 and share > _SMALL else share

    @property
    def size(self) -> int:
        """The chains of one group."""
        return self.share * self.devices

    def put(self, array: np.ndarray, spec: PartitionSpec | None = None) -> Array:
        """An array of its own on the devices, with the last axis spread over them."""
        if self.mesh is None:
            return jax.device_put(np.ascontiguousarray(array), may_alias=False)
        sharding = NamedSharding(self.mesh, _spec(array) if spec is None else spec)
        return jax.make_array_from_callback(array.shape, sharding, lambda at: array[at].copy())

    def split(self, tree: PyTree, put: Callable[[np.ndarray], Any] = np.asarray) -> list[PyTree]:
        """Each group's part of a pytree with a leading chain axis, with that axis last."""

        def part(first: int, leaf: Any) -> Any:
            rows = np.asarray(leaf)[first : first + self.size]
            if len(rows) < self.size:
                rows = np.concatenate([rows, *[np.asarray(leaf)[-1:]] * (self.size - len(rows))])
            return put(np.moveaxis(rows, 0, -1))

        return self.each(lambda first: map_numbers(functools.partial(part, first), tree))

    def place(self, tree: PyTree) -> list[PyTree]:
        """`split`, spread over the devices. A program takes NumPy arrays to a single one itself."""
        return self.split(tree, self.put if self.mesh else np.ascontiguousarray)

    def joined(self, groups: Sequence[PyTree]) -> PyTree:
        """The real chains of all groups, on this host, with the chain axis still last."""
        if len(groups) == 1 and self.mesh is None:
            return groups[0]
        fetch: Any = np.asarray if self.mesh is None else fetched
        return map_numbers(
            lambda *parts: np.concatenate(list(map(fetch, parts)), -1)[..., : self.chains],
            *groups,
        )

    def gather(self, groups: Sequence[PyTree]) -> PyTree:
        """The inverse of `place`."""

        def whole(*parts: Any) -> np.ndarray:
            rows = [np.moveaxis(fetched(part), -1, 0) for part in parts]
            room = np.empty((len(parts) * self.size, *rows[0].shape[1:]), rows[0].dtype)
            return np.concatenate(rows, out=room)[: self.chains]

        return map_numbers(whole, *groups)

    def replicate(self, tree: PyTree) -> PyTree:
        """Give every device its copy of what all chains share, once."""
        if self.mesh is None:
            return map_numbers(lambda x: jax.device_put(x) if _is_large_numpy(x) else x, tree)

        def copy(leaf: Any) -> Array:
            array = np.asarray(leaf)
            if array.ndim == 0 and jax.typeof(leaf).weak_type:  # still weak, as on one device
                return jax.device_put(array.item(), NamedSharding(self.mesh, PartitionSpec()))
            return self.put(array, PartitionSpec())

        return map_numbers(copy, tree)

    def each(self, work: Callable[..., Any], *groups: Sequence[Any]) -> list[Any]:
        """`work(first chain, *parts)` for each group. XLA and NumPy free the interpreter's lock."""
        firsts = range(0, self.groups * self.size, self.size)
        if self.threads == 1:
            return list(map(work, firsts, *groups))
        finish = in_this_context(lambda *args: jax.block_until_ready(work(*args)))
        return list(_workers(self.threads, os.getpid()).map(finish, firsts, *groups))

    def on_each_device(
        self, function: Callable[..., tuple[PyTree, PyTree]], shared: PyTree, own: PyTree
    ) -> tuple[PyTree, PyTree]:
        """Apply `function(shared, own) -> (shared, own)`, which keeps the structure of `own`."""
        if self.mesh is None:
            return function(shared, own)
        specs = (PartitionSpec(), jax.tree.map(_spec, own))
        mapped = jax.shard_map(
            function, mesh=self.mesh, in_specs=specs, out_specs=specs, check_vma=False
        )
        return mapped(shared, own)

    # The methods below are for use inside `on_each_device`.

    def indices(self) -> Array:
        """The numbers of this device's chains within their group."""
        local = lax.iota(np.uint32, self.share)
        if self.mesh is None:
            return local
        return local + lax.axis_index(_AXIS).astype(np.uint32) * np.uint32(self.share)

    def real(self) -> Any:
        """Which of this device's chains are not padding, if there is one group."""
        return True if self.chains % self.devices == 0 else self.indices() < self.chains

    def _in_runs(self, values: Array) -> Array:
        runs = math.gcd(self.share, max(1, _PARTIAL_SUMS // self.devices))
        return values.reshape(*values.shape[:-1], runs, -1)

    def _combined(self, partial: Array) -> Array:
        if self.mesh is not None:
            partial = lax.all_gather(partial, _AXIS, axis=partial.ndim - 1, tiled=True)
        return _in_order(partial, partial.shape[-1])[..., 0]

    def total(self, values: Array) -> Array:
        """The sum over all chains."""
        runs = self._in_runs(values)
        if math.prod(values.shape[:-1]) * self.chains <= _LARGEST_IN_ORDER:
            return self._combined(_in_order(values, runs.shape[-1]))
        return self._combined(runs.sum(axis=-1))

    def total_outer(self, left: Array, right: Array) -> Array:
        """The sum over all chains of left·rightᵀ."""
        runs = self._in_runs(left), self._in_runs(right)
        return self._combined(jnp.einsum("...igc,...jgc->...ijg", *runs, precision="highest"))

    def of_chains(self, values: Array, numbers: np.ndarray) -> Array:
        """The values of the chains with these numbers, whichever devices they are on."""
        if self.mesh is not None:
            values = lax.all_gather(values, _AXIS, axis=values.ndim - 1, tiled=True)
        return values[..., numbers]
