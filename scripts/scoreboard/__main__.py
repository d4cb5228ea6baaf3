"""`fit`, Stan and nutpie on every posterior of posteriordb that has data.

    python -m scripts.scoreboard CHECKOUT [NAME ...]

Each trial has a fresh process. Stop it at any time: the same command goes on, and keeps the trials
that it has. docs/benchmarks.md has the method.
"""

import argparse
import json
import multiprocessing
import re
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from scripts.scoreboard.database import posteriors
from scripts.scoreboard.densities import DENSITIES
from scripts.scoreboard.report import PEERS, report
from scripts.scoreboard.results import Results
from scripts.scoreboard.scoring import examined, to_target
from scripts.scoreboard.trial import SAMPLERS, trial

ROOT = Path(__file__).parents[2]

# Imports are not timed, and take longer than most trials. So each is forked from a process that has
# made them and done nothing else.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["jaxmc", "nutpie", "stanli", "scripts.scoreboard.scoring"])


def take(arguments, posterior, sampler, seconds):
    """The facts of one trial, and its sample if it has one."""
    with tempfile.TemporaryDirectory() as folder:
        output, errors = Path(folder, "trial.npz"), Path(folder, "errors")
        given = posterior, sampler, seconds, arguments.gigabytes, output, errors
        process = PROCESSES.Process(target=trial, args=given)
        process.start()
        process.join()
        if process.exitcode == -signal.SIGALRM:
            return {"limit": seconds}, None
        if process.exitcode:
            said = errors.read_text(errors="replace")[-2000:]
            return {"limit": seconds, "error": f"{said}({process.exitcode})"}, None
        with np.load(output) as arrays:
            facts, draws = json.loads(arrays["facts"].item()) | {"limit": seconds}, arrays["draws"]
            return facts, examined(arrays["names"], draws) if draws.shape[1] >= 8 else None


def is_needed(results, posterior, sampler):
    """A long run of Stan is the reference for a trusted result that has none, or differs from a
    short one."""
    if sampler == "native":
        return posterior.name in DENSITIES
    if sampler != "stan-long":
        return True
    if results.reference(posterior)[0] == "posteriordb":
        return False
    trusted = [x for x in ("fit", "native") if (results.facts(posterior, x) or {}).get("trusted")]
    return any((results.disagreement(posterior, x) or (None, np.inf))[1] > 1 for x in trusted)


def limit_for(results, posterior, sampler, seconds):
    """A peer's second metric stops once it is sure to lose to its first. At least its warmup
    counts, and that is over a fifth of its run."""
    first = next((each[0] for each in PEERS.values() if each[1] == sampler), None)
    rival = first and to_target(results.facts(posterior, first) or {}, "seconds")
    return min(seconds, round(1 + 5 * rival, 1)) if rival else seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("checkout", type=lambda x: Path(x).expanduser().resolve())
    parser.add_argument("names", nargs="*", help="regular expressions; by default all")
    parser.add_argument("--samplers", nargs="*", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--again", action="store_true", help="retake these samplers' trials")
    parser.add_argument("--seconds", type=float, default=120, help="the limit of a trial")
    parser.add_argument("--gigabytes", type=float, default=8, help="likewise")
    parser.add_argument("--results", default=ROOT / "scoreboard", help="the folder of the trials")
    arguments = parser.parse_args()
    results, found = Results(arguments.results), posteriors(arguments.checkout)
    chosen = [x for name, x in found.items() if re.search("|".join(arguments.names), name)]
    for posterior in chosen:
        for sampler in arguments.samplers:
            known = None if arguments.again else results.facts(posterior, sampler)
            seconds = limit_for(results, posterior, sampler, arguments.seconds)
            was_cut = known and (known.get("stopped_by") == "seconds" or known.keys() == {"limit"})
            if (known and not (was_cut and known["limit"] < seconds)) or not is_needed(
                results, posterior, sampler
            ):
                continue
            began = time.monotonic()
            results.add(posterior, sampler, *take(arguments, posterior, sampler, seconds))
            print(f"{posterior.name}, {sampler}: {time.monotonic() - began:.0f} s", file=sys.stderr)
    print(report(chosen, results))


if __name__ == "__main__":
    main()
