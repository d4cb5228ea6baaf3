"""Sum discrete sites out of a density that is a sum of terms, and draw them back.

This is variable elimination, one site at a time. If every term reads at most one element of a site,
K evaluations of the model, each with all elements at one value, give every term at every value. If
terms read neighbours along the first axis, K² evaluations with two values in alternation do, and
the forward algorithm sums them (Rabiner 1989). The model only ever sees values of the site's own
shape, so it need not be written to broadcast.
"""

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import random
from jaxmc.backend.pytree import Node, PyTree, static
from jaxmc.core.types import Key

Values = dict[str, Array]

# From a position to arrays, by name, whose elements add up to the log density.
Terms = Callable[[Values], Values]

# How often one term may be evaluated, and how many numbers that may make in all.
MOST_EVALUATIONS, _MOST_NUMBERS = 1024, 2**25

# Stands for −inf, whose gradient through a sum of exponentials would be NaN.
_IMPOSSIBLE = -1e30


class Reader(Node):
    """How a term's elements belong to a site's: added up over `axes`, they are in the site's own
    order, or else `owners` has the flat index of each."""

    axes: tuple[int, ...] = static()
    owners: np.ndarray | None

    @staticmethod
    def of(owners: np.ndarray, size: int) -> "Reader":
        axes = tuple(x for x in range(owners.ndim) if not np.diff(owners, axis=x).any())
        owners = owners.max(axes).ravel()
        return Reader(axes=axes, owners=None if np.array_equal(owners, np.arange(size)) else owners)

    def by_element(self, term: Array, size: int) -> Array:
        term = term.sum(self.axes).ravel()
        return term if self.owners is None else jax.ops.segment_sum(term, self.owners, size)


def _log_sum(table: Array) -> Array:
    """log Σ exp over the first axis, of finite numbers."""
    peak = lax.stop_gradient(table.max(0))
    return peak + jnp.log(jnp.exp(table - peak).sum(0))


class Step(Node):
    """Replaces the terms that read some sites by one, called `into`, that is summed over them.

    Attributes:
        values: by site, its value in each of the K states. Several sites form one Markov chain.
        readers: the terms that read them.
        is_chain: whether those read neighbours along the first axis.
        is_pointwise: whether each element is the label of one observation of the site `into`, and
            of nothing else. The new term then has the shape of that site's.
    """

    values: Values
    readers: dict[str, Reader]
    shape: tuple[int, ...] = static()
    into: str = static()
    is_chain: bool = static()
    is_pointwise: bool = static()

    def _at(self, states: Array) -> Values:
        states = jnp.broadcast_to(states, self.shape)
        return {name: jnp.asarray(values)[states] for name, values in self.values.items()}

    def _table(self, terms: Terms, position: Values) -> tuple[Array, Values]:
        """The readers' sum, as `(state, element)` or `(step, previous state, state, chain)`; and
        all terms at the first state."""
        count, size = len(next(iter(self.values.values()))), math.prod(self.shape)
        odd = np.arange(self.shape[0] if self.is_chain else 1) % 2 == 1

        def evaluate(on_even: Values, on_odd: Values) -> tuple[Array, Values]:
            sites = on_even
            if self.is_chain:
                where = odd.reshape(-1, *[1] * (len(self.shape) - 1))
                sites = {name: jnp.where(where, on_odd[name], x) for name, x in on_even.items()}
            sites = {name: jnp.broadcast_to(x, self.shape) for name, x in sites.items()}
            found = terms({**position, **sites})
            parts = [x.by_element(found[name], size) for name, x in self.readers.items()]
            return sum(parts[1:], parts[0]), found

        pairs = np.divmod(np.arange(count ** (1 + self.is_chain)), count)
        values = ({name: x[states] for name, x in self.values.items()} for states in pairs[::-1])
        table, found = jax.vmap(evaluate)(*values)
        table = jnp.maximum(table, _IMPOSSIBLE)
        if self.is_chain:
            table = jnp.moveaxis(table.reshape(count, count, len(odd), -1), 2, 0)
            table = jnp.where(odd[:, None, None, None], table.swapaxes(1, 2), table)
        return table, {name: x[0] for name, x in found.items()}

    def summed(self, terms: Terms, position: Values) -> Values:
        table, found = self._table(terms, position)
        total = _filtered(table)[0] if self.is_chain else _log_sum(table)
        total = jnp.where(total < _IMPOSSIBLE / 2, -jnp.inf, total)
        if self.is_pointwise:
            owners = self.readers[self.into].owners
            total = (total if owners is None else total[owners]).reshape(found[self.into].shape)
        return {name: x for name, x in found.items() if name not in self.readers} | {
            self.into: total
        }

    def drawn(self, key: Key, terms: Terms, position: Values) -> Values:
        """The sites, from their law given the rest of the position."""
        table = self._table(terms, position)[0]
        if not self.is_chain:
            return self._at(random.categorical(key, table, axis=0).reshape(self.shape))

        def backward(ahead: Array, row: tuple[Key, Array, Array]) -> tuple[Array, Array]:
            key, filtered, pairs = row
            states = random.categorical(key, filtered + ahead, axis=0)
            return jnp.take_along_axis(pairs, states[None, None], axis=1)[:, 0], states

        rows = random.split(key, len(table)), _filtered(table)[1], table
        states = lax.scan(backward, jnp.zeros_like(table[0, 0]), rows, reverse=True)[1]
        return self._at(states.reshape(self.shape))


