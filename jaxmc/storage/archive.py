"""One `.npz` file of named arrays, with its facts as JSON in the array `facts`."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxmc.storage import files

_FORMAT = "the format"
_UNREADABLE = (OSError, ValueError, LookupError, TypeError, EOFError, RuntimeError)


def write(path: Path, format: int, facts: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    text = np.array(json.dumps({_FORMAT: format, **facts}).encode())
    with files.atomically(path) as file:
        np.savez(file, facts=text, **arrays)


def holds_facts(path: Path) -> bool:
    """Whether the file looks like one of ours."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "facts.npy" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def read(path: Path, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The facts and the arrays of a file in a format up to `newest`."""
    try:
        with open(path, "rb") as file:
            arrays = dict(np.lib.npyio.NpzFile(file))
        facts = json.loads(arrays.pop("facts").item())
        number = int(facts.pop(_FORMAT))
    except (*_UNREADABLE, zipfile.BadZipFile, zlib.error) as error:
        raise files.Damaged(path, error) from None
    files.check_format(path, number, newest)
    return facts, arrays
