"""Find the relabellings and reflections that leave a density as it is, and align chains by them.

A candidate swaps two labels, or negates one label's values, in some of the entries at once. It is a
symmetry only if the log density keeps its value at each of several draws.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linear_sum_assignment

from jaxmc.automatic.model import Model, refusals_of
from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import program
from jaxmc.backend.pytree import all_finite, is_float, rows
from jaxmc.core.types import Position
from jaxmc.kernels.entries import entries_of, get_entry
from jaxmc.kernels.space import FreeDensity, by_entry
from jaxmc.results.positions import draws_like
from jaxmc.results.result import Result

# Every subset of the parts of a candidate is tried, up to this many subsets and numbers in all.
_MOST_SUBSETS, _MOST_NUMBERS = 2**10, 2**22
_BATCH, _CALLS = 32, 8
_MOST_LABELS, _FEWEST_DRAWS, _TESTED = 32, 32, 4
_MOST_MATCHED = 256  # scalars, whose matching takes time as their cube
_APART = 3.0  # in deviations within a chain: nearer chains need no aligning


class Move(NamedTuple):
    """x ↦ offset + sign·x[order], on the position as one vector."""

    order: np.ndarray
    sign: np.ndarray
    offset: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.offset + self.sign * points[..., self.order]

    def then(self, other: "Move") -> "Move":
        return Move(
            self.order[other.order], other.sign * self.sign[other.order], other(self.offset)
        )


def _values(density: FreeDensity, positions: Position) -> jax.Array:
    """In natural terms, where these moves keep volumes. Outside a support it is NaN."""

    def of_position(position: Position) -> jax.typing.ArrayLike:
        is_inside = all_finite(density.space.unconstrain(position))
        # Code outside JAX is not called at a NaN.
        return density.logdensity(
            jax.tree.map(lambda x: jnp.where(is_inside, x, jnp.nan), position)
        )

    return map_chains(of_position, positions)


class _Search:
    """`points` are some draws as vectors, and `far` the means of chains that are far from the
    first by these `distances`."""

    def __init__(
        self,
        model: Model,
        points: np.ndarray,
        far: np.ndarray,
        distances: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._far, self._distances, self._density = far, distances, model.density
        self._model, self._points, size = model, points, points.shape[1]
        leaves = jax.tree.leaves(model.example)
        parts = np.split(np.arange(size), np.cumsum([x.size for x in leaves])[:-1])
        self._places = [x.reshape(leaf.shape) for x, leaf in zip(parts, leaves, strict=True)]
        self._same = Move(np.arange(size), np.ones(size), np.zeros(size))
        batch = self.positions(np.resize(points, (_BATCH, size)))
        self._call = program(_values, self._density, batch).for_calls(_CALLS)
        self._heights = self._at(points)
        self._tolerance = 1e3 * np.finfo(leaves[0].dtype).eps * (1 + abs(self._heights))

    def positions(self, points: np.ndarray) -> Position:
        leaves, structure = jax.tree.flatten(self._model.example)
        pairs = zip(self._places, leaves, strict=True)
        return jax.tree.unflatten(structure, [points[:, at].astype(x.dtype) for at, x in pairs])

    def _at(self, points: np.ndarray) -> np.ndarray:
        padded = np.resize(points, (-(-len(points) // _BATCH), _BATCH, points.shape[1]))
        values = [self._call(self._density, self.positions(batch)) for batch in padded]
        return np.concatenate(values)[: len(points)]

    def _may_help(self, move: Move) -> bool:
        """Whether it leaves some chain that is far from the first not much further."""
        before, after = (self._distances(x) for x in (self._far, move(self._far)))
        return bool(np.any(np.sum(after**2 - before**2, axis=1) < _APART**2))

    def _hold(self, moves: list[Move], draws: int = _TESTED) -> np.ndarray:
        if not moves:
            return np.zeros(0, bool)
        values = self._at(np.concatenate([move(self._points[:draws]) for move in moves]))
        errors = abs(values.reshape(len(moves), -1) - self._heights[:draws])
        return np.all(errors < self._tolerance[:draws], axis=1)

    def _swap(self, first: np.ndarray, second: np.ndarray) -> Move:
        order = self._same.order.copy()
        order[first], order[second] = second, first
        return self._same._replace(order=order)

    def _reflection(self, places: np.ndarray, centre: float = 0.0) -> Move:
        sign, offset = self._same.sign.copy(), self._same.offset.copy()
        sign[places], offset[places] = -1, 2 * centre
        return Move(self._same.order, sign, offset)

    def _combined(self, parts: list[Move]) -> Move:
        move = self._same
        for part in parts:
            move = move.then(part)
        return move

    def _subsets(self, parts: list[Move]) -> list[tuple[int, ...]]:
        """Those of the `parts` that make a symmetry together, and hold no smaller such."""
        numbers = range(
            min(len(parts), int(np.log2(min(_MOST_SUBSETS, _MOST_NUMBERS / len(self._same.sign)))))
        )
        subsets = [x for count in numbers for x in itertools.combinations(numbers, count + 1)]
        hold = self._hold([self._combined([parts[i] for i in x]) for x in subsets], 1)
        found: list[tuple[int, ...]] = []
        for subset in itertools.compress(subsets, hold):
            found += [] if any(set(x) <= set(subset) for x in found) else [subset]
        return found

    def _of_two_labels(self) -> list[Move]:
        """Two components are also written as two entries, and with one weight for both."""
        shares = [x for x in self._places if np.all(abs(self._points[:, x] - 0.5) < 0.5)]
        pairs = itertools.combinations(self._places, 2)
        return [
            *(self._reflection(x, 0.5) for x in shares if x.size == 1),
            *(self._swap(a, b) for a, b in pairs if a.shape == b.shape and self._are_alike(a, b)),
        ]

    def _are_alike(self, first: np.ndarray, second: np.ndarray) -> bool:
        """Whether the entries with these places are constrained in the same way."""
        example, declared = self._model.example, by_entry(self._model.constraints)
        if not isinstance(declared, dict):
            return True
        places = jax.tree.unflatten(jax.tree.structure(example), self._places)
        names = [
            k
            for k in entries_of(example) or ()
            if any(get_entry(places, k) is x for x in (first, second))
        ]
        return len({type(declared.get(name)) for name in names}) <= 1

    def symmetries(self) -> Iterator[Move]:
        lengths = {n for x in self._places for n in x.shape if 1 < n <= _MOST_LABELS}
        for length in sorted(lengths | {2}):
            axes = [
                (x, axis) for x in self._places for axis, n in enumerate(x.shape) if n == length
            ]

            def swaps(i: int, j: int, axes: list[tuple[np.ndarray, int]] = axes) -> list[Move]:
                # Along two axes of one entry, as of a transition matrix, they follow each other.
                return [self._swap(x.take(i, axis), x.take(j, axis)) for x, axis in axes]

            def flips(i: int, axes: list[tuple[np.ndarray, int]] = axes) -> list[Move]:
                return [self._reflection(x.take(i, axis)) for x, axis in axes]

            extra = list(filter(self._may_help, self._of_two_labels())) if length == 2 else []
            pairs = list(itertools.combinations(range(length), 2))
            for make, labels, more in (
                (swaps, pairs, extra),
                (flips, list(np.ndindex(length)), []),
            ):
                for subset in self._subsets(make(*labels[-1]) + more):
                    family = (make(*each) + more for each in labels)
                    moves = [self._combined([parts[i] for i in subset]) for parts in family]
                    yield from itertools.compress(moves, self._hold(moves))
        whole = list(filter(self._may_help, map(self._reflection, self._places)))
        moves = [self._combined([whole[i] for i in x]) for x in self._subsets(whole)]
        yield from itertools.compress(moves, self._hold(moves))

    def of_signs(self, means: np.ndarray, deviations: np.ndarray) -> Iterator[Move]:
        """Reflections of whichever scalars differ in sign from the first chain's, in any layout."""
        patterns = np.unique((means * means[0] < 0) & (abs(means - means[0]) > deviations), axis=0)
        moves = [self._reflection(x) for x in patterns if x.any()]
        yield from itertools.compress(moves, self._hold(moves))

    def of_matches(self, goal: np.ndarray, deviations: np.ndarray) -> Iterator[Move]:
        """Each far chain's scalars matched to the `goal` by their means, with as few reflections
        as will do. That serves a position whose shape shows no labels, such as one flat vector."""
        moves = []
        for means in self._far[: _BATCH * (len(goal) <= _MOST_MATCHED)]:
            same, negated = (((x * means - goal[:, None]).T / deviations).T ** 2 for x in (1, -1))
            is_negated = negated + 4 * _APART**2 < same
            costs = np.where(is_negated, negated + 4 * _APART**2, same) - np.eye(len(goal))
            places = linear_sum_assignment(np.nan_to_num(costs, nan=1e30, posinf=1e30))
            moves.append(Move(places[1], 1.0 - 2 * is_negated[places], self._same.offset))
        yield from itertools.compress(moves, self._hold(moves))


