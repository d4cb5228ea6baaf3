"""Small models with their energies written out bond by bond, so that they can be enumerated."""

import itertools
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxmc
from jaxmc.lattice import Graph, Ising, Potts

# A triangle with a tail, a repeated edge and a lone node.
EDGES = [(0, 1), (2, 1), (2, 0), (2, 3), (3, 2), (4, 3)]
NODES = 6


def grid_bonds(shape, periodic):
    """Each bond's two flat site indices, and its index in a coupling array."""
    wraps = np.broadcast_to(periodic, len(shape))
    for axis, site in itertools.product(range(len(shape)), np.ndindex(shape)):
        if site[axis] + 1 < shape[axis] or (wraps[axis] and shape[axis] > 1):
            other = np.add(site, np.arange(len(shape)) == axis) % shape
            yield *(np.ravel_multi_index(x, shape) for x in (site, other)), (axis, *site)


class Small:
    """`states` of None is the Ising model. `glass` gives each bond and site a value of its own."""

    def __init__(self, shape, beta, states=None, periodic=True, glass=False, coupling=1, field=0):
        if shape == "graph":
            sites, self.shape, bond_shape = Graph(NODES, EDGES), (NODES,), len(EDGES)
            self.bonds = [(*edge, number) for number, edge in enumerate(EDGES)]
        else:
            sites, self.shape, bond_shape = shape, shape, (len(shape), *shape)
            self.bonds = list(grid_bonds(shape, periodic))
        if glass:
            generator = np.random.default_rng(0)
            coupling, field = generator.normal(size=bond_shape), generator.normal(size=self.shape)
        self.beta, self.states = beta, states
        self.values = np.arange(states) if states else np.array([-1, 1])
        self.coupling = np.broadcast_to(coupling, bond_shape)
        self.field = np.broadcast_to(field, self.shape).ravel()
        self._sites, self._options = sites, {"coupling": coupling, "field": field}
        self._options["periodic"] = periodic

    def model(self, factor=1.0):
        if self.states:
            return Potts(self._sites, factor * self.beta, states=self.states, **self._options)
        return Ising(self._sites, factor * self.beta, **self._options)

    def energies(self, flat):
        pair, aligned = (np.equal, flat == 0) if self.states else (np.multiply, flat)
        bonds = sum(self.coupling[at] * pair(flat[:, i], flat[:, j]) for i, j, at in self.bonds)
        return -bonds - aligned @ self.field

    @cached_property
    def positions(self):
        """Every position, flat, in the order of counting."""
        digits = np.indices([len(self.values)] * len(self.field)).reshape(len(self.field), -1)
        return self.values[digits.T].astype(np.int32)

    @cached_property
    def probabilities(self):
        return special.softmax(-self.beta * self.energies(self.positions))

    def draw(self, key):
        cumulative = np.cumsum(self.probabilities)[:-1].astype(np.float32)
        number = jnp.searchsorted(cumulative, jaxmc.random.uniform(key, (), np.float32))
        places = len(self.values) ** np.arange(len(self.field), dtype=np.int32)[::-1]
        digits = number // places % len(self.values)
        return (digits if self.states else 2 * digits - 1).reshape(self.shape)

    def p_value(self, draws):
        """Pearson's test that independent draws have this law; rare positions share one cell."""
        digits = np.searchsorted(self.values, np.asarray(draws).reshape(len(draws), -1))
        numbers = np.ravel_multi_index(digits.T, [len(self.values)] * len(self.field))
        expected = len(draws) * self.probabilities
        cells = np.where(expected >= 20, np.arange(len(expected)), np.argmax(expected < 20))
        seen = np.bincount(cells[numbers], minlength=len(cells))
        expected = np.bincount(cells, expected, len(cells))
        return stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue
