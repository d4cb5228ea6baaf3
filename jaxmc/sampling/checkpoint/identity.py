"""Is this the run that made the checkpoint?

Under any release, the call must have the same `arguments`, its functions must read the same
`arrays`, and its log density must have the same values at stored positions. Under the release that
stored it, the kernel, the `starts` and the `traced` code must be the same as well.
"""

import functools
import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from jaxmc.backend import precision
from jaxmc.storage.trees import as_numpy

Facts = dict[str, Any]

OTHER_DENSITY = (
    "the log density has other values at the stored positions, so it or its data changed"
)

_OF_KERNEL = re.compile(r"(the (kind|data) of )?kernel\b")
_DIGEST = re.compile(r"#\w+")


def digest(value: Any) -> str:
    return hashlib.sha256(np.ascontiguousarray(as_numpy(value)).tobytes()).hexdigest()[:16]


@functools.cache
def releases() -> str:
    """Names the code that is running. A clone's version number says too little."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        source.update(path.read_bytes())
    return f"jax {jax.__version__}, optax {optax.__version__}, jaxmc #{source.hexdigest()[:16]}"


def is_current(facts: Facts) -> bool:
    return facts.get("releases") == releases()


def of_run(arguments: Facts, arrays: Mapping[str, Any], **others: Facts) -> Facts:
    return {
        "arguments": arguments,
        "arrays": {name: digest(x) for name, x in arrays.items()},
        "releases": releases(),
        "widened": precision.is_widening(),
        **others,
    }


def changes(then: Facts, now: Facts) -> list[str]:
    return [
        f"{name} was {'none' if then[name] == '' else then[name]} and is now "
        f"{'none' if now[name] == '' else now[name]}"
        for name in then
        if name in now and then[name] != now[name]
    ]


def has_same_kernel(then: Facts, now: Facts) -> bool:
    """By its kinds and settings. Each release lays out the data of its functions as it likes."""
    arguments = then["arguments"].items()
    own = {k: x for k, x in arguments if _OF_KERNEL.match(k) and not k.startswith("the data")}
    return not changes(own, now["arguments"])


def _lasting_arguments(then: Facts, now: Facts) -> Facts:
    """Those that no release may change. Format 1 names no arrays, and has their digests among the
    kernel's data instead."""
    known = set(_DIGEST.findall(str(now["arguments"])))

    def has_lost_data(name: str, value: Any) -> bool:
        is_data = name.startswith("the data") and "arrays" not in then
        return is_data and not known.issuperset(_DIGEST.findall(value))

    arguments = then["arguments"].items()
    return {k: x for k, x in arguments if not _OF_KERNEL.match(k) or has_lost_data(k, x)}


def differences(then: Facts, now: Facts) -> list[str]:
    """All but those of the log density's values."""
    arguments = then["arguments"] if is_current(then) else _lasting_arguments(then, now)
    if found := changes(arguments, now["arguments"]):
        return found
    arrays = then.get("arrays", {}).items()
    found = [f"the array {x} changed" for x, was in arrays if now["arrays"].get(x, was) != was]
    if not is_current(then):
        return found
    for name, start in then.get("starts", {}).items():
        size = np.max(np.abs(start), initial=0)
        if not np.allclose(start, now["starts"][name], 1e-5, 1e-5 * size):
            return [f"init starts {name} elsewhere"]
    traced = then.get("traced", {}).items()
    return found + [f"{name} changed" for name, was in traced if was != now["traced"][name]]


def are_close(then: np.ndarray, now: np.ndarray) -> np.ndarray:
    """Whether log densities differ by no more than rounding on another machine may cause."""
    return np.isclose(then, now, 1e-4, 1e-4, equal_nan=True)
