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
from tests.posteriors import EASY, FOLDER

TARGET_ESS = 20_000
LIMIT_SECONDS = 40.0
REPEATS = 3
FAILED = {"seconds": math.inf, "ess": math.nan, "gradients": math.nan}
CANDIDATES: dict[str, list[dict[str, Any]]] = {
    "jaxmc": [{"chains": chains, "warmup": 100} for chains in (16, 32, 64)],
    "numpyro": [{"chains": 2, "warmup": warmup, "dense": True} for warmup in (1000, 500)],
    "blackjax": [
        {"chains": 1, "warmup": 1000, "dense": True},
        {"chains": 16, "warmup": 1000, "method": "hmc"},
        {"chains": 64, "warmup": 500, "method": "hmc"},
        {"chains": 64, "warmup": 300, "method": "chees"},  # its metric is diagonal
    ],
    "nutpie": [{"chains": 1, "warmup": 400, "dense": True}],
}

# About how many draws make one effective draw, to size the first attempt.
DRAWS_FOR_ONE = {"eight_schools": 2.2, "garch": 1.8}


def attempt(library: str, name: str, settings: dict[str, Any], limit: float) -> dict[str, Any]:
    command = [sys.executable, "-m", "scripts.benchmarks.posterior_trial", library, name]
    try:
        output = subprocess.check_output([*command, json.dumps(settings)], timeout=limit + 5)
    except subprocess.TimeoutExpired:
        return FAILED
    return {**json.loads(output.splitlines()[-1]), "settings": settings}


def to_target(library: str, name: str, settings: dict[str, Any], limit: float) -> dict[str, Any]:
    """Attempts with more or fewer draws until the ESS is just met. Only the last one is timed."""
    draws = 1.1 * DRAWS_FOR_ONE.get(name, 1) * TARGET_ESS / settings["chains"]
    for number in range(4):
        found = attempt(library, name, {**settings, "draws": math.ceil(draws)}, limit)
        if not found["ess"] > TARGET_ESS / 50:
            break
        if found["ess"] >= TARGET_ESS and (number or found["ess"] < 1.2 * TARGET_ESS):
            return found if found["right"] else FAILED
        if found["ess"] < TARGET_ESS and found["seconds"] > limit:
            break
        draws *= 1.08 * TARGET_ESS / found["ess"]
    return FAILED


def best_of(library: str, name: str) -> dict[str, Any]:
    best = FAILED
    for settings in CANDIDATES[library]:
        if settings.get("method") == "chees" and name != "eight_schools":
            continue  # the others have strong correlations
        found = to_target(library, name, settings, min(best["seconds"], LIMIT_SECONDS))
        best = min(best, found, key=lambda each: each["seconds"])
    return best


def retimed(found: dict[str, dict[str, Any]], name: str) -> dict[str, dict[str, Any]]:
    """Each library's best setting again, in turns, so that they share the machine's noise."""
    close = [library for library in found if found[library] is not FAILED and library != "nutpie"]
    for library in close * (REPEATS - 1):
        again = attempt(library, name, found[library]["settings"], LIMIT_SECONDS)
        found[library]["seconds"] = min(found[library]["seconds"], again["seconds"])
    return found


def rows() -> Iterator[Row]:
    if not FOLDER.exists():
        print("Skipped: the data in ../shared/posteriordb are absent.", file=sys.stderr)
        return
    pairs = []
    for name in EASY:
        found = {library: best_of(library, name) for library in CANDIDATES if find_spec(library)}
        ours = retimed(found, name).pop("jaxmc")
        faster = min(("numpyro", "blackjax"), key=lambda peer: found.get(peer, FAILED)["seconds"])
        for peer, theirs in found.items():
            yield Row(
                name, "s", ours["seconds"], peer, theirs["seconds"], 1 if peer == faster else None
            )
        ours_each, theirs_each = (each["gradients"] / each["ess"] for each in (ours, found[faster]))
        yield Row(name, "gradients an effective draw", ours_each, faster, theirs_each)
        pairs.append((ours["seconds"], min(found[faster]["seconds"], LIMIT_SECONDS)))
    ours, theirs = (math.prod(times) ** (1 / len(times)) for times in zip(*pairs, strict=True))
    yield Row("geometric mean", "s", ours, "the faster of NumPyro and BlackJAX", theirs, 3)
