"""Ising, Potts and φ⁴ models on grids and sparse graphs, with kernels of their own."""

from jaxmc.lattice.clusters import swendsen_wang
from jaxmc.lattice.graph import Graph
from jaxmc.lattice.ising import Ising
from jaxmc.lattice.local import heat_bath, metropolis
from jaxmc.lattice.observables import Observables
from jaxmc.lattice.phi4 import Phi4
from jaxmc.lattice.potts import Potts

__all__ = [
    "Graph",
    "Ising",
    "Observables",
    "Phi4",
    "Potts",
    "heat_bath",
    "metropolis",
    "swendsen_wang",
]
