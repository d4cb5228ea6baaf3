"""Wall time to a smallest bulk ESS of 20,000 on six real posteriors, compilation included.

Each library runs at the settings in posterior_settings.json, the best of `CANDIDATES` on the
machine of the benchmark page. `python -m scripts.benchmarks.posteriors [name ...]` searches again.
"""

import json
import math
import subprocess
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from scripts.benchmarks.harness import Row
from tests.posteriors import FOLDER, MODELS

TARGET_ESS = 20_000
BEST = Path(__file__).with_name("posterior_settings.json")
FAILED = {"seconds": math.inf, "ess": math.nan, "gradients": math.nan}
CANDIDATES = {
    "jaxmc": [{"chains": 64, "warmup": 200}, {"chains": 256, "warmup": 200}],
    "numpyro": [
        {"chains": 1, "warmup": 500, "dense": True},
        {"chains": 2, "warmup": 500, "dense": True},
        {"chains": 1, "warmup": 500, "dense": False},
        {"chains": 32, "warmup": 300, "dense": True},
    ],
    "blackjax": [
        {"chains": 1, "warmup": 500, "dense": True},
        {"chains": 32, "warmup": 500, "dense": True},
        {"chains": 64, "warmup": 1000, "method": "hmc"},
        {"chains": 64, "warmup": 500, "method": "chees"},
    ],
    "nutpie": [{"chains": 2, "warmup": 400, "dense": True}],
}


def to_target(
    library: str, name: str, settings: dict[str, Any], limit: float
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Attempts with more or fewer draws until the ESS is just met. Only the last one is timed."""
    settings = {"draws": TARGET_ESS // settings["chains"], **settings}
    for attempt in range(4):
        command = [
            sys.executable,
            "-m",
            "scripts.benchmarks.posterior_trial",
            library,
            name,
            json.dumps(settings),
        ]
        try:
            output = subprocess.run(
                command, stdout=subprocess.PIPE, timeout=limit + 8, check=True
            ).stdout
        except subprocess.TimeoutExpired:
            break
        found = json.loads(output.splitlines()[-1])
        if not found["ess"] > TARGET_ESS / 50:
            break
        if found["ess"] >= TARGET_ESS and (attempt or found["ess"] < 1.4 * TARGET_ESS):
            return (found if found["right"] else FAILED), settings
        if found["seconds"] > limit:
            break
        settings = {
            **settings,
            "draws": math.ceil(1.08 * settings["draws"] * TARGET_ESS / found["ess"]),
        }
    return FAILED, settings


def search(names: list[str]) -> None:
    best = json.loads(BEST.read_text()) if BEST.exists() else {}
    for name in names:
        for library, candidates in CANDIDATES.items():
            limit = 90.0
            for candidate in candidates:
                found, settings = to_target(library, name, candidate, limit)
                print(name, library, settings, found, flush=True)
                if found["seconds"] < limit:
                    limit, best.setdefault(name, {})[library] = found["seconds"], settings
                    BEST.write_text(json.dumps(best, indent=1) + "\n")


def rows() -> Iterator[Row]:
    if not FOLDER.exists():
        print("Skipped: the data in ../shared/posteriordb are absent.", file=sys.stderr)
        return
    best, pairs = json.loads(BEST.read_text()), []
    for name in MODELS:
        found = {
            library: to_target(library, name, settings, 120)[0]
            for library, settings in best[name].items()
            if find_spec(library)
        }
        ours, faster = (
            found.pop("jaxmc"),
            min(("numpyro", "blackjax"), key=lambda peer: found.get(peer, FAILED)["seconds"]),
        )
        for peer, theirs in found.items():
            yield Row(
                name, "s", ours["seconds"], peer, theirs["seconds"], 1 if peer == faster else None
            )
        ours_each, theirs_each = (each["gradients"] / each["ess"] for each in (ours, found[faster]))
        yield Row(name, "gradients an effective draw", ours_each, faster, theirs_each)
        pairs.append((ours["seconds"], found[faster]["seconds"]))
    ours, theirs = (math.prod(times) ** (1 / len(times)) for times in zip(*pairs, strict=True))
    yield Row("geometric mean", "s", ours, "the faster of NumPyro and BlackJAX", theirs, 3)


if __name__ == "__main__":
    search(sys.argv[1:] or list(MODELS))
