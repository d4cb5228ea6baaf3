"""What the figures share: picking scalars by name, and finding axes for them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmc.backend.pytree import named_leaves, scalar_names
from jaxmc.core.checks import describe
from jaxmc.core.extras import require
from jaxmc.results.result import Result
from jaxmc.results.summary.table import listed

# Users' names are text, never formulas.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

BAND, EXACT = "C0", "black"

_DEFAULT_PANELS = 6
_MOST_PANELS = 64


def choose(
    shapes: Mapping[str, tuple[int, ...]], names: Any, default: int = _DEFAULT_PANELS
) -> dict[str, tuple[str, tuple[int, ...]]]:
    """For each scalar that `names` asks for, its entry and its index there."""
    by_entry = {
        entry: {
            label: (entry, index)
            for label, index in zip(scalar_names(entry, shape), np.ndindex(shape), strict=True)
        }
        for entry, shape in shapes.items()
    }
    every = {label: place for places in by_entry.values() for label, place in places.items()}
    chosen = dict(list(every.items())[:default]) if names is None else {}
    for name in [] if names is None else [names] if isinstance(names, str) else names:
        if name not in by_entry and name not in every:
            raise ValueError(f"There is no entry {name!r} to plot. There is {listed(shapes, 12)}.")
        chosen.update(by_entry[name] if name in by_entry else {name: every[name]})
    if not 0 < len(chosen) <= _MOST_PANELS:
        raise ValueError(
            f"names must pick from 1 to {_MOST_PANELS} scalars, but it picks {len(chosen):,}. "
            'Name single ones, as in ["x[0]", "x[1]"].'
        )
    return chosen


def scalars(source: Any, names: Any, default: int = _DEFAULT_PANELS) -> dict[str, np.ndarray]:
    """The chosen scalars' draws `(chains, draws)`, from a result or a pytree of draws."""
    draws = source.draws if isinstance(source, Result) else source
    entries = named_leaves(draws)
    for name, leaf in entries.items():
        if getattr(leaf, "ndim", 0) < 2 or 0 in leaf.shape[:2]:
            raise ValueError(
                f"A plot takes a result or arrays (chains, draws, ...) with at least one draw, but "
                f"{name} is {describe(leaf)}."
            )
    chosen = choose({name: leaf.shape[2:] for name, leaf in entries.items()}, names, default)
    # Slicing on the host compiles nothing; draws on disk are sliced before they are read.
    hosted: dict[str, Any] = {
        name: np.asarray(x) if hasattr(x, "devices") else x for name, x in entries.items()
    }
    return {label: hosted[entry][:, :, *index] for label, (entry, index) in chosen.items()}


def panels(ax: Any, count: int, columns: int, size: tuple[float, float]) -> np.ndarray:
    """`count` axes in a flat array: those given, or new ones of `size` inches each."""
    if ax is not None:
        given = np.ravel(np.asarray(ax, object))
        if len(given) != count:
            raise ValueError(
                f"This plot has {count} panel{'s' * (count > 1)}, but ax holds {len(given)}. "
                "Pass as many axes, or pick scalars with names=."
            )
        return given
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    inches = max(size[0] * columns, 5.0), max(size[1] * rows, 3.2)
    pyplot = require("matplotlib.pyplot", "plot")
    _, axes = pyplot.subplots(rows, columns, figsize=inches, layout="constrained", squeeze=False)
    for unused in axes.flat[count:]:
        unused.remove()
    return axes.ravel()[:count]


def returned(axes: np.ndarray) -> Any:
    return axes[0] if len(axes) == 1 else axes


def whole_ticks(axis: Any) -> None:
    axis.set_major_locator(require("matplotlib.ticker", "plot").MaxNLocator("auto", integer=True))


def named_legend(panel: Any, lines: list[Any], names: list[str]) -> None:
    # Given as a label, a name with a leading underscore would be left out.
    legend = panel.legend(lines, ["?"] * len(lines), fontsize="small", loc="upper right")
    for text, name in zip(legend.get_texts(), names, strict=False):
        text.set(text=name, **PLAIN)
