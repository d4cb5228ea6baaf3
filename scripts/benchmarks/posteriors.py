"""Time of `jaxmc.fit` to a smallest bulk ESS of 1,000 on 14 real posteriors, with compilation.

    python -m scripts.benchmarks.posteriors [posterior ...] [--libraries jaxmc numpyro]

Each trial is a fresh process, in float64, from starts uniform on (−2, 2) in free coordinates. ArviZ
counts the ESS of every parameter. A peer is charged only for the share of its draws that it needed,
and one that reaches the time limit is charged the limit, so its time is a lower bound.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

from scripts.benchmarks.harness import HEADER, Row, line, number
from tests import posteriors

TARGET_ESS = 1000
PEERS = ("numpyro", "blackjax")
LIMIT_SECONDS, OUR_LIMIT_SECONDS = 40.0, 120.0
MOST_MEGABYTES = 2000

# Where a dense mass matrix is the better ordinary setting: few parameters, strongly correlated.
DENSE = {"kidiq", "ark", "garch", "diamonds", "lynx_hare"}


class Trial(NamedTuple):
    """`finished` is False at the time limit. `errors` are the worst mean's, in standard errors,
    and the worst deviation's, as a share."""

    seconds: float
    finished: bool
    ess: float = math.nan
    errors: tuple[float, float] = (math.nan, math.nan)
    megabytes: float = math.nan
    note: str = ""

    def __str__(self) -> str:
        cells = (
            ("" if self.finished else "> ") + number(self.seconds),
            number(self.ess),
            number(self.errors[0]),
            number(100 * self.errors[1]),
            number(self.megabytes),
            self.note,
        )
        return " | ".join(cells)


def judged(found: dict, arrays: dict[str, np.ndarray]) -> tuple[float, tuple[float, float]]:
    """The smallest bulk ESS of the position, and the errors against the reference."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz  # slow to import, and the list of benchmarks should not wait for it

    def each(statistic, values: np.ndarray, **options: str) -> np.ndarray:
        return np.array([statistic(values[..., i], **options) for i in range(values.shape[-1])])

    reported, (mean, sd, se) = arrays["reported"], np.array(found["reference"]).T
    mcse = each(lambda x: np.squeeze(arviz.mcse(x, method="mean")), reported)
    errors = (
        np.max(np.abs(reported.mean((0, 1)) - mean) / np.hypot(mcse, se)),
        np.max(np.abs(reported.std((0, 1)) / sd - 1)),
    )
    return each(arviz.ess, arrays["position"], method="bulk").min(), errors


def trial(library: str, name: str, key: int, limit: float, dense: bool, float32: bool) -> Trial:
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder, "draws.npz")
        settings = {"key": key, "limit": limit, "dense": dense, "float32": float32}
        settings |= {"library": library, "name": name, "target": TARGET_ESS, "saved": str(saved)}
        command = [sys.executable, "-m", "scripts.benchmarks.fit_trial", json.dumps(settings)]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
        if done.returncode:
            return Trial(math.nan, False, note=f"failed with status {done.returncode}")
        found = json.loads(done.stdout.splitlines()[-1])
        if not saved.exists():
            return Trial(limit, False, found["ess"], note=found["note"])
        ess, errors = judged(found, dict(np.load(saved)))
    seconds = found["fixed_seconds"] + found["drawing_seconds"] * min(1, TARGET_ESS / ess)
    # The trial stopped by jaxmc's estimate of the ESS, which may differ a little from ArviZ's.
    return Trial(seconds, ess > 0.98 * TARGET_ESS, ess, errors, found["megabytes"], found["note"])


def _median(trials: list[Trial]) -> Trial:
    """The middle one by its time, with the largest memory of any."""
    peak = np.fmax.reduce([each.megabytes for each in trials])
    return sorted(trials, key=lambda each: each.seconds)[len(trials) // 2]._replace(megabytes=peak)


def compared(
    names: Sequence[str] = posteriors.REAL,
    libraries: Sequence[str] = ("jaxmc", *PEERS),
    keys: int = 1,
    peer_keys: int = 1,
    limit: float = LIMIT_SECONDS,
    metric: str | None = None,
    float32: bool = False,
) -> Iterator[Row]:
    """Print each trial as it ends, then give the rows of each library's median trial."""
    print(
        "\n| posterior | library | key | s | ESS | worst mean, in errors | worst sd, % | MB | |\n"
        "|---|---|--:|--:|--:|--:|--:|--:|---|",
        file=sys.stderr,
    )
    found: dict[str, dict[str, Trial]] = {}
    for name in names:
        if reason := posteriors.absent(name):
            print(f"| {name} | skipped: {reason} |", file=sys.stderr)
            continue
        dense = name in DENSE if metric is None else metric == "dense"
        trials = defaultdict(list)
        # The libraries take turns, so that a slow minute of the machine is slow for all.
        for key, library in product(range(max(keys, peer_keys)), filter(find_spec, libraries)):
            if key < (keys if library == "jaxmc" else peer_keys):
                allowed = max(limit, OUR_LIMIT_SECONDS) if library == "jaxmc" else limit
                trials[library].append(result := trial(library, name, key, allowed, dense, float32))
                print(f"| {name} | {library} | {key} | {result} |", file=sys.stderr, flush=True)
        found[name] = {library: _median(each) for library, each in trials.items()}
    yield from _rows({name: trials for name, trials in found.items() if "jaxmc" in trials})