@np.errstate(all="ignore")
def aligned(model: Model, result: Result) -> Position | None:
    """The chains' last positions, each moved by symmetries as near as it gets to the first chain;
    or None if that brings none of them much nearer."""
    draws = draws_like(result, model.example)
    if (
        draws is None
        or result.shape[1] < _FEWEST_DRAWS
        or not all(map(is_float, jax.tree.leaves(draws)))
    ):
        return None
    late = rows(
        draws, np.s_[:, np.linspace(result.shape[1] // 2, result.shape[1] - 1, 32).astype(int)]
    )
    points = np.concatenate(
        [x.reshape(*x.shape[:2], -1) for x in jax.tree.leaves(late)], 2, dtype=float
    )
    means, last = points.mean(axis=1), points[:, -1].copy()
    deviations = np.sqrt(np.median(points.var(axis=1), axis=0))

    def distances(means: np.ndarray) -> np.ndarray:
        return np.nan_to_num(abs(means - goal) / deviations, posinf=0)

    goal = means[0].copy()
    if (before := distances(means)).max() < _APART:
        return None
    tested, far = np.resize(last, (_TESTED, last.shape[1])), means[before.max(axis=1) >= _APART]
    search, has_gained = _Search(model, tested, far, distances), True
    try:
        moves = [*search.symmetries(), *search.of_signs(means, deviations)]
        moves += search.of_matches(goal, deviations)
    except refusals_of(model):
        return None
    while has_gained:  # every pass but the last shortens a distance
        has_gained = False
        for move in moves:
            gains = np.sum(distances(means) ** 2 - distances(move(means)) ** 2, axis=1) > 1
            means[gains], last[gains] = move(means[gains]), move(last[gains])
            has_gained |= bool(gains.any())
    is_nearer = distances(means).max(axis=1) < before.max(axis=1) - _APART / 2
    return search.positions(last) if is_nearer.any() else None
