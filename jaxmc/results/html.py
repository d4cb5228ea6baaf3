"""A table under its verdict, as HTML for notebooks. All text is escaped here."""

import html
from collections.abc import Mapping, Sequence

import numpy as np

DISTRUST = "WARNING: do not trust this run."

_MOST_ENTRIES = 30

# Translucent, so that the theme's own text colour is legible on them, light or dark.
_COLOURS = {True: "46,160,67", False: "220,50,47", None: "128,128,128"}


def printable(text: str) -> str:
    """Control characters, which a terminal would obey, written as escapes."""
    return "".join(x if x.isprintable() else ascii(x)[1:-1] for x in text)


def _tagged(tag: str, *texts: str) -> str:
    return "".join(f"<{tag}>{html.escape(printable(text))}</{tag}>" for text in texts)


def page(
    heading: str,
    cells: Sequence[Sequence[str]],
    verdict: Sequence[str],
    trustworthy: bool | None,
    remarks: Sequence[str] = (),
) -> str:
    """`cells` start with the columns' names, and `verdict` with a headline for its reasons.

    `trustworthy` is None if the draws were not examined.
    """
    colour = _COLOURS[trustworthy]
    style = f"padding:.4em .8em;border-left:.4em solid rgb({colour});background:rgba({colour},.15)"
    reasons = f"<ul>{_tagged('li', *verdict[1:])}</ul>" if verdict[1:] else ""
    body = "".join(f"<tr>{_tagged('th', x[0])}{_tagged('td', *x[1:])}</tr>" for x in cells[1:])
    # The classes keep MathJax from reading a name with dollar signs as a formula.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f'<div style="{style}">{_tagged("strong", verdict[0])}{reasons}</div>'
        f"<table>{_tagged('caption', heading)}"
        f"<thead><tr>{_tagged('th', *cells[0])}</tr></thead><tbody>{body}</tbody></table>"
        f"{_tagged('p', *remarks)}</div>"
    )


def unexamined(
    heading: str, draws: Mapping[str, np.ndarray], reason: str, warnings: Sequence[str] = ()
) -> str:
    """For a result without a summary: the `reason`, any `warnings`, and its entries' shapes."""
    rows = [[name, str(tuple(x.shape)), str(x.dtype)] for name, x in draws.items()]
    more = [f"… and {len(rows) - _MOST_ENTRIES:,} more entries."] * (len(rows) > _MOST_ENTRIES)
    cells = [["", "shape", "type"] if rows else [], *rows[:_MOST_ENTRIES]]
    if warnings:
        return page(heading, cells, [DISTRUST, *warnings], False, [*more, reason])
    return page(heading, cells, ["The draws were not checked.", reason], None, more)