def _rows(found: dict[str, dict[str, Trial]]) -> Iterator[Row]:
    pairs, bounded = [], False
    for name, trials in found.items():
        ours = trials["jaxmc"].seconds if trials["jaxmc"].finished else math.inf
        ran = {x: each for x, each in trials.items() if x != "jaxmc" and each.seconds > 0}
        faster = min(set(PEERS) & set(ran), key=lambda peer: ran[peer].seconds, default=None)
        for peer, theirs in ran.items():
            label = peer if theirs.finished else f"{peer}, a lower bound"
            yield Row(name, "s", ours, label, theirs.seconds, 1 if peer == faster else None)
        if faster:
            pairs.append((ours, ran[faster].seconds))
            bounded |= not ran[faster].finished
    if pairs:
        ours, theirs = map(geometric_mean, zip(*pairs, strict=True))
        label = "the faster of NumPyro and BlackJAX" + ", a lower bound" * bounded
        yield Row(f"geometric mean of {len(pairs)}", "s", ours, label, theirs, 3)
    if found:
        peak = np.max([trials["jaxmc"].megabytes for trials in found.values()])
        yield Row("largest peak memory", "MB", peak, "the most allowed", MOST_MEGABYTES, 1)


def rows() -> Iterator[Row]:
    return compared()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"among {', '.join(posteriors.NAMES)}")
    libraries = ("jaxmc", *PEERS, "nutpie")
    parser.add_argument("--libraries", nargs="+", choices=libraries, default=libraries[:3])
    parser.add_argument("--keys", type=int, default=1, help="how many keys jaxmc is tried with")
    parser.add_argument("--peer-keys", type=int, default=1, help="and how many each peer is")
    parser.add_argument("--limit", type=float, default=LIMIT_SECONDS, help="a peer's seconds")
    parser.add_argument("--metric", choices=("diagonal", "dense"), help="of the peers")
    parser.add_argument("--float32", action="store_true")
    options = vars(parser.parse_args())
    if unknown := set(options["names"]) - set(posteriors.NAMES):
        parser.error(f"there is no posterior {unknown.pop()!r}")
    if missing := [library for library in options["libraries"] if not find_spec(library)]:
        parser.error(f"{missing[0]} is not installed")
    table = [
        line(row) for row in compared(**options | {"names": options["names"] or posteriors.REAL})
    ]
    print("", HEADER, *table, sep="\n")


if __name__ == "__main__":
    main()
