"""Where the chains live: on one device, or in equal shares on every device of every host."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmc.backend.fingerprint import is_key
from jaxmc.backend.function import is_foreign
from jaxmc.backend.pytree import Node, PyTree, static

_AXIS = "chains"

# Pooled sums are taken in this many fixed groups of chains, so that their rounding, and with it
# the tuned kernel, is the same on 1, 2, 4 or 8 devices, as far as XLA's own choices allow.
_GROUPS = 8


# XLA sums small and large arrays in different orders, and a device's share of this could be either.
_LARGEST_IN_ORDER = 2**15


def _in_order(values: Array, length: int) -> Array:
    """The sums of each `length` numbers along the last axis, in an order that no size changes."""
    window = (*[1] * (values.ndim - 1), length)
    return lax.reduce_window(values, values.dtype.type(0), lax.add, window, window, "VALID")


def _map_numbers(function: Callable[[Any], Any], tree: PyTree) -> PyTree:
    """`function` of each leaf, or of its words if it is a typed key, which NumPy cannot hold."""

    def apply(leaf: Any) -> Any:
        if is_foreign(leaf):  # its data must reach it unchanged
            return leaf
        if not is_key(leaf):
            return function(leaf)
        words = function(jax.random.key_data(leaf))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))

    return jax.tree.map(apply, tree, is_leaf=is_foreign)


def moved(tree: PyTree, source: int, destination: int) -> PyTree:
    """`moveaxis` on every leaf, with nothing to compile."""

    def move(leaf: Any) -> Any:
        if leaf.ndim == 1:
            return leaf
        if is_key(leaf):
            return jnp.moveaxis(leaf, source, destination)
        return np.ascontiguousarray(np.moveaxis(np.asarray(leaf), source, destination))

    return jax.tree.map(move, tree)


class Layout(Node):
    """With several devices, copies of the last chain pad the shares; they count for nothing."""

    chains: int = static()
    mesh: Any = static(default=None)

    @staticmethod
    def over_devices(chains: int, devices: Any = None) -> "Layout":
        devices = jax.devices() if devices is None else devices
        devices = list(devices) if isinstance(devices, Iterable) else []
        if not devices or not all(isinstance(device, jax.Device) for device in devices):
            raise TypeError("devices must be a list of JAX devices, such as jax.devices()[:2].")
        if jax.process_count() == 1:
            devices = devices[:chains]
        if devices == jax.devices()[:1]:
            return Layout(chains=chains)
        return Layout(chains=chains, mesh=Mesh(np.array(devices), (_AXIS,)))

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def share(self) -> int:
        return -(-self.chains // self.devices)

    def place(self, tree: PyTree) -> PyTree:
        """Spread a pytree with a leading chain axis over the devices."""
        if self.mesh is None:
            return jax.device_put(tree)
        rows = np.minimum(np.arange(self.share * self.devices), self.chains - 1)
        sharding = NamedSharding(self.mesh, PartitionSpec(_AXIS))

        def spread(leaf: Any) -> Array:
            array, shape = np.asarray(leaf), (len(rows), *leaf.shape[1:])

            def piece(at: Any) -> np.ndarray:
                return array[rows[at[0]]]

            return jax.make_array_from_callback(shape, sharding, piece)

        return _map_numbers(spread, self.to_host(tree))

    def replicate(self, tree: PyTree) -> PyTree:
        """Give every device its copy of what all chains share, once."""
        if self.mesh is None:
            return _map_numbers(jax.device_put, tree)
        sharding = NamedSharding(self.mesh, PartitionSpec())

        def copy(leaf: Any) -> Array:
            array = np.asarray(leaf)
            if array.ndim == 0 and jax.typeof(leaf).weak_type:
                return jax.device_put(array.item(), sharding)  # still weak, as on one device
            return jax.make_array_from_callback(array.shape, sharding, lambda at: array[at])

        return _map_numbers(copy, tree)

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """An array that a program may take over, with its leading axis spread over the devices."""
        if self.mesh is None:
            return jax.device_put(np.empty(shape, dtype), may_alias=False)
        piece = np.empty((shape[0] // self.devices, *shape[1:]), dtype)
        pieces = [jax.device_put(piece, at, may_alias=False) for at in self.mesh.local_devices]
        sharding = NamedSharding(self.mesh, PartitionSpec(_AXIS))
        return jax.make_array_from_single_device_arrays(shape, sharding, pieces)

    def to_host(self, tree: PyTree) -> PyTree:
        """Every real chain's share of `tree`, as NumPy arrays on this host."""

        def fetch(leaf: Any) -> np.ndarray:
            if not getattr(leaf, "is_fully_addressable", True):
                leaf = multihost_utils.process_allgather(leaf, tiled=True)
            return np.asarray(leaf)[: self.chains]

        return _map_numbers(fetch, tree)

    def release(self, tree: PyTree) -> PyTree:
        """The inverse of `place`: ordinary arrays to hand back to the user."""
        return jax.device_put(tree if self.mesh is None else self.to_host(tree))

    def on_each_device(
        self,
        function: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
        shared: PyTree,
        own: PyTree,
    ) -> tuple[PyTree, PyTree]:
        """Apply `function(shared, own) -> (shared, own)`, where `own` has a leading chain axis."""
        if self.mesh is None:
            return function(shared, own)
        specs = (PartitionSpec(), PartitionSpec(_AXIS))
        mapped = jax.shard_map(
            function, mesh=self.mesh, in_specs=specs, out_specs=specs, check_vma=False
        )
        return mapped(shared, own)

    # The methods below are for use inside `on_each_device`, on arrays with the chain axis last.

    def indices(self) -> Array:
        local = lax.iota(np.uint32, self.share)
        if self.mesh is None:
            return local
        return local + lax.axis_index(_AXIS).astype(np.uint32) * np.uint32(self.share)

    def real(self) -> Any:
        """Which of this device's chains are not padding."""
        return True if self.chains % self.devices == 0 else self.indices() < self.chains

    def _grouped(self, values: Array) -> Array:
        groups = math.gcd(self.share, max(1, _GROUPS // self.devices))
        return values.reshape(*values.shape[:-1], groups, -1)

    def _combined(self, partial: Array) -> Array:
        if self.mesh is not None:
            partial = lax.all_gather(partial, _AXIS, axis=partial.ndim - 1, tiled=True)
        return _in_order(partial, partial.shape[-1])[..., 0]

    def total(self, values: Array) -> Array:
        """The sum over all chains."""
        grouped = self._grouped(values)
        if math.prod(values.shape[:-1]) * self.chains <= _LARGEST_IN_ORDER:
            return self._combined(_in_order(values, grouped.shape[-1]))
        return self._combined(grouped.sum(axis=-1))

    def total_outer(self, vectors: Array) -> Array:
        """The sum over all chains of v·vᵀ."""
        grouped = self._grouped(vectors)
        return self._combined(
            jnp.einsum("...igc,...jgc->...ijg", grouped, grouped, precision="highest")
        )
