"""What `fit_many` returns: a result for each data set, and one table and export for all."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmc.backend.pytree import PyTree, scalar_names
from jaxmc.core.extras import require
from jaxmc.datasets.store import Store, failed
from jaxmc.results import arviz, statistics
from jaxmc.results.model import Labels
from jaxmc.results.result import Result
from jaxmc.results.summary import Summary
from jaxmc.results.summary.table import Row, listed

_AXIS = "dataset"
_UNFINISHED = "The run was stopped before this data set was done. Repeat its call to go on."


class Results(Sequence[Result]):
    """The fits of `jaxmc.fit_many`. `results[i]` is the `Result` of data set i."""

    def __init__(
        self,
        store: Store,
        labels: Labels = Labels(),  # noqa: B008
        with_model: Callable[[int], Result] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self._notes = list(notes)
        self._store, self._labels, self._with_model = store, labels, with_model

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_with_model": None}  # which is code

    def __len__(self) -> int:
        return len(self._store.is_stacked)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There are {len(self):,} data sets, so none has the index {index}.")
        if self._store.is_stacked[number := operator.index(index) % len(self)]:
            return (self._with_model or self._store.without_kernel)(number)
        return self._store.singles.get(number) or failed(_UNFINISHED)

    def __repr__(self) -> str:
        return f"Results({len(self):,} data sets, {self.trustworthy.sum():,} trustworthy)"

    @cached_property
    def trustworthy(self) -> np.ndarray:
        """For each data set, whether no check found a problem."""
        flags = self._store.is_stacked.copy()
        for number, result in self._store.singles.items():
            flags[number] = result.summary().trustworthy
        return flags

    @property
    def warnings(self) -> list[str]:
        """Which data sets cannot be trusted, and why the first cannot."""
        if not len(numbers := np.flatnonzero(~self.trustworthy)):
            return []
        return [
            f"{len(numbers):,} of {len(self):,} data sets cannot be trusted: {listed(numbers)}. "
            f"Each summary says why. The first: {self[numbers[0]].summary().warnings[0]}"
        ]

    @property
    def draws(self) -> PyTree:
        """With the leading axes `(data sets, chains, draws)`, and NaN where a data set has none.

        One that `jaxmc.fit` sampled has its chains joined into as many as the others', and thinned.
        """
        return self._store.whole().draws

    def summary(self) -> Summary:
        """One table, whose entries have a leading axis of data sets. It is `trustworthy` if all of
        them are."""
        heading = f"{len(self):,} data sets, by the first index"
        return Summary(self._store.whole().table, heading, {}, self.warnings, self._notes)

    def to_pandas(self) -> Any:
        """The table as a `pandas.DataFrame` by data set and scalar, with each one's verdict."""
        pandas, table = require("pandas", "arviz"), self._store.whole().table
        names = [x for name, row in table.items() for x in scalar_names(name, row.mean.shape[1:])]
        columns = {
            column: np.hstack([x[column].reshape(len(self), -1) for x in table.values()]).ravel()
            for column in Row._fields
        }
        index = pandas.MultiIndex.from_product([range(len(self)), names], names=[_AXIS, "name"])
        return pandas.DataFrame(
            columns | {"trustworthy": self.trustworthy.repeat(len(names))}, index
        )

    def to_arviz(
        self,
        *,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, ArrayLike] | None = None,
    ) -> Any:
        """The `draws` and the sampler's statistics for ArviZ, with the axis `dataset` after `chain`
        and `draw`. The verdicts are `trustworthy`, among the constant data.

        Args:
            dims: for some entries, the names of their own axes.
            coords: for some of those names, or for `dataset`, the labels along the axis.
        """
        draws, columns, _ = self._store.whole()
        stats = statistics.columns(list(self._store.names), columns)
        draws, stats = jax.tree.map(lambda x: np.moveaxis(x, 0, 2), (arviz.arrays(draws), stats))
        axes = {name: (_AXIS, *self._labels.dims.get(name, ())) for name in (*draws, *stats)}
        labels = Labels(axes | {"trustworthy": (_AXIS,)}, self._labels.coords)
        given = {k: [_AXIS, *([x] if isinstance(x, str) else x)] for k, x in (dims or {}).items()}
        groups = {"sample_stats": stats, "constant_data": {"trustworthy": self.trustworthy}}
        return arviz.to_arviz(draws, groups, {}, labels, given, coords or {}, ())
