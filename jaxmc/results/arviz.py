"""A result as ArviZ's `InferenceData` (0.x) or as the `xarray.DataTree` that replaced it (1.x)."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.backend.pytree import PyTree, named_leaves
from jaxmc.core import traits
from jaxmc.core.extras import require
from jaxmc.core.kernel import Events, Kernel
from jaxmc.results.model import Labels
from jaxmc.results.statistics import prefix_of

# One of ArviZ's groups, by name: plain arrays, and then with the names of their axes.
Arrays = dict[str, np.ndarray]
Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]

_OF_DRAWS = ("chain", "draw")
_WITHOUT_DRAWS = ("observed_data", "constant_data")


def _safe(name: str) -> str:
    """A tree of datasets, and a netCDF file, would read a slash as a path."""
    return name.replace("/", "%2F")


def _check_known(argument: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(
                f"{argument} names {name!r}, which is not among {', '.join(map(repr, known))}."
            )


def arrays(tree: PyTree, root: str = "x") -> Arrays:
    """The leaves by name, in types that xarray can save."""
    named = {name: np.asarray(leaf) for name, leaf in named_leaves(tree, root).items()}
    return {name: x.astype(np.float32) if x.dtype.kind == "V" else x for name, x in named.items()}


def posterior(draws: PyTree, presence: PyTree) -> Arrays:
    """The draws, with NaN where `presence` says that an entry is padding."""
    entries = arrays(draws)
    for name, mask in named_leaves(presence).items():
        if not np.all(mask):
            shape = entries[name].shape[:2] + (1,) * (entries[name].ndim - 2)
            entries[name] = np.where(np.reshape(mask, shape), entries[name], np.nan)
    return entries


def totals(kernel: Kernel, events: Events, rates: PyTree) -> Variables:
    """Each chain's acceptance rate and counts, as `part.total_accepted` in a combinator."""
    rates = rates if isinstance(rates, dict) else {"": rates}
    variables: Variables = {}
    for path, _, counts in traits.walk(kernel, events):
        prefix = prefix_of(path)
        if path in rates:
            variables[f"{prefix}mean_acceptance_rate"] = ("chain",), np.asarray(rates[path])
        for kind, total in counts.items():
            if getattr(total, "ndim", None) == 1:
                variables[f"{prefix}total_{kind}"] = ("chain",), np.asarray(total)
    return variables


def _with_axes(
    group: str, entries: Arrays, dims: Mapping[str, Sequence[str]], model: Labels
) -> Variables:
    leading, known = () if group in _WITHOUT_DRAWS else _OF_DRAWS, model.dims
    variables: Variables = {}
    for name, array in entries.items():
        shape = array.shape[len(leading) :]
        axes = [f"{_safe(name)}_dim_{axis}" for axis in range(len(shape))]
        for axis, label in enumerate(known.get(name, ())[: len(shape)]):
            if label is None or _safe(label) in (*_OF_DRAWS, *axes):
                continue
            # PyMC does not check that a deterministic variable has the lengths of its dims.
            if label not in model.coords or len(_labels(model.coords[label])) == shape[axis]:
                axes[axis] = _safe(label)
        given = dims.get(name, axes)
        given = [given] if isinstance(given, str) else list(given)
        given = given[: len(shape)] if group.startswith("log_") else given
        if len(given) != len(shape):
            raise ValueError(
                f"dims gives {name!r} the axes {given}, but one draw of it has shape {shape}."
            )
        variables[name] = (*leading, *given), array
    return variables


def _labels(given: Any) -> np.ndarray:
    """One for each element, even if they are tuples, as those of a pandas `MultiIndex` are."""
    labels = list(given) if np.iterable(given) else []
    if any(isinstance(label, tuple) for label in labels):
        return np.fromiter(labels, object, len(labels))
    return np.asarray(given)


def _dataset(variables: Variables, coords: Mapping[str, ArrayLike]) -> Any:
    labels = {}
    for name, (axes, array) in variables.items():
        for axis, length in zip(axes, array.shape, strict=True):
            labels[axis] = _labels(coords.get(axis, np.arange(length)))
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
    posterior: Arrays,
    others: Mapping[str, PyTree],
    totals: Variables,
    model: Labels,
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, ArrayLike],
    stats: Sequence[str],
) -> Any:
    """`dims` and `coords` come before the model's. `stats` move out of the posterior."""
    arviz = require("arviz", "arviz")
    stats = [stats] if isinstance(stats, str) else list(stats)
    # A bare array of log likelihoods is that of the one observed variable.
    observed = list(others.get("observed_data") or ())
    root = observed[0] if len(observed) == 1 else "y"
    groups = {"posterior": posterior} | {name: arrays(x, root) for name, x in others.items()}
    _check_known("dims", dims, dict.fromkeys(name for each in groups.values() for name in each))
    _check_known("stats", stats, groups["posterior"])
    named = {group: _with_axes(group, each, dims, model) for group, each in groups.items()}
    used = (x for each in named.values() for axes, _ in each.values() for x in axes)
    _check_known("coords", coords, dict.fromkeys(used))
    named["sample_stats"] |= totals | {name: named["posterior"].pop(name) for name in stats}
    labels = {_safe(axis): x for axis, x in model.coords.items()} | dict(coords)
    datasets = {
        # The prior has one chain of its own, whatever the posterior's are called.
        group: _dataset(each, labels | {"chain": [0]} if group.startswith("prior") else labels)
        for group, each in named.items()
        if each or group == "posterior"
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return require("xarray", "arviz").DataTree.from_dict(datasets)
