"""Griddy Gibbs (Ritter and Tanner 1992), made exact by an accept step."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import is_traced
from jaxmc.core.accept import MetropolisKernel, MetropolisState
from jaxmc.core.checks import check_values, describe
from jaxmc.core.function import as_function
from jaxmc.core.kernel import Kernel
from jaxmc.core.position import On, Position, as_continuous, check_on, take
from jaxmc.core.types import Key, LogDensity, Numbers
from jaxmc.kernels.choice import element, pick

# This share of proposals ignores the table, so that no cell or tail is ever out of reach.
_DEFENSIVE = 0.01


class GridGibbs(MetropolisKernel):
    grid: Numbers

    def prepare(self, position: Position) -> Position:
        if getattr(part := take(position, self.on), "shape", None) != ():
            raise ValueError(
                f"grid_gibbs moves one number, not {describe(part)}. Pick it with on=, or use "
                "jaxmc.coordinatewise."
            )
        return as_continuous(position, self.on)

    def step(self, key: Key, state: MetropolisState) -> MetropolisState:
        x = take(state.position, self.on)
        grid = jnp.asarray(self.grid, x.dtype)
        cells, widths, reach = len(grid) - 1, jnp.diff(grid), (grid[-1] - grid[0]) / 10
        logs = jax.vmap(lambda value: self.evaluate_at(state.position, value))(
            grid[:-1] + widths / 2
        )
        logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)
        masses = jnp.where(logs > -jnp.inf, widths * jnp.exp(logs - logs.max()), 0)
        # Piece 0 and the last are tails, with density reach / (reach + distance)².
        masses = masses[np.clip(np.arange(-1, cells + 1), 0, cells - 1)]
        masses = masses / jnp.maximum(masses.sum(), 1e-30) + _DEFENSIVE / (cells + 2)

        def logproposal(value: Array) -> Array:
            piece = jnp.sum(value >= grid)
            beyond = jnp.maximum(grid[0] - value, value - grid[-1])
            inside = 1 / element(widths, jnp.clip(piece - 1, 0, cells - 1))
            within = jnp.where(
                (piece == 0) | (piece > cells), reach / (reach + beyond) ** 2, inside
            )
            return jnp.log(element(masses, piece) * within)

        which, where = random.uniform(key, (2,), x.dtype)
        piece = pick(which, masses)
        cell, beyond = jnp.clip(piece - 1, 0, cells - 1), reach * where / (1 - where)
        y = element(grid, cell) + where * element(widths, cell)
        y = jnp.where(piece == 0, grid[0] - beyond, jnp.where(piece > cells, grid[-1] + beyond, y))
        return self.decide(key, state, y, logproposal(x) - logproposal(y))


def grid_gibbs(logdensity: LogDensity, grid: Numbers, *, on: On = None) -> Kernel:
    """Propose a scalar from a histogram of its conditional, and correct it by an accept step.

    The proposal has heavy tails beyond the grid, so a poor grid costs speed, not correctness.

    Args:
        logdensity: of the whole position; it is evaluated at each cell's midpoint.
        grid: the edges of the cells, in increasing order.
        on: the entry of a dict position to move.

    Returns:
        A kernel whose state has `logdensity`, `accepted`, `acceptance` and `invalid`.

    Reference:
        Ritter and Tanner (1992), with the accept step of Tierney (1994).

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> kernel = jaxmc.grid_gibbs(lambda x: -0.5 * x**2, jnp.linspace(-4, 4, 33))
    >>> kernel(jax.random.key(0), kernel.init(0.0)).position.shape
    ()
    """
    grid = check_values("grid", grid, "finite", np.isfinite)
    if grid.ndim != 1 or len(grid) < 2 or (not is_traced(grid) and np.any(np.diff(grid) <= 0)):
        raise ValueError("grid must be a list of two or more increasing numbers, the cells' edges.")
    return GridGibbs(logdensity=as_function("logdensity", logdensity), grid=grid, on=check_on(on))
