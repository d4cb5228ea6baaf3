"""The table of a run's estimates with its verdict, as text, HTML or pandas."""

import html
import itertools
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmc.backend.pytree import scalar_names
from jaxmc.core.extras import require

_MOST_PRINTED_ROWS = 60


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

    Attributes:
        warnings: each reason to distrust the run, with what to try.
        acceptance: the acceptance rate over all chains, by part.
    """

    warnings: list[str]
    acceptance: dict[str, float]

    def __init__(
        self,
        rows: dict[str, Row],
        heading: str,
        acceptance: dict[str, float],
        warnings: list[str],
        notes: list[str],
        faults: frozenset[str] = frozenset(),
    ) -> None:
        self._faults = faults  # the kinds of fault that the draws show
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

    def _cells(self) -> tuple[list[list[str]], int]:
        """The printed rows, headings first, and how many more there are."""
        scalars = list(itertools.islice(self._scalars(), _MOST_PRINTED_ROWS))
        cells = [["", *Row._fields]]
        for name, row in scalars:
            sizes = [f"{size:,.0f}" for size in (row.ess_bulk, row.ess_tail)]
            located = [_located(value, row.sd) for value in (row.q5, row.median, row.q95)]
            errors = [f"{row.sd:#.4g}".rstrip("."), f"{row.mcse:.2g}"]
            cells.append(
                [
                    _printable(name),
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
        remarks = [f"… and {hidden:,} more rows; index the summary by name."] if hidden else []
        if self.acceptance:
            rates = (f"{name} {rate:.3f}".strip() for name, rate in self.acceptance.items())
            remarks.append(f"Acceptance: {', '.join(rates)}")
        remarks += self._notes
        if not self.warnings:
            return [*remarks, "No problem was detected."]
        return [
            *remarks,
            "WARNING: do not trust this run.",
            *(f"- {text}" for text in self.warnings),
        ]

    def __repr__(self) -> str:
        cells, hidden = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        table = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, values, widths[1:])])
            for name, *values in cells
        ]
        remarks = [
            textwrap.fill(_printable(text), 100, subsequent_indent="  ", break_on_hyphens=False)
            for text in self._remarks(hidden)
        ]
        return "\n".join([self._heading, *table, *remarks])

    def _repr_html_(self) -> str:
        cells, hidden = self._cells()

        def tagged(tag: str, texts: list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        body = "".join(f"<tr>{tagged('th', x[:1])}{tagged('td', x[1:])}</tr>" for x in cells[1:])
        # The classes keep MathJax from reading a name with dollar signs as a formula.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<table>{tagged('caption', [self._heading])}"
            f"<thead><tr>{tagged('th', cells[0])}</tr></thead><tbody>{body}</tbody></table>"
            f"{tagged('p', self._remarks(hidden))}</div>"
        )


def listed(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def _printable(text: str) -> str:
    """Control characters, which a terminal would obey, written as escapes."""
    return "".join(x if x.isprintable() else ascii(x)[1:-1] for x in text)


def _located(value: float, spread: float) -> str:
    """Enough digits to resolve a thousandth of the spread."""
    if not (np.isfinite(value) and 0 < spread < np.inf):
        return f"{value:.5g}"
    decimals = 3 - int(np.floor(np.log10(spread)))
    if 0 <= decimals <= 8:
        return f"{value:.{decimals}f}"
    return f"{value:.{int(np.clip(4 + np.log10(max(abs(value) / spread, 1)), 4, 12))}g}"
