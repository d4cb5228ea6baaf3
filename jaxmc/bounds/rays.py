"""Half-lines through the space of positions, and where the densities end along them."""

from typing import NamedTuple

import numpy as np

from jaxmc.bounds.space import Space

# A log density that ends this far below its bulk, and smoothly, has only underflowed.
UNDERFLOW = 50


class Rays(NamedTuple):
    origins: np.ndarray
    directions: np.ndarray

    @staticmethod
    def of(origin: np.ndarray, directions: np.ndarray) -> "Rays":
        return Rays(np.broadcast_to(origin, directions.shape), directions)

    def at(self, distances: np.ndarray) -> np.ndarray:
        """Points with the axes (rays, distances, coordinates); each ray may have its own."""
        return self.origins[:, None] + distances[..., None] * self.directions[:, None]

    def only(self, chosen: np.ndarray) -> "Rays":
        return Rays(self.origins[chosen], self.directions[chosen])

    def edges(self, space: Space, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
        """Narrow each pair of distances down to the last at which both densities are finite."""
        rows, fractions = np.arange(len(inside)), np.linspace(0, 1, 17)
        for _ in range(14):  # 16¹⁴ is past the resolution of float64
            grid = inside[:, None] + (outside - inside)[:, None] * fractions
            valid = space.logs(self.at(grid[:, 1:-1])).valid
            last = np.cumprod(valid, axis=1).sum(axis=1)
            inside, outside = grid[rows, last], grid[rows, last + 1]
        return inside