def _filtered(table: Array) -> tuple[Array, Array]:
    """The forward algorithm: each chain's log sum, and each step's log weights of the states."""

    def forward(before: Array, pairs: Array) -> tuple[Array, PyTree]:
        after = _log_sum(before[:, None] + pairs)
        peak = lax.stop_gradient(after.max(0))  # or rounding would grow with the length
        return after - peak, (peak, after - peak)

    # The first step reads no earlier state, so any one will do.
    start = jnp.full_like(table[0, 0], _IMPOSSIBLE).at[0].set(0)
    last, (peaks, weights) = lax.scan(forward, start, table)
    return peaks.sum(0) + _log_sum(last), weights


def summed(steps: Sequence[Step], terms: Terms) -> Terms:
    """The terms of the density that is left after these steps."""
    for step in steps:
        terms = partial(step.summed, terms)
    return terms


def drawn_back(steps: Sequence[Step], terms: Terms, key: Key, position: Values) -> Values:
    """The position with the sites of all steps, which are drawn from the last to the first."""
    for number, step in reversed(list(enumerate(steps))):
        earlier = summed(steps[:number], terms)
        position = position | step.drawn(random.fold_in(key, number), earlier, position)
    return position


def marks_for(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    """Two questions for `largest_marks` about each site: its last element that is read, and its
    first. Elements are numbered from 1, with neighbours along the first axis in succession."""
    marks = {}
    for row, (name, shape) in enumerate(shapes.items()):
        size = math.prod(shape)
        numbers = np.arange(size).reshape(-1, shape[0] if shape else 1).T.reshape(shape)
        marks[name] = np.zeros((2 * len(shapes), *shape), np.int32)
        marks[name][2 * row : 2 * row + 2] = 1 + numbers, size - numbers
    return marks


class _Term(NamedTuple):
    """`marks` are by site. `work` has, for each term that went into it, the sites that it read and
    how often it is evaluated so far."""

    marks: dict[str, np.ndarray]
    work: list[tuple[set[str], int, int]]


def _owners(marks: np.ndarray, shape: tuple[int, ...], is_chain: bool) -> np.ndarray | None:
    """The flat index of the last element that each reads, or None if some read too many."""
    size, length = math.prod(shape), shape[0] if shape else 1
    last = np.maximum(marks[0] - 1, 0)
    span = np.where(marks[0] > 0, last - (size - marks[1]), 0)
    chain, step = np.divmod(last, length)
    fits = span <= (np.minimum(step, 1) if is_chain else 0)
    return np.asarray(step * (size // length) + chain, np.int32) if fits.all() else None


class Planner:
    """Chooses the steps, given which elements of the sites each term reads.

    Attributes:
        steps: in the order in which they are taken.
        refused: for each other site, why it cannot be summed out.
    """

    def __init__(
        self,
        values: Mapping[str, np.ndarray],
        shapes: Mapping[str, tuple[int, ...]],
        marks: Mapping[str, np.ndarray],
        observed: Collection[str],
    ) -> None:
        """`marks` answer `marks_for(shapes)` for each term. `values` has the sites to try."""
        self._values, self._shapes, self._observed = values, shapes, set(observed)
        self._terms: dict[str, _Term] = {}
        for term, rows in marks.items():
            pairs = zip(shapes, rows.reshape(len(shapes), 2, *rows.shape[1:]), strict=True)
            read = {name: x for name, x in pairs if x.any()}
            self._terms[term] = _Term(read, [(set(read), 1, rows[0].size)])
        self._own_terms = set(values)
        self.steps: list[Step] = []
        self.refused: dict[str, str] = {}
        # Summing out a small site first would tie together all that read it.
        ordered = sorted(values, key=lambda name: math.prod(shapes[name]))[::-1]
        for _, group in itertools.groupby(ordered, key=lambda name: math.prod(shapes[name])):
            left = [name for name in group if not self._took((name,), is_chain=False)]
            while left:
                names = self._tied_to(left[0], left)
                self._took(names, is_chain=True)
                left = [name for name in left if name not in names]

    def _readers(self, names: Collection[str]) -> dict[str, _Term]:
        return {term: x for term, x in self._terms.items() if x.marks.keys() & set(names)}

    def _tied_to(self, name: str, others: Sequence[str]) -> tuple[str, ...]:
        """It, and those of the same shape that share a term with it, however indirectly."""
        names, alike = {name}, [x for x in others if self._shapes[x] == self._shapes[name]]
        for _ in alike:
            names |= {x for term in self._readers(names).values() for x in term.marks if x in alike}
        return tuple(x for x in alike if x in names)

    def _took(self, names: tuple[str, ...], is_chain: bool) -> bool:
        shape, readers = self._shapes[names[0]], self._readers(names)
        size, owners = math.prod(shape), {}
        for term, (marks, _) in readers.items():
            joined = np.max([marks[name] for name in names if name in marks], axis=0)
            if (found := _owners(joined, shape, is_chain)) is None:
                return self._refuse(names, f"a term of {term!r} reads too many of its elements")
            owners[term] = found
        if not readers:
            return self._refuse(names, "no term reads it")

        factor = math.prod(len(self._values[name]) for name in names) ** (1 + is_chain)
        work = [
            (read, times * (factor if read & set(names) else 1), numbers)
            for term in readers.values()
            for read, times, numbers in term.work
        ]
        if any(x > MOST_EVALUATIONS or x * numbers > _MOST_NUMBERS for _, x, numbers in work):
            return self._refuse(names, "the sum would have too many terms")

        others = [term for term in readers if term not in self._own_terms & set(names)]
        is_pointwise = (
            not is_chain
            and len(others) == 1
            and others[0] in self._observed
            and np.array_equal(np.sort(owners[others[0]], axis=None), np.arange(size))
        )
        into = others[0] if is_pointwise else names[0]
        units = size // shape[0] if is_chain else size
        joined_marks: dict[str, np.ndarray] = {}
        for term, (marks, _) in readers.items():
            for name in marks.keys() - set(names):
                rows = joined_marks.setdefault(name, np.zeros((2, units), np.int32))
                for row, each in zip(rows, marks[name], strict=True):
                    np.maximum.at(row, owners[term] % units, each)
            del self._terms[term]
        if is_pointwise:
            joined_marks = {name: x[:, owners[into]] for name, x in joined_marks.items()}
        else:
            self._observed -= set(readers)
            self._own_terms -= set(readers)
        work.append((set(joined_marks), factor, size))
        self._terms[into] = _Term(joined_marks, work)

        grid = np.meshgrid(*(self._values[name] for name in names))
        self.steps.append(
            Step(
                values={name: x.ravel() for name, x in zip(names, grid, strict=True)},
                readers={term: Reader.of(x, size) for term, x in owners.items()},
                shape=shape,
                into=into,
                is_chain=is_chain,
                is_pointwise=is_pointwise,
            )
        )
        for name in names:
            self.refused.pop(name, None)
        return True

    def _refuse(self, names: tuple[str, ...], reason: str) -> bool:
        self.refused |= dict.fromkeys(names, reason)
        return False
