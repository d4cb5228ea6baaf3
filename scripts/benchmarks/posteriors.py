"""Wall time to a smallest bulk ESS of 20,000 on six real posteriors, compilation included.

Each library's time is that of its best candidate setting. A wrong answer counts as no answer.
"""

import json
import math
import subprocess
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

from scripts.benchmarks.harness import Row
from tests.posteriors import FOLDER, MODELS

TARGET_ESS = 20_000
LIMIT_SECONDS = 25.0
FAILED = {"seconds": math.inf, "ess": math.nan, "gradients": math.nan}
CANDIDATES = {
    "jaxmc": [{"chains": 128, "warmup": 200}],
    "numpyro": [{"chains": 2, "warmup": 500, "dense": True}],
    "blackjax": [
        {"chains": 1, "warmup": 500, "dense": True},
        {"chains": 64, "warmup": 500, "method": "hmc"},
        {"chains": 64, "warmup": 300, "method": "chees"},  # its metric is diagonal
    ],
    "nutpie": [{"chains": 2, "warmup": 400, "dense": True}],
}

# About how many draws make one effective draw, to size the first attempt.
DRAWS_FOR_ONE = {"eight_schools": 2.2, "garch": 1.6, "kidiq": 1.1}


def to_target(library: str, name: str, settings: dict[str, Any], limit: float) -> dict[str, Any]:
    """Attempts with more or fewer draws until the ESS is just met. Only the last one is timed."""
    draws = 1.2 * DRAWS_FOR_ONE.get(name, 1) * TARGET_ESS
    settings = {**settings, "draws": int(draws / settings["chains"])}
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
                command, stdout=subprocess.PIPE, timeout=limit + 4, check=True
            ).stdout
        except subprocess.TimeoutExpired:
            break
        found = json.loads(output.splitlines()[-1])
        if not found["ess"] > TARGET_ESS / 50:
            break
        # A short run is nearly all compilation, so a surplus of draws hardly counts.
        surplus = 2 if found["seconds"] < 8 else 1.3
        if found["ess"] >= TARGET_ESS and (attempt or found["ess"] < surplus * TARGET_ESS):
            return found if found["right"] else FAILED
        if found["seconds"] > limit:
            break
        settings = {
            **settings,
            "draws": math.ceil(1.08 * settings["draws"] * TARGET_ESS / found["ess"]),
        }
    return FAILED


def best_of(library: str, name: str) -> dict[str, Any]:
    best = FAILED
    for settings in CANDIDATES[library]:
        if settings.get("method") == "chees" and name != "eight_schools":
            continue  # the others have strong correlations
        found = to_target(library, name, settings, min(best["seconds"], LIMIT_SECONDS))
        best = min(best, found, key=lambda each: each["seconds"])
    return best


def rows() -> Iterator[Row]:
    if not FOLDER.exists():
        print("Skipped: the data in ../shared/posteriordb are absent.", file=sys.stderr)
        return
    pairs = []
    for name in MODELS:
        found = {library: best_of(library, name) for library in CANDIDATES if find_spec(library)}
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
        pairs.append((ours["seconds"], min(found[faster]["seconds"], LIMIT_SECONDS)))
    ours, theirs = (math.prod(times) ** (1 / len(times)) for times in zip(*pairs, strict=True))
    yield Row("geometric mean", "s", ours, "the faster of NumPyro and BlackJAX", theirs, 3)
