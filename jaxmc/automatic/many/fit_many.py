"""`fit_many`: rounds for all data sets side by side, and then `fit` for the hard ones."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxmc import random
from jaxmc.automatic.fit import fit
from jaxmc.automatic.many.batch import Batch
from jaxmc.automatic.model import (
    Model,
    Target,
    as_model,
    floats_in,
    host_functions_of,
    noncentred,
    summed_out,
)
from jaxmc.automatic.monitor import meets
from jaxmc.automatic.strategy import LARGE
from jaxmc.backend import precision
from jaxmc.backend.calls import one_call
from jaxmc.backend.compiling import called_once
from jaxmc.backend.function import arrays_of
from jaxmc.backend.layout import Layout
from jaxmc.backend.machine import default_devices, on_its_devices
from jaxmc.backend.pytree import PyTree, is_float, named_leaves, rows, under_trace
from jaxmc.core.checks import SamplingWarning, describe, one_positive
from jaxmc.core.function import as_function, evaluated
from jaxmc.core.types import Key, LogDensity, Position
from jaxmc.datasets.results import Results
from jaxmc.datasets.store import Store, failed
from jaxmc.kernels.differentiable import is_differentiable
from jaxmc.kernels.space import Constraints
from jaxmc.loading.many import ManyCheckpoint
from jaxmc.random.bits import check_key
from jaxmc.results.model import Labels
from jaxmc.results.result import Result
from jaxmc.sampling.checkpoint import identity
from jaxmc.sampling.initialise import PerChain
from jaxmc.sampling.pacing import bar
from jaxmc.sampling.sample import warn
from jaxmc.storage.trees import as_numpy

MakeModel = Callable[[PyTree], LogDensity | Target]


def _as_data(data: PyTree) -> PyTree:
    data = jax.tree.map(np.asarray, data)
    leaves = named_leaves(data, "data")
    for name, leaf in leaves.items():
        if leaf.dtype.kind not in "biuf":
            raise TypeError(
                f"data must hold arrays of numbers, but {name} has the type {leaf.dtype}. Pad data "
                "sets of unequal length, and add a mask."
            )
    lengths = {name: x.shape[:1] for name, x in leaves.items()}
    if isinstance(data, list) or len(set(lengths.values())) != 1 or min(lengths.values()) < (1,):
        raise ValueError(
            "data must be an array, or a dict or tuple of arrays, with one leading axis for the "
            f"data sets, but it is {describe(data)}. Stack a list of data sets with np.stack, and "
            "let make_model close over what they share."
        )
    return data


def _first_finite(data: PyTree) -> int:
    leaves = list(filter(is_float, jax.tree.leaves(data)))
    numbers = range(len(jax.tree.leaves(data)[0]))
    return next((i for i in numbers if all(np.isfinite(x[i]).all() for x in leaves)), 0)


def _prepared(init: PyTree, constraints: Constraints, made: LogDensity | Target) -> Model:
    """As for the first attempt of `fit`."""
    summed, rest = summed_out(made.widened() if hasattr(made, "widened") else made, init)
    model = as_model(summed, rest, constraints).keeping(None)
    return (init is None and noncentred(model)) or model


def _passes(result: Result, target: float) -> bool:
    summary = result.summary()
    return summary.trustworthy and all(meets(row, target).all() for row in summary.values())


class _Fits:
    """One call, which fills its `store`."""

    def __init__(
        self,
        key: Key,
        make_model: MakeModel,
        data: PyTree,
        init: Position,
        constraints: Constraints,
        target: float,
        devices: Sequence[jax.Device] | None,
    ) -> None:
        self._key, self._make_model, self._data = key, make_model, data
        self._init, self._constraints, self._target, self._devices = (
            init,
            constraints,
            target,
            devices,
        )
        self._prepare = functools.partial(_prepared, init, constraints)
        self._example = self.model_of(_first_finite(data))
        self._batch: Batch | None = None
        self._notes: list[str] = []
        self.store = Store(len(jax.tree.leaves(data)[0]))

    def model_of(self, number: int) -> LogDensity | Target:
        made = self._make_model(rows(self._data, number))
        if not callable(made) and not hasattr(made, "logdensity"):
            raise TypeError(
                "make_model must return a log density, or a model from jaxmc.interop, but it "
                f"returned a {type(made).__name__}."
            )
        return made

    @one_call()
    def identity(self) -> tuple[dict[str, Any], np.ndarray]:
        """What a checkpoint must agree with, and the example's log density."""
        with precision.most_precisely(lambda: self._prepare(self._example)) as (model, _):
            arguments = {"the function": "fit_many", "target_ess": self._target}
            arguments |= {"the key": as_numpy(self._key).ravel().tolist()}
            arguments |= {"the number of data sets": len(self.store.is_stacked)}
            arrays = dict(arrays_of(as_function("make_model", self._make_model)))
            value = called_once(evaluated)(model.logdensity, precision.widened(model.example))
            return identity.of_run(
                arguments, arrays | named_leaves(self._data, "data")
            ), np.asarray(value)

    def _batched(self) -> Batch | str:
        """Or why there is none: the model needs each data set's values, as NumPy code does."""
        model = self._prepare(self._example)
        if host_functions_of(model) or not is_differentiable(model.logdensity, model.example):
            return "JAX cannot differentiate the density"
        if not all(map(is_float, jax.tree.leaves(model.example))) or floats_in(model) > LARGE:
            return f"the model has integers, or over {LARGE} parameters"
        devices = self._devices or default_devices()
        devices = [x for x in devices if x.process_index == jax.process_index()]
        arguments = self._key, self._make_model, self._prepare, self._example, self._data
        try:
            return Batch(*arguments, self._target, devices, self.store)
        except Exception as error:  # if the fault is the model's, `fit` raises it again
            return f"JAX cannot trace make_model: {str(error).strip().partition(chr(10))[0]}"

    @one_call()
    def side_by_side(self, report: Callable[[], None]) -> None:
        with precision.most_precisely(lambda: self._prepare(self._example)):
            if isinstance(batch := self._batched(), str):
                self._notes = [f"The data sets were fitted one by one, since {batch}."]
                return
            self._batch = batch
            for numbers in batch.finished(self.store.missing()):
                self.store.is_stacked[numbers] = True
                report()

    def _key_of(self, number: int) -> Key:
        return called_once(random.fold_in)(self._key, np.uint32(number))

    def _with_model(self, number: int) -> Result:
        made, key = self.model_of(number), self._key_of(number)
        if self._batch and self._batch.has_sampled(number):
            return self._batch.result(number, made, key)
        result = self.store.without_kernel(number)
        return result if callable(made) else result.with_model(made, key)

    def results(self) -> Results:
        made = self._example
        labels = Labels() if callable(made) else Labels(made.dims, made.coords)
        return Results(self.store, labels, self._with_model, self._notes)

    def _alone(self, number: int) -> Result:
        is_doubtful = self._batch and number in self._batch.doubtful
        if is_doubtful and _passes(result := self._with_model(number), self._target):
            return result
        made, key = self.model_of(number), self._key_of(number)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SamplingWarning)
            options: dict[str, Any] = {"progress": False, "devices": self._devices}
            result = fit(key, made, self._init, self._constraints, self._target, **options)
        if result.stopped_by == "interrupt":
            raise KeyboardInterrupt
        return result

    def one_by_one(self, report: Callable[[], None]) -> None:
        """A data set that is refused spoils no other. If all are, the fault is the model's."""
        refusals = []
        for number in self.store.missing().tolist():
            try:
                result = self._alone(number)
            except (ValueError, ArithmeticError) as refusal:
                refusals.append(refusal)
                result = failed(f"Data set {number} could not be fitted. {refusal}")
            self.store.singles[number] = result
            if len(refusals) == len(self.store.is_stacked):
                raise refusals[0]
            report()


