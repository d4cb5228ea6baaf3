"""The scoreboard as Markdown."""

from collections import defaultdict

import numpy as np

from scripts.scoreboard.scoring import to_target

PEERS = {
    "Stan": ("stan-diagonal", "stan-dense"),
    "nutpie": ("nutpie-diagonal", "nutpie-low-rank"),
}
SLOW_SECONDS = 10


class Row:
    """One posterior's trials. A peer is represented by the quicker of its metrics."""

    def __init__(self, posterior, results):
        self.posterior, self._results = posterior, results
        self.samplers = {"fit": "fit", "native": "native"}
        for peer, variants in PEERS.items():
            self.samplers[peer] = min(variants, key=lambda x: self._cost(x, "seconds") or np.inf)
        self.best = min(self.seconds(x) or np.inf for x in PEERS)

    def facts(self, column):
        return self._results.facts(self.posterior, self.samplers[column])

    def _cost(self, sampler, unit):
        return to_target(self._results.facts(self.posterior, sampler) or {}, unit)

    def seconds(self, column):
        return self._cost(self.samplers[column], "seconds")

    def gradients(self, column):
        return self._cost(self.samplers[column], "gradients")

    def agrees(self, column):
        found = self._results.disagreement(self.posterior, self.samplers[column])
        return found and found[1] <= 1

    def is_trusted(self, column):
        return (self.facts(column) or {}).get("trusted", False)

    def cell(self, column):
        if (facts := self.facts(column)) is None:
            return ""
        if not self.seconds(column):
            return "crashed" if "error" in facts else f"> {facts['limit']:g}"
        text = f"{self.seconds(column):.3g}"
        text += f" ({self.gradients(column) / 1000:,.0f}k)" if self.gradients(column) else ""
        text += "" if column in PEERS or facts["trusted"] else ", untrusted"
        return text + {True: ", agrees", False: ", **differs**", None: ""}[self.agrees(column)]


def _ratio(rows, column, unit):
    """The better peer's cost over ours, where we are trusted: a geometric mean over families."""
    logs = defaultdict(list)
    for row in (x for x in rows if x.is_trusted(column) and np.isfinite(x.best)):
        cost = getattr(row, unit)
        if cost(column):
            best = min(cost(x) or np.inf for x in PEERS)
            logs[row.posterior.family].append(np.log(best / cost(column)))
    means = [np.mean(each) for each in logs.values()]
    return f"{np.exp(np.mean(means)):.2g}× of {len(means)}" if means else ""


def _totals(label, rows, column):
    rows = [x for x in rows if x.facts(column)]
    trusted = [x for x in rows if x.is_trusted(column)]
    verdicts = [x.agrees(column) for x in trusted]
    counts = len(rows), len(trusted), verdicts.count(True), verdicts.count(False)
    crashes = sum("error" in x.facts(column) for x in rows)
    return [label, *counts, crashes, *(_ratio(rows, column, x) for x in ("seconds", "gradients"))]


def _table(headings, rows):
    lines = [headings, ["---", *["--:"] * (len(headings) - 1)], *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def report(posteriors, results):
    rows, totals, parts = [Row(x, results) for x in posteriors], [], []
    for half in ("tuning", "held-out"):
        own = [x for x in rows if x.posterior.half == half]
        slow = [x for x in own if x.best >= SLOW_SECONDS and any(map(x.facts, PEERS))]
        totals += [_totals(f"{half}, all", own, "fit"), _totals(f"{half}, slow", slow, "fit")]
        totals.append(_totals(f"{half}, in JAX", own, "native"))
        columns = "fit", "native", *PEERS
        cells = [[x.posterior.name, *map(x.cell, columns)] for x in own]
        parts += [f"## The {half} half", _table(["posterior", "`fit`", "in JAX", *PEERS], cells)]
    headings = ["posteriors", "run", "trusted", "agree", "differ", "crashed", "speed", "gradients"]
    return "\n\n".join([_table(headings, totals), *parts])
