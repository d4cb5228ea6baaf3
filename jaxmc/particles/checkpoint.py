"""The checkpoint of `evidence` and `smc`: the latest state of each algorithm, in one file."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxmc.backend.pytree import PyTree
from jaxmc.results import saving
from jaxmc.results.result import Result
from jaxmc.sampling.checkpoint import Folder, identity
from jaxmc.sampling.checkpoint.identity import Facts
from jaxmc.sampling.hosts import together
from jaxmc.storage import archive

FILE, _FORMAT = "particles.npz", 2


class ParticleCheckpoint(Folder):
    """A state's leaves are the `arrays` called `NAME/0`, `NAME/1`, and so on."""

    _is_unsaved, _is_current, _place = False, False, "its start"

    @cached_property
    def _stored(self) -> tuple[Facts | None, dict[str, np.ndarray]]:
        if not (self.path / FILE).exists():
            return None, {}
        facts, arrays = archive.read(self.path / FILE, _FORMAT)
        return facts.get("run", {"arguments": facts}), arrays  # format 1 has only the arguments

    def run(self) -> Facts | None:
        return self._stored[0]

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return self._stored[1]

    def restored(self, name: str, start: PyTree) -> Any:
        leaves, structure = jax.tree.flatten(start)
        saved = (self.arrays.get(f"{name}/{number}", x) for number, x in enumerate(leaves))
        return jax.tree.unflatten(structure, [np.asarray(x)[()] for x in saved])

    def _keep(self, name: str, state: PyTree) -> None:
        leaves = enumerate(jax.tree.leaves(state))
        self.arrays.update({f"{name}/{number}": np.asarray(x) for number, x in leaves})

    def resume(self, run: Facts, points: PyTree, probe: Callable[[PyTree], np.ndarray]) -> None:
        """Refuse another run. `probe` gives the log densities at the stored points, which for a new
        checkpoint are these `points`."""
        vars(self).pop("_stored", None)  # it may have changed before we held the lock
        with together():
            if (then := self.run()) is not None:
                self.refuse(identity.differences(then, run))
        points, self._run = self.restored("points", points), run
        values = probe(points)
        was = self.arrays.setdefault("probe", values)
        with together():
            if was.shape != values.shape or not identity.are_close(was, values).all():
                self.refuse([identity.OTHER_DENSITY])
        self._keep("points", points)
        self._is_current = then is None or identity.is_current(then)
        self._is_unsaved = then is None
        self.save()  # an unwritable path should fail now, not in a minute

    def keep(self, name: str, state: PyTree, counts: np.ndarray) -> None:
        self._keep(name, state)
        self.arrays["counts"], self._is_unsaved = counts.copy(), True
        self._place = f"stage {state.stage:,} of {name}"
        if self.is_due():
            self.save()

    def save(self) -> None:
        if self._is_unsaved and self.writes:
            (self.path / saving.IN_CHECKPOINT).unlink(missing_ok=True)  # it is out of date
            archive.write(self.path / FILE, _FORMAT, {"run": self._run}, self.arrays)
            self._is_current = True
        self._is_unsaved = False
        self.saved_at(self._place)

    def save_result(self, result: Result) -> None:
        """For `jaxmc.load`. A run that this release has only read is left as it is."""
        self.save()
        if self.writes and self._is_current:
            saving.write(result, self.path / saving.IN_CHECKPOINT)
