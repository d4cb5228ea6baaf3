"""The table of a run's estimates, with its verdict."""

import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmc.core.pytree import PyTree, named_leaves, scalar_names
from jaxmc.diagnostics.conditional import describe_where, influence
from jaxmc.diagnostics.convergence import rhat as rhat_of
from jaxmc.diagnostics.table import describe
from jaxmc.sampling import convergence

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
    """Prints as a table. `summary["beta"]` is an entry's `Row`, and `summary["beta[0]"]` a scalar's.

    Attributes:
        warnings: each reason to distrust the run, with what to try.
        acceptance: the acceptance rate over all chains, by part.
    """

    def __init__(
        self,
        rows: dict[str, Row],
        heading: str,
        acceptance: dict[str, float],
        warnings: list[str],
        notes: list[str],
    ) -> None:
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

    def _cells(self) -> tuple[list[list[str]], int]:
        """The printed rows, headings first, and how many more there are."""
        scalars = list(self._scalars())
        cells = [["", *Row._fields]]
        for name, row in scalars[:_MOST_PRINTED_ROWS]:
            sizes = [f"{size:,.0f}" for size in (row.ess_bulk, row.ess_tail)]
            located = [_located(value, row.sd) for value in (row.q5, row.median, row.q95)]
            errors = [f"{row.sd:.4g}", f"{row.mcse:.2g}"]
            cells.append(
                [name, _located(row.mean, row.sd), *errors, *located, *sizes, f"{row.rhat:.3f}"]
            )
        return cells, max(0, len(scalars) - _MOST_PRINTED_ROWS)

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
            textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False)
            for text in self._remarks(hidden)
        ]
        return "\n".join([self._heading, *table, *remarks])


def _located(value: float, spread: float) -> str:
    """Enough digits to resolve a thousandth of the spread."""
    if not (np.isfinite(value) and 0 < spread < np.inf):
        return f"{value:.5g}"
    decimals = 3 - int(np.floor(np.log10(spread)))
    if 0 <= decimals <= 8:
        return f"{value:.{decimals}f}"
    return f"{value:.{int(np.clip(4 + np.log10(max(abs(value) / spread, 1)), 4, 12))}g}"


def _faults(draws: np.ndarray, earlier: np.ndarray | None, row: Row, tests: int) -> list[str]:
    """The kinds of fault in one scalar's draws `(chains, draws)`."""
    chains, count = draws.shape
    if not np.isfinite(row.mean):
        return ["non-finite"]
    if count > 1 and np.isnan(row.ess_bulk) and np.all(draws == draws[:, :1]):
        return ["constant"]
    found = []
    if draws.dtype.kind == "f" and 0 < row.sd < 8 * np.spacing(draws.dtype.type(abs(row.mean))):
        found.append("coarse")
    if row.ess_bulk < convergence.FEWEST_EFFECTIVE_DRAWS:
        found.append("few")
    if chains >= convergence.MANY_CHAINS:
        segments = convergence.segments_of(draws, earlier, (row.q5, row.median, row.q95))
        drifts, unmixed = convergence.ensemble_faults(segments, row.rhat, tests)
        found += ["drifts"] * drifts
    elif chains == 1 and count >= 8:
        unmixed = not rhat_of(draws[:, count % 2 :].reshape(2, -1)) <= convergence.RHAT_LIMIT
    else:
        unmixed = not row.rhat <= convergence.RHAT_LIMIT
    return found + ["short" if count < 4 else "unmixed"] * unmixed


def summarise(
    draws: PyTree,
    earlier: PyTree,
    presence: PyTree,
    acceptance: dict[str, float],
    concerns: list[str],
) -> Summary:
    """Summarise `draws`; `earlier` may hold one draw of each chain from long before them.

    `presence` may hold, for the entries that can be padding, a mask of the draws that have them.
    """
    masks = named_leaves(presence)
    leaves = {name: np.asarray(leaf) for name, leaf in named_leaves(draws).items()}
    chains, count = next(iter(leaves.values())).shape[:2] if leaves else (0, 0)
    if not count:
        raise ValueError("There is nothing to summarise: the run kept no draws.")
    before = {name: np.asarray(leaf) for name, leaf in named_leaves(earlier).items()}
    tests = sum(leaf[0, 0].size for leaf in leaves.values())
    rows, names, means, variances = {}, [], [], []
    faults = defaultdict(list)
    for name, leaf in leaves.items():
        padded = name in masks and not masks[name].all()
        columns = describe_where(leaf, masks[name]) if padded else describe(leaf)
        rows[name] = Row(**{key: x if x.ndim else float(x) for key, x in columns.items()})
        if padded:
            # A model that is all but excluded has too few draws to judge, and no weight either.
            if masks[name].mean() < 0.01:
                continue
            before.pop(name, None)
            leaf = influence(leaf, masks[name])
            columns = describe(leaf)
        for label, index in zip(
            scalar_names(name, leaf.shape[2:]), np.ndindex(leaf.shape[2:]), strict=True
        ):
            scalar = np.ascontiguousarray(leaf[:, :, *index])
            row = Row(**{key: x[index] for key, x in columns.items()})
            with np.errstate(all="ignore"):
                for kind in _faults(
                    scalar, before[name][:, *index] if name in before else None, row, tests
                ):
                    faults[kind].append(label)
                centred = scalar - np.float32(row.median)
                means.append(centred.mean(axis=1))
                variances.append(centred.var(axis=1))
            names.append(label)
    warnings = [
        *concerns,
        *convergence.group_warning(np.transpose(means), np.transpose(variances), count, names),
        *convergence.in_words(faults),
    ]
    notes = []
    if not warnings and any(np.any(row.rhat > convergence.RHAT_LIMIT) for row in rows.values()):
        notes.append(
            "R-hat exceeds 1.01 only because each chain is short: together they are stationary, "
            "and each forgets where it was."
        )
    return Summary(rows, f"{chains:,} chains × {count:,} draws", acceptance, warnings, notes)
