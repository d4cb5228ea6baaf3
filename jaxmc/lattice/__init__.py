"""Ising, Potts and φ⁴ models on grids and sparse graphs, with kernels of their own.

On a grid, `coupling[axis][x]` joins x to the next site along `axis`, and entries that cross a free
edge are ignored. A periodic side of 2 has two bonds between its sites, and a side of 1 has none. A
`Graph` is coloured when it is made, outside `jit`, and is refused if that takes over 256 colours or
it has over 2²⁵ nodes.

`heat_bath` stores spins as bits on an Ising torus of two or more dimensions with even sides, one
coupling and one field, whose first side has a divisor from 8 to 32. Probabilities are then resolved
to 2⁻²⁴, or 2⁻⁵² in float64.

Under `jaxmc.tempering` a rung's β multiplies the model's own, and the only reference is
`model.uniform`. With a kernel other than `heat_bath`, also pass `draw_reference=model.draw_uniform`
and start from integers.
"""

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
