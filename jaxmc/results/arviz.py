"""A result as ArviZ's `InferenceData` (0.x) or as the `xarray.DataTree` that replaced it (1.x)."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.backend.pytree import PyTree, named_leaves
from jaxmc.core import traits
from jaxmc.core.extras import require
from jaxmc.core.kernel import Events, Kernel

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


def _safe(name: str) -> str:
    """A tree of datasets, and a netCDF file, would read a slash as a path."""
    return name.replace("/", "%2F")


def _check_known(argument: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(
                f"{argument} names {name!r}, which is not among {', '.join(map(repr, known))}."
            )


def posterior(draws: PyTree, presence: PyTree, dims: Mapping[str, Sequence[str]]) -> Variables:
    """The draws with named axes, and NaN where `presence` says that an entry is padding."""
    entries, masks = named_leaves(draws), named_leaves(presence)
    _check_known("dims", dims, entries)
    variables: Variables = {}
    for name, leaf in entries.items():
        array, rank = np.asarray(leaf), leaf.ndim - 2
        array = array.astype(np.float32) if array.dtype.kind == "V" else array
        if name in masks and not np.all(masks[name]):
            array = np.where(np.reshape(masks[name], array.shape[:2] + (1,) * rank), array, np.nan)
        axes = dims.get(name, [f"{_safe(name)}_dim_{axis}" for axis in range(rank)])
        axes = [axes] if isinstance(axes, str) else axes
        if len(axes) != rank:
            raise ValueError(
                f"dims gives {name!r} the axes {list(axes)}, but one draw of it has shape "
                f"{array.shape[2:]}."
            )
        variables[name] = ("chain", "draw", *axes), array
    return variables


def totals(kernel: Kernel, events: Events, rates: PyTree) -> Variables:
    """Each chain's acceptance rate and counts, as `part.total_accepted` in a combinator."""
    rates = rates if isinstance(rates, dict) else {"": rates}
    variables: Variables = {}
    for path, _, counts in traits.walk(kernel, events):
        prefix = path.replace("/", ".") + "." * bool(path)
        if path in rates:
            variables[f"{prefix}mean_acceptance_rate"] = ("chain",), np.asarray(rates[path])
        for kind, total in counts.items():
            if getattr(total, "ndim", None) == 1:
                variables[f"{prefix}total_{kind}"] = ("chain",), np.asarray(total)
    return variables


def _dataset(variables: Variables, coords: Mapping[str, ArrayLike]) -> Any:
    labels = {}
    for name, (axes, array) in variables.items():
        for axis, length in zip(axes, array.shape, strict=True):
            labels[axis] = np.asarray(coords.get(axis, np.arange(length)))
            if labels[axis].shape != (length,):
                raise ValueError(
                    f"coords gives {axis!r} {labels[axis].size} labels, but that axis of {name!r} "
                    f"has length {length}."
                )
    if clashes := sorted(labels.keys() & variables.keys()):
        raise ValueError(f"ArviZ cannot hold both an entry and an axis called {clashes[0]!r}.")
    named = {_safe(name): variable for name, variable in variables.items()}
    return require("xarray", "arviz").Dataset(named, labels, {"inference_library": "jaxmc"})


def to_arviz(
    posterior: Variables, totals: Variables, coords: Mapping[str, ArrayLike], stats: Sequence[str]
) -> Any:
    arviz = require("arviz", "arviz")
    stats = [stats] if isinstance(stats, str) else list(stats)
    _check_known("stats", stats, posterior)
    _check_known("coords", coords, dict.fromkeys(x for axes, _ in posterior.values() for x in axes))
    sample_stats = {**totals, **{name: posterior.pop(name) for name in stats}}
    groups = {
        "posterior": _dataset(posterior, coords),
        "sample_stats": _dataset(sample_stats, coords),
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return require("xarray", "arviz").DataTree.from_dict(groups)
