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

# Fields that states have gained. No step reads them, so they are left as at the start.
ADDED = {"energy"}

_DIGEST = re.compile(r"#\w+")


def path_now(path: str, known: Container[str]) -> str:
    """The name of a saved array. One that is `known` may hold a word of the user's, and stays."""
    for old, new in _PLACES.items():
        if path.startswith(old):
            path = new + path.removeprefix(old)
    return path if path in known else "/".join(FIELDS.get(word, word) for word in path.split("/"))


def run_now(then: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """The description of the run that made the checkpoint, as far as `now` can be held to it.

    A NumPyro model's kernel held other numbers beside the data, and its chains started elsewhere
    if it had integer sites. So data is compared by its arrays, and the probe checks the rest.
    """
    arrays = set(_DIGEST.findall(str(now["arguments"])))
    arguments = {
        name: value
        for name, value in then["arguments"].items()
        if not (name.startswith("the data of") or name.endswith(".space"))
        or not arrays.issuperset(_DIGEST.findall(value))
    }
    has_integers = re.search(r": (u?int|bool)", arguments["the position"])
    starts = {} if has_integers else then["starts"]
    return {**then, "arguments": arguments, "starts": starts, "arrays": {}}
