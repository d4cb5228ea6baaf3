"""The table of a run's estimates with its verdict, as text, HTML or pandas."""

import heapq
import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmc.backend.pytree import scalar_names
from jaxmc.core.extras import require
from jaxmc.results import html

# A table of more rows than the first number is cut to the second, and starts with the worst.
_LONGEST_WHOLE, _SHORTENED, _WORST_ROWS = 60, 30, 15


class Row(NamedTuple):
    """One entry's statistics, as attributes or by name: numbers, or arrays of the entry's shape."""

    mean: Any
    sd: Any
    mcse: Any
    q5: Any
    median: Any
    q95: Any
    ess_bulk: Any
    ess_tail: Any
    rhat: Any

    def __getitem__(self, column: Any) -> Any:
        return self._asdict()[column] if isinstance(column, str) else tuple(self)[column]


class Summary(Mapping[str, Row]):
    """Prints as a table. `summary["beta"]` is an entry's `Row`; `summary["beta[0]"]` a scalar's.

    A table of over 60 rows shows the 15 worst, and then the smallest entries that fit in 30.

    Attributes:
        warnings: each reason to distrust the run, with what to try.
        acceptance: the acceptance rate over all chains, by part.
        faults: the kinds of fault that the draws show, such as `"unmixed"` or `"groups"`.
    """

    warnings: list[str]
    acceptance: dict[str, float]
    _blamed: frozenset[str] = frozenset()  # the scalars that a warning is about

    def __init__(
        self,
        rows: dict[str, Row],
        heading: str,
        acceptance: dict[str, float],
        warnings: list[str],
        notes: list[str],
        faults: frozenset[str] = frozenset(),
        blamed: frozenset[str] = frozenset(),
    ) -> None:
        self._blamed = blamed
        self.faults = faults
        self._rows, self._heading, self._notes = rows, heading, notes
        self.acceptance, self.warnings = acceptance, warnings

    @property
    def trustworthy(self) -> bool:
        """Whether no check found a problem. No check can see a mode that no chain visited."""
        return not self.warnings

    def _scalars(self) -> Iterator[tuple[str, Row]]:
        for name, row in self._rows.items():
            columns = [np.ravel(column).tolist() for column in row]
            labels = scalar_names(name, np.shape(row.mean))
            yield from zip(
                labels, (Row(*values) for values in zip(*columns, strict=True)), strict=True
            )

    def __getitem__(self, name: str) -> Row:
        if name in self._rows:
            return self._rows[name]
        for label, row in self._scalars():
            if label == str(name).replace(", ", ","):
                return row
        raise KeyError(f"The summary has no entry {name!r}. It has {', '.join(self._rows)}.")

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with a row for each scalar; `attrs["warnings"]` has the verdict."""
        scalars = list(self._scalars())
        frame = require("pandas", "arviz").DataFrame(
            [row for _, row in scalars], index=[name for name, _ in scalars], columns=Row._fields
        )
        frame.attrs["warnings"] = list(self.warnings)
        return frame

    def _badness(self, scalar: tuple[str, Row]) -> tuple[bool, float, float]:
        """Blamed scalars are worst; then R-hat decides to two decimals, and then the ESS."""
        name, row = scalar
        blamed = name in self._blamed
        # R-hat is NaN for a scalar that failed to move, and for one that the model fixes.
        rhat = (math.inf if blamed else 0) if math.isnan(row.rhat) else max(round(row.rhat, 2), 1)
        sizes = [size for size in (row.ess_bulk, row.ess_tail) if not math.isnan(size)]
        return blamed, rhat, -min(sizes, default=math.inf)

    def _shown(self) -> list[tuple[str, Row]]:
        scalars = list(self._scalars())
        if len(scalars) <= _LONGEST_WHOLE:
            return scalars
        shown, rows = dict(heapq.nlargest(_WORST_ROWS, scalars, self._badness)), dict(scalars)
        # The small entries of a large model are usually the ones that it was fitted for.
        for name, row in sorted(self._rows.items(), key=lambda entry: np.size(entry[1].mean)):
            if len(shown) + np.size(row.mean) <= _SHORTENED:
                shown |= {label: rows[label] for label in scalar_names(name, np.shape(row.mean))}
        return list(shown.items())

    def _cells(self) -> tuple[list[list[str]], int]:
        """The printed rows, headings first, and how many more there are."""
        scalars = self._shown()
        cells = [["", *Row._fields]]
        for name, row in scalars:
            sizes = [f"{size:,.0f}" for size in (row.ess_bulk, row.ess_tail)]
            located = [_located(value, row.sd) for value in (row.q5, row.median, row.q95)]
            errors = [f"{row.sd:#.4g}".rstrip("."), f"{row.mcse:.2g}"]
            cells.append(
                [
                    html.printable(name),
                    _located(row.mean, row.sd),
                    *errors,
                    *located,
                    *sizes,
                    f"{row.rhat:.3f}",
                ]
            )
        # Without draws there may be no quantiles and no tail ESS at all.
        unknown = [
            place
            for place, column in enumerate(cells[0])
            if column in ("q5", "median", "q95", "ess_tail")
            and all(line[place] == "nan" for line in cells[1:])
        ]
        cells = [[x for place, x in enumerate(line) if place not in unknown] for line in cells]
        return cells, sum(np.size(row.mean) for row in self._rows.values()) - len(scalars)

    def _remarks(self, hidden: int) -> list[str]:
        remarks = [
            f"… and {hidden:,} more rows. The {_WORST_ROWS} worst are first. For the rest, index "
            "the summary by name, or call its to_pandas()."
        ] * bool(hidden)
        if self.acceptance:
            rates = (f"{name} {rate:.3f}".strip() for name, rate in self.acceptance.items())
            remarks.append(f"Acceptance: {', '.join(rates)}")
        return remarks + self._notes

    def _verdict(self) -> list[str]:
        return [html.DISTRUST, *self.warnings] if self.warnings else ["No problem was detected."]

    def __repr__(self) -> str:
        (cells, hidden), (headline, *reasons) = self._cells(), self._verdict()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        table = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, values, widths[1:])])
            for name, *values in cells
        ]
        remarks = [
            textwrap.fill(html.printable(text), 100, subsequent_indent="  ", break_on_hyphens=False)
            for text in [*self._remarks(hidden), headline, *(f"- {text}" for text in reasons)]
        ]
        return "\n".join([self._heading, *table, *remarks])

    def _repr_html_(self) -> str:
        cells, hidden = self._cells()
        remarks = self._remarks(hidden)
        return html.page(self._heading, cells, self._verdict(), self.trustworthy, remarks)


def amended(summary: Summary, warnings: Sequence[str], notes: Sequence[str]) -> Summary:
    """With these ahead of its own warnings and notes."""
    verdict = [*warnings, *summary.warnings], [*notes, *summary._notes], summary.faults
    return Summary(summary._rows, summary._heading, summary.acceptance, *verdict, summary._blamed)


def listed(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def _located(value: float, spread: float) -> str:
    """Enough digits to resolve a thousandth of the spread."""
    if not (np.isfinite(value) and 0 < spread < np.inf):
        return f"{value:.5g}"
    decimals = 3 - int(np.floor(np.log10(spread)))
    if 0 <= decimals <= 8:
        return f"{value:.{decimals}f}"
    return f"{value:.{int(np.clip(4 + np.log10(max(abs(value) / spread, 1)), 4, 12))}g}"
