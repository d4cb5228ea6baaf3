"""Time to a log evidence with an error of 0.1, compilation included, beside four nested samplers.

    python -m scripts.benchmarks.evidence --limit 20 --problems egg-box --libraries jaxmc dynesty
    python -m scripts.benchmarks.evidence --coverage 100

Each trial has a fresh process. An answer is right if it is within 4 of its own errors, and every
mode's weight is within 0.03. A peer that runs out of time counts as right at the limit, so a ratio
that rests on one is a lower bound.
"""

import argparse
import json
import math
import subprocess
import sys
from statistics import geometric_mean

from scripts.benchmarks.evidence_targets import PROBLEMS
from scripts.benchmarks.evidence_trial import LIBRARIES, by_jaxmc, judged
from scripts.benchmarks.harness import number

HEADER = """| problem | library | seconds | evaluations | log Z − exact | worst weight | right |
|---|---|--:|--:|--:|--:|---|"""

# Who is compared with whom, whether only their right answers count, and the ratio that we aim for.
RIVALS = [(["dynesty"], False, 10), (["nautilus", "jaxns", "blackjax"], True, 2)]


def trial(library, name, seed, limit):
    """What the trial printed, with whether it is `right`; None if it failed."""
    command = [sys.executable, "-m", f"{__package__}.evidence_trial", library, name, str(seed)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        while process.stdout.readline() not in ("started\n", ""):
            pass
        try:
            process.wait(limit + 1)  # a second to judge the answer, and to exit
        except subprocess.TimeoutExpired:
            process.kill()
            return {"seconds": limit, "right": library != "jaxmc"}
        if process.returncode:
            return None
        found = json.loads(process.stdout.read().splitlines()[-1])
    return {**found, "right": abs(found["off"]) < 4 * found["error"] and found["weights"] < 0.03}


def cells(found):
    if found is None:
        return ["failed", "", "", "", ""]
    if "off" not in found:
        return [f"over {found['seconds']:g}", "", "", "", ""]
    return [
        number(found["seconds"]),
        f"{found['evaluations']:,}",
        f"{found['off']:+.3f} ± {found['error']:.3f}",
        f"{found['weights']:.3f}",
        "yes" if found["right"] else "no",
    ]


def compare(names, libraries, seed, limit, factor):
    print(HEADER)
    table = {name: {} for name in names}
    for name, row in table.items():
        for library in libraries:
            allowed = max(limit, 120) if library == "jaxmc" else limit
            if row.get("jaxmc"):
                allowed = min(allowed, math.ceil(factor * row["jaxmc"]["seconds"]))
            row[library] = trial(library, name, seed, allowed)
            print(f"| {' | '.join([name, library, *cells(row[library])])} |", flush=True)
    solved = [row for row in table.values() if row.get("jaxmc") and row["jaxmc"]["right"]]
    for peers, must_be_right, target in RIVALS:
        ratios, cut = [], 0
        for row in solved:
            answers = [x for x in map(row.get, peers) if x and (x["right"] or not must_be_right)]
            if answers:
                best = min(answers, key=lambda x: x["seconds"])
                ratios.append(best["seconds"] / row["jaxmc"]["seconds"])
                cut += "off" not in best
        if ratios:
            print(
                f"\nAgainst {' or '.join(peers)}: {geometric_mean(ratios):.1f}× (target {target}×) "
                f"over {len(ratios)} problems, on {cut} of which the peer ran out of time."
            )


def coverage(names, keys):
    for name in names:
        problem = PROBLEMS[name]()
        found = [judged(problem, by_jaxmc(problem, seed)) for seed in range(keys)]
        distances = [abs(x["off"]) / x["error"] for x in found]
        print(
            f"{name}: the 95% interval covers for {sum(x < 1.96 for x in distances)} of {keys} "
            f"keys. The worst is {max(distances):.1f} errors away, and the worst weight is off by "
            f"{max(x['weights'] for x in found):.3f}.",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS)
    parser.add_argument("--libraries", nargs="+", choices=LIBRARIES, default=list(LIBRARIES))
    parser.add_argument("--limit", type=float, default=600, help="seconds for a peer's trial")
    parser.add_argument("--factor", type=float, default=1e3, help="or this many times our seconds")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--coverage", type=int, metavar="KEYS", help="count, instead of timing")
    given = parser.parse_args()
    if given.coverage:
        coverage(given.problems or ["mixture-2", "egg-box"], given.coverage)
    else:
        compare(
            given.problems or list(PROBLEMS), given.libraries, given.seed, given.limit, given.factor
        )


if __name__ == "__main__":
    main()