@on_its_devices
def fit_many(
    key: Key,
    make_model: MakeModel,
    data: PyTree,
    init: Position = None,
    constraints: Constraints = None,
    target_ess: float = 1000,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    devices: Iterable[jax.Device] | None = None,
) -> Results:
    """Fit one model to each of many data sets, in one program, with a verdict for each.

    Data sets go side by side, in groups of bounded memory. Each is tuned on its own, and leaves
    when it has `target_ess` and passes the checks. The others go on, with more warmup and longer
    trajectories, and after three such rounds get `jaxmc.fit`. One that is refused, as for a NaN,
    is flagged and spoils no other. Ctrl-C returns those that are done.

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        make_model: from one data set to what `jaxmc.fit` takes: a log density, or a model from
            `jaxmc.interop`. The data sets are fitted one by one if JAX cannot trace it, or if the
            model has no gradient, has integers, or has over 128 parameters.
        data: an array, or a dict or other pytree of them, with a leading axis of data sets. Pad
            data sets of unequal length with finite numbers, and add a mask.
        init: as for `jaxmc.fit`, and the same for every data set.
        constraints: as for `jaxmc.fit`.
        target_ess: the bulk effective sample size that every scalar of every data set must reach.
        checkpoint: a directory to save to, every minute. The same call resumes.
        progress: whether to show a bar; by default on a terminal or in a notebook.
        devices: the devices to spread the data sets over; by default all.

    Returns:
        `Results`, with a `Result` for each data set and the array `trustworthy`.

    >>> import jax, jax.numpy as jnp, jaxmc, numpy as np
    >>> y = np.arange(3.0)[:, None] + np.linspace(-1, 1, 400)  # three data sets
    >>> def make_model(y):
    ...     return lambda mean: -0.5 * jnp.sum((y - mean) ** 2)
    >>> results = jaxmc.fit_many(jax.random.key(0), make_model, y, 0.0)
    >>> abs(results.summary()["x"].mean.round(1)), results.trustworthy
    (array([0., 1., 2.]), array([ True,  True,  True]))
    """
    check_key(key)
    target = one_positive("target_ess", target_ess)
    as_function("make_model", make_model)
    if under_trace(key, data):
        raise TypeError("fit_many cannot be traced. Inside jax.jit, call warmup and run.")
    if isinstance(init, PerChain):
        raise TypeError("fit_many chooses its chains, so init must be a position or a function.")
    Layout.over_devices(1, devices)
    chosen = None if devices is None else list(devices)
    fits = _Fits(key, make_model, _as_data(data), init, constraints, target, chosen)
    folder, count = (
        None if checkpoint is None else ManyCheckpoint(checkpoint),
        len(fits.store.is_stacked),
    )
    with folder or contextlib.nullcontext(), bar("data sets", progress, total=count) as show:
        store = fits.store = folder.resume(*fits.identity()) if folder else fits.store

        def report(must_save: bool = False) -> None:
            show(np.count_nonzero(store.is_stacked) + len(store.singles))
            if folder and (must_save or folder.is_due()):
                folder.save(store)

        try:
            if len(store.missing()):
                fits.side_by_side(report)
                fits.one_by_one(report)
        except KeyboardInterrupt:
            if folder or len(store.missing()) == count:
                raise
        finally:
            report(must_save=True)
    results = fits.results()
    warn(results.warnings, -1)
    return results
