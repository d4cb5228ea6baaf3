"""Format 1 holds the same arrays as today's, some under other paths."""

_PLACES = {
    "state/chains/memory/": "state/chains/memories/",
    "state/chains/restarted": "state/warmup/restarted",
    "state/warmup/tuner/dials/": "state/tuner/tunables/",
    "state/warmup/tuner/": "state/tuner/",
    "state/warmup/trace/0/": "state/warmup/trace/values/",
    "state/warmup/trace/1/": "state/warmup/trace/signals/",
}


def path_now(path: str) -> str:
    for old, new in _PLACES.items():
        if path.startswith(old):
            return new + path.removeprefix(old)
    return path
