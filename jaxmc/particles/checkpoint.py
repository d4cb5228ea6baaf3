"""The checkpoint of `evidence` and `smc`: the latest state of each algorithm, in one file."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxmc.backend.pytree import PyTree
from jaxmc.results import assembly, saving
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

    def has_density(self, points: PyTree, probe: Callable[[PyTree], np.ndarray]) -> bool:
        """Whether `probe` gives the stored log densities at the stored points. Format 1 has none,
        and its own were drawn as these `points` are."""
        if "probe" not in self.arrays:
            return True
        stored, was = self.restored("points", points), self.arrays["probe"]
        if jax.tree.map(np.shape, stored) != jax.tree.map(np.shape, points):
            return False
        return was.shape == (now := probe(stored)).shape and bool(
            identity.are_close(was, now).all()
        )

    def resume(self, run: Facts, points: PyTree, probe: Callable[[PyTree], np.ndarray]) -> None:
        """Refuse another run, or begin this one."""
        vars(self).pop("_stored", None)  # it may have changed before we held the lock
        with together():
            if (then := self.run()) is None:
                self.arrays["probe"] = probe(points)
            else:
                self.refuse(identity.differences(then, run))
                self.refuse([identity.OTHER_DENSITY] * (not self.has_density(points, probe)))
        self._keep("points", self.restored("points", points))
        self._run = run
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
            assembly.store(result, self.path, with_draws=True)
