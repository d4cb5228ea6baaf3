"""The directory of a checkpoint, whichever function keeps it."""

import contextlib
import time
import warnings
from collections.abc import Iterator
from typing import Any, Self

import filelock
import jax

from jaxmc.core.checks import check_scalar, check_values
from jaxmc.sampling.checkpoint.identity import Facts
from jaxmc.sampling.hosts import agreed, together
from jaxmc.storage import files

_LOCK = "jaxmc.lock"


class Folder:
    """As a context, it holds the directory. Every process reads it, and the first alone writes."""

    def __init__(self, path: Any, seconds: Any = 60) -> None:
        seconds = check_values("checkpoint_seconds", seconds, "0 or more", lambda x: x >= 0)
        self.path, self.writes = files.as_path("checkpoint", path), jax.process_index() == 0
        self._seconds = float(check_scalar("checkpoint_seconds", seconds))
        self._held, self._since = contextlib.ExitStack(), time.monotonic()
        self._last_save: str | None = None
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"checkpoint must be a directory, but {self.path} is a file.")

    def run(self) -> Facts | None:
        """The identity of the run that it holds, if it holds one of this function."""
        raise NotImplementedError

    def may_widen(self) -> bool:
        """Whether to work in float64. A stored run goes on in the precision that it began in."""
        return (run := self.run()) is None or run.get("widened", False)

    def _is_leftover(self, name: str) -> bool:
        """Whether a call that was killed before it stored anything may have left this."""
        return name in (_LOCK, "lock") or name.endswith(files.PARTIAL)

    def _claim(self) -> None:
        others = sorted(x.name for x in self.path.glob("*") if not self._is_leftover(x.name))
        if others and self.run() is None:
            raise ValueError(
                f"{self.path} is not a jaxmc checkpoint of this function: it holds other files, "
                f"such as {others[0]!r}. They were not touched. Give a new or empty directory."
            )
        with self.writing():
            self.path.mkdir(parents=True, exist_ok=True)
            (self.path / _LOCK).touch()
        try:
            self._held.enter_context(filelock.FileLock(self.path / _LOCK, timeout=0))
        except filelock.Timeout:
            raise ValueError(
                f"Another run is using the checkpoint {self.path}. Wait for it to end, or give "
                "this one a path of its own."
            ) from None
        except (NotImplementedError, OSError) as error:  # some network file systems have no locks
            message = f"{self.path} cannot be locked ({error}), so let no other run use it."
            warnings.warn(message, stacklevel=2)

    def __enter__(self) -> Self:
        with self._held:
            with together():
                if self.writes:
                    self._claim()
            held = self._held.pop_all()
        self._held, self._since = held, time.monotonic()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, KeyboardInterrupt) and self._last_save:
            error.add_note(f"Saved to {self.path}. The same call resumes.")
        with self._held, self.writing():
            if isinstance(error, OSError) and str(error.filename).startswith(str(self.path)):
                raise error

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Say what a failed write means for the run."""
        try:
            yield
        except OSError as error:
            kept = self._last_save and f"Its last save, at {self._last_save}, is intact."
            raise OSError(
                error.errno,
                f"The checkpoint {self.path} could not be written: {error.strerror or error}. "
                f"{kept or 'No step was lost.'} Mend the cause, then repeat the call to go on",
            ) from error

    def refuse(self, differences: list[str]) -> None:
        if differences:
            raise ValueError(
                f"The checkpoint {self.path} is from another run: {'; '.join(differences[:3])}. "
                "It was not changed. Repeat that call to resume, open it with jaxmc.load, or use "
                "a new path."
            )

    def is_due(self) -> bool:
        return bool(agreed(time.monotonic() - self._since >= self._seconds))

    def saved_at(self, place: str) -> None:
        self._last_save, self._since = place, time.monotonic()
