"""The checkpoint of `fit_many` (see docs/saving.md): the data sets that are done."""

from typing import Any

import numpy as np

from jaxmc.backend.pytree import rows
from jaxmc.datasets.store import Stacked, Store
from jaxmc.loading.saved import of_contents
from jaxmc.results import saving
from jaxmc.results.summary.table import Row
from jaxmc.sampling.checkpoint import Folder, identity
from jaxmc.sampling.checkpoint.identity import Facts
from jaxmc.storage import archive, trees

FILE, _FORMAT = "datasets.npz", 1


class ManyCheckpoint(Folder):
    """Each save adds files, and changes none."""

    def __init__(self, path: Any) -> None:
        super().__init__(path)
        self._saved = np.zeros(0, int)

    def run(self) -> Facts | None:
        path = self.path / FILE
        return archive.read(path, _FORMAT)[0]["run"] if path.exists() else None

    def read(self) -> Store:
        store = Store((self.run() or {})["arguments"]["the number of data sets"])
        for path in sorted(self.path.glob("part-*.npz")):
            facts, arrays = archive.read(path, _FORMAT)
            part = trees.decoded(facts["part"], [arrays[str(x)] for x in range(len(arrays))])
            table = {name: Row(*columns) for name, columns in part["table"].items()}
            store.write(part["numbers"], Stacked(part["draws"], part["statistics"], table))
            store.is_stacked[part["numbers"]] = True
            store.names, store.deferred = facts["names"], tuple(facts["deferred"])
        for path in self.path.glob("dataset-*.npz"):
            store.singles[int(path.stem.partition("-")[2])] = of_contents(saving.read(path))
        return store

    def resume(self, run: Facts, probe: np.ndarray) -> Store:
        """Refuse another run, or begin this one. `probe` has some values of the log density."""
        if (then := self.run()) is None:
            with self.writing():
                archive.write(self.path / FILE, _FORMAT, {"run": run}, {"probe": probe})
        else:
            was = archive.read(self.path / FILE, _FORMAT)[1]["probe"]
            self.refuse(identity.differences(then, run))
            self.refuse([identity.OTHER_DENSITY] * (not identity.are_close(was, probe).all()))
        store = self.read()
        self._saved = np.setdiff1d(np.arange(len(store.is_stacked)), store.missing())
        return store

    def save(self, store: Store) -> None:
        numbers = np.setdiff1d(np.flatnonzero(store.is_stacked), self._saved)
        singles = np.setdiff1d(list(store.singles), self._saved).astype(int)
        with self.writing():
            if len(numbers) and self.writes:
                draws, statistics, table = rows(store.stacked, numbers)
                part = {"numbers": numbers, "draws": draws, "statistics": statistics}
                part["table"] = {name: list(row) for name, row in table.items()}
                arrays: list[np.ndarray] = []
                facts = {"part": trees.encoded(part, arrays), "names": store.names}
                named = {str(number): x for number, x in enumerate(arrays)}
                path = self.path / f"part-{numbers[0]}.npz"
                archive.write(path, _FORMAT, facts | {"deferred": store.deferred}, named)
            for number in singles if self.writes else ():
                store.singles[number].save(self.path / f"dataset-{number}.npz")
        self._saved = np.concatenate([self._saved, numbers, singles])
        self.saved_at(f"{len(self._saved):,} data sets")
