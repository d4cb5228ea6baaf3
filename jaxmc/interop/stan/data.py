"""A Stan program's data, from a dict or from Stan's JSON."""

import json
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxmc.core.checks import describe

_LARGEST_INTEGER = 2**31 - 1


def _numbers(name: str, value: Any) -> np.ndarray:
    """Whole numbers become integers, which Stan takes for reals too, while pandas makes floats of
    any integer column that once had a gap."""
    try:
        given = np.ma.filled(np.ma.asarray(value, float), np.nan) if np.ma.isMA(value) else value
        if np.asarray(given).dtype.kind in "cmM":
            raise TypeError
        array = np.array(given, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"The data {name!r} must be real numbers in an array of one shape, but it is "
            f"{describe(value)}. Stan numbers categories from 1, as with `codes + 1`."
        ) from None
    is_whole = np.all((array == array.round()) & (np.abs(array) <= _LARGEST_INTEGER))
    return array.astype(np.int64) if is_whole else array


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(
            f"{path} is not Stan's JSON: {error}. Pass such a file, or a dict."
        ) from None


def as_data(data: Any, declared: Collection[str]) -> dict[str, np.ndarray]:
    """The variables that the program has `declared`. It ignores any others, as Stan does."""
    if isinstance(data, str) and data.lstrip().startswith("{"):
        data = json.loads(data)
    elif isinstance(data, str | os.PathLike):
        data = _read(Path(data).expanduser())
    data = {} if data is None else data
    if not isinstance(data, Mapping):
        raise TypeError(f"data must be a dict or the path of a JSON file, not {describe(data)}.")
    return {name: _numbers(name, data[name]) for name in declared if name in data}


def for_json(array: np.ndarray) -> Any:
    """Nested lists, with Stan's words for what is not finite."""
    if np.isfinite(array).all():
        return array.tolist()
    words = np.where(np.isnan(array), "NaN", np.where(array > 0, "Inf", "-Inf"))
    return np.where(np.isfinite(array), array.astype(object), words.astype(object)).tolist()
