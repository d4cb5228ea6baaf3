"""Any sparse graph, coloured so that whole sets of nodes can be updated at once."""

import heapq

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import Node, PyTree, is_traced, static
from jaxmc.core.checks import MAX_COUNT, check_count, describe
from jaxmc.core.types import Key, Numbers
from jaxmc.lattice.geometry import Geometry, Site, Term, Visit, entries, with_entries

# Colours are updated one after another, and each adds to the compiled program.
_MOST_COLOURS = 256
# Colouring is a loop on the host, which takes minutes at this size.
_MOST_NODES = 2**25


class GraphColour(Node):
    """The nodes `sites`, and for each edge that leaves one: its `owner`'s place among them."""

    sites: Numbers
    owners: Numbers
    neighbours: Numbers
    bonds: Numbers
    number: int = static()

    def own_key(self, key: Key) -> Array:
        return random.fold_in(key, self.number)

    def take(self, array: Numbers) -> Array:
        return entries(array, self.sites)

    def around(self, values: Array, coupling: Numbers, term: Term, *own: Array) -> Array:
        near = [entries(array, self.owners) for array in own]
        terms = entries(coupling, self.bonds) * term(entries(values, self.neighbours), *near)
        return jax.ops.segment_sum(
            terms, self.owners, len(self.sites), indices_are_sorted=True, mode="promise_in_bounds"
        )

    def put(self, values: Array, new: Array) -> Array:
        return with_entries(values, self.sites, new)

    def flagged(self, flags: Array) -> Array:
        return jnp.sum(flags, dtype=np.uint32)


class Graph(Geometry):
    """The nodes 0 to `nodes − 1`, joined by `edges`: pairs of nodes, each pair in either order.

    A model on it takes one value a node, and one coupling for all edges or one for each, in the
    order given.

    Args:
        nodes: how many there are.
        edges: pairs of integers. The couplings of a repeated edge add up.

    >>> from jaxmc.lattice import Graph, Ising
    >>> triangle = Graph(3, [(0, 1), (1, 2), (2, 0)])
    >>> float(Ising(triangle, beta=1.0, coupling=[1.0, 1.0, -2.0]).energy([1, 1, -1]))
    -2.0
    """

    nodes: int = static()
    edges: Numbers
    _blocks: tuple[GraphColour, ...]
    _starts: (
        Numbers  # node i's neighbours and bonds are those from `_starts[i]` to `_starts[i + 1]`
    )
    _neighbours: Numbers
    _bonds: Numbers
    _degree: int = static()

    def __init__(self, nodes: int, edges: Numbers) -> None:
        nodes = check_count("nodes", nodes, 1, _MOST_NODES)
        edges = _checked_edges(nodes, edges)
        order = np.argsort(edges.ravel(), kind="stable").astype(np.int32)
        owners, neighbours, bonds = edges.ravel()[order], edges[:, ::-1].ravel()[order], order // 2
        starts = np.searchsorted(owners, np.arange(nodes + 1)).astype(np.int32)
        colour, blocks = colouring(starts, neighbours), []
        for number in range(colour.max() + 1):
            sites, own = np.flatnonzero(colour == number).astype(np.int32), colour[owners] == number
            places = np.searchsorted(sites, owners[own]).astype(np.int32)
            tables = {"owners": places, "neighbours": neighbours[own], "bonds": bonds[own]}
            blocks.append(GraphColour(sites=sites, number=number, **tables))
        vars(self).update(nodes=nodes, edges=edges, _blocks=tuple(blocks), _starts=starts)
        vars(self).update(_neighbours=neighbours, _bonds=bonds, _degree=int(np.diff(starts).max()))

    def __repr__(self) -> str:
        return f"Graph({self.nodes}, {describe(self.edges)})"

    @property
    def site_shape(self) -> tuple[int, ...]:
        return (self.nodes,)

    @property
    def bond_shape(self) -> tuple[int, ...]:
        return (len(self.edges),)

    def ends(self, values: Array) -> tuple[Array, Array]:
        return entries(values, self.edges[:, 0]), entries(values, self.edges[:, 1])

    def sweep(self, visit: Visit, carry: PyTree, key: Key) -> PyTree:
        for block in self._blocks:
            carry = visit(block, carry)
        return carry

    def site(self, index: Array) -> Site:
        places = entries(self._starts, index) + np.arange(self._degree, dtype=np.int32)
        present = places < entries(self._starts, index + 1)
        places = jnp.where(present, places, 0)
        return Site(index, entries(self._neighbours, places), entries(self._bonds, places), present)


def _checked_edges(nodes: int, edges: Numbers) -> np.ndarray:
    if is_traced(edges):
        raise TypeError("edges are coloured on the host, so make the Graph outside jit and vmap.")
    try:
        pairs = np.asarray(edges if hasattr(edges, "shape") else list(edges))
    except (TypeError, ValueError):
        pairs = np.asarray(None)
    if pairs.size == 0:
        return np.zeros((0, 2), np.int32)
    if pairs.dtype.kind not in "iu" or pairs.ndim != 2 or pairs.shape[1] != 2:
        raise TypeError(
            f"edges must be pairs of integers, like [(0, 1), (1, 2)], not {describe(edges)}."
        )
    check_count("The number of edges", len(pairs), 0, MAX_COUNT // 2)
    faults = {
        f"leads to a missing node: the nodes are 0 to {nodes - 1}": (pairs < 0) | (pairs >= nodes),
        "joins a node to itself: leave it out": pairs == pairs[:, ::-1],
    }
    for fault, found in faults.items():
        if found.any():
            number = np.argmax(found.any(axis=1))
            raise ValueError(f"Edge {number}, {tuple(pairs[number].tolist())}, {fault}.")
    return pairs.astype(np.int32)


def colouring(starts: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """A colour for each node that none of its neighbours has, by DSATUR (Brélaz 1979).

    The node that sees most colours goes next, so a bipartite graph gets two.
    """
    first, adjacent, degrees = starts.tolist(), neighbours.tolist(), np.diff(starts).tolist()
    colours = [-1 if degree else 0 for degree in degrees]
    seen = [0] * len(degrees)  # a bit for each colour among a node's neighbours
    queue = sorted((0, -degree, node) for node, degree in enumerate(degrees) if degree)
    while queue:
        node = heapq.heappop(queue)[2]
        if colours[node] >= 0:
            continue
        free = ~seen[node] & (seen[node] + 1)
        colours[node] = free.bit_length() - 1
        if colours[node] >= _MOST_COLOURS:
            raise ValueError(
                f"This graph is too dense: it needs more than {_MOST_COLOURS} colours. Write its "
                "log density yourself, and use jaxmc.local_metropolis."
            )
        for other in adjacent[first[node] : first[node + 1]]:
            if colours[other] < 0 and not seen[other] & free:
                seen[other] |= free
                heapq.heappush(queue, (-seen[other].bit_count(), -degrees[other], other))
    return np.array(colours)
