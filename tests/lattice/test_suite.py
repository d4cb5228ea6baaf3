"""The lattice kernels in the shared suite."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.lattice import Phi4, heat_bath, metropolis, swendsen_wang
from jaxmc.lattice.clusters import SwendsenWang
from jaxmc.lattice.grid import Grid
from jaxmc.lattice.local import FieldMetropolis, Metropolis
from tests.lattice.exact import Small, grid_bonds
from tests.suite import Case, check, data, suite

ODD_GLASS = Small((3, 3), 0.6, glass=True)
PACKED = Small((8, 2), 0.3, field=0.2)
POTTS_GRAPH = Small("graph", 0.9, states=3, glass=True)
POTTS_GLASS = Small((2, 3), 0.8, states=3, periodic=False, glass=True)


class Checkerboard(Grid):
    """Two colours even on an odd torus, where some neighbours then move together."""

    def colouring(self):
        return ((self.coordinate(0) + self.coordinate(1)) % 2).astype(np.int8)


def two_coloured():
    model = ODD_GLASS.model()
    vars(model)["geometry"] = Checkerboard((3, 3), True)
    return heat_bath(model)


class OneWay(Metropolis):
    """Always proposes the next state, which is not symmetric."""

    def propose(self, key, old):
        return self.model.turned(old, 1), super().propose(key, old)[1]


class IsingBonds(SwendsenWang):
    """Freezes the bonds of a Potts model as often as those of an Ising model."""

    def freezing(self, strength):
        return super().freezing(2 * strength)


class Drifting(FieldMetropolis):
    def propose(self, key, old):
        new, tried = super().propose(key, old)
        return new + 0.1, tried


def free_field(factor=1.0):
    return Phi4((2, 3), mass_squared=0.5 * factor, quartic=0.0)


def draw_free_field(key):
    precision = 0.5 * np.eye(6)
    for i, j, _ in grid_bonds((2, 3), True):
        precision[np.ix_([i, j], [i, j])] += [[1, -1], [-1, 1]]
    factor = np.linalg.cholesky(np.linalg.inv(precision)).astype(np.float32)
    return jnp.reshape(factor @ jaxmc.random.normal(key, 6), (2, 3))


CASES = {
    "heat_bath": Case(lambda x: heat_bath(ODD_GLASS.model(x)), ODD_GLASS.draw, two_coloured, 8192),
    "packed_heat_bath": Case(
        lambda x: heat_bath(PACKED.model(x)),
        PACKED.draw,
        lambda: heat_bath(PACKED.model(1.1)),
        8192,
    ),
    "metropolis on a lattice": Case(
        lambda x: metropolis(POTTS_GRAPH.model(x)),
        POTTS_GRAPH.draw,
        lambda: OneWay(**vars(metropolis(POTTS_GRAPH.model()))),
        8192,
    ),
    "swendsen_wang": Case(
        lambda x: swendsen_wang(POTTS_GLASS.model(x)),
        POTTS_GLASS.draw,
        lambda: IsingBonds(model=POTTS_GLASS.model()),
        8192,
    ),
    "field_metropolis": Case(
        lambda x: metropolis(free_field(x)),
        draw_free_field,
        lambda: Drifting(**vars(metropolis(free_field()))),
        8192,
    ),
}

# Compilation is the cost, so the two simplest kernels take only the tests of their law.
SIMPLEST = ("heat_bath", "field_metropolis")
TestLattice = suite({name: case for name, case in CASES.items() if name not in SIMPLEST})


@pytest.mark.parametrize("name", SIMPLEST)
def test_the_simplest_kernels_and_their_models_pickle(name):
    kernel = CASES[name].build(data())
    copy = pickle.loads(pickle.dumps(kernel))
    position = CASES[name].draw_exact(jax.random.key(0))
    assert jax.tree.structure(copy) == jax.tree.structure(kernel)
    assert copy.model(position) == kernel.model(position)


@pytest.mark.parametrize("name", SIMPLEST)
def test_is_invariant_and_its_twin_is_not(name):
    case = CASES[name]
    assert check(case, case.build(data())).passed
    assert not check(case, case.broken()).invariant
