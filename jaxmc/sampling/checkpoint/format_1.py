"""Read format 1, which holds the same arrays as today's format, some under other names."""

import re
from collections.abc import Container
from typing import Any

# The start of a saved array's path.
_PLACES = {
    "state/chains/memory/": "state/chains/memories/",
    "probe/chains/memory/": "probe/chains/memories/",
    "state/chains/restarted": "state/warmup/restarted",
    "probe/chains/restarted": "unused",
    "state/warmup/tuner/dials/": "state/tuner/tunables/",
    "state/warmup/tuner/": "state/tuner/",
    "state/warmup/trace/0/": "state/warmup/trace/values/",
    "state/warmup/trace/1/": "state/warmup/trace/signals/",
}

# One component of a saved array's path, such as a field of a kernel's state.
FIELDS: dict[str, str] = {
    "cautious": "shortened",
    "stumbled": "newly_diverged",
    "trails": "sums",
}

# The class of a kernel, and the fields of a kernel.
KERNELS: dict[str, str] = {}
SETTINGS: dict[str, str] = {}


def path_now(path: str, known: Container[str]) -> str:
    """The name of a saved array. One that is `known` may hold a word of the user's, and stays."""
    for old, new in _PLACES.items():
        if path.startswith(old):
            path = new + path.removeprefix(old)
    return path if path in known else "/".join(FIELDS.get(word, word) for word in path.split("/"))


def run_now(run: dict[str, Any]) -> dict[str, Any]:
    """The description of the run that made the checkpoint."""

    def renamed(name: str, value: Any) -> tuple[str, Any]:
        name = re.sub(r"(?<=\.)\w+", lambda field: SETTINGS.get(field[0], field[0]), name)
        return name, KERNELS.get(value, value) if name.startswith("the kind of") else value

    arguments = dict(renamed(*item) for item in run["arguments"].items())
    return {**run, "arguments": arguments, "arrays": {}}
