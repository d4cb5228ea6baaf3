"""Atomic writes, and the errors for a file that cannot be read."""

import contextlib
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from jaxmc.core.checks import describe

PARTIAL = ".partial"

_PAUSES = [0.01 * 2**doubling for doubling in range(10)]  # seconds, about ten in all


class Damaged(ValueError):
    """A stored file is missing, cut short or altered."""

    def __init__(self, path: Path, cause: Any) -> None:
        super().__init__(
            f"The stored run is damaged: {path} cannot be read ({cause}). Nothing was changed. "
            "Restore it from a copy, or use a new path to start again."
        )


def check_format(path: Path, number: int, newest: int) -> None:
    if number > newest:
        raise ValueError(
            f"{path} has format {number}, from a newer jaxmc, and this one reads formats up to "
            f"{newest}. Upgrade jaxmc, or use a new path."
        )


def as_path(argument: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{argument} must be a path, but it is {describe(path)}.")
    if not str(path) or "://" in str(path):
        raise ValueError(f"{argument} must be a path on a mounted file system, not {path!r}.")
    return Path(path).expanduser().resolve()


def _flush_directory(path: Path) -> None:
    with contextlib.suppress(OSError):  # Windows and some network file systems cannot
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while a reader or a virus scanner has either file open, so wait for that."""
    for pause in _PAUSES if sys.platform == "win32" else ():
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    return os.replace(source, target)


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[IO[bytes]]:
    """After a crash, even of the machine, `path` is as it was or has all that is written."""
    partial = path.with_name(path.name + PARTIAL)
    for folder in reversed([folder for folder in path.parents if not folder.exists()]):
        folder.mkdir(exist_ok=True)
        _flush_directory(folder.parent)
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    except OSError as error:
        error.filename = error.filename or str(path)  # which tells it from a fault in user code
        raise
    finally:
        partial.unlink(missing_ok=True)
    _flush_directory(path.parent)


def write_atomically(path: Path, content: Any) -> None:
    with atomically(path) as file:
        file.write(content)
