"""The rounds of `fit_many`, in which data sets go side by side until each is done or hard."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.automatic.many.chains import Effort
from jaxmc.automatic.many.groups import Groups
from jaxmc.automatic.many.round import Learned, Sampled, one_round
from jaxmc.automatic.model import Model, Target, floats_in
from jaxmc.automatic.monitor import SHARE_OF_DIVERGENCES, meets
from jaxmc.automatic.probes import findings_at
from jaxmc.automatic.strategy import Choice
from jaxmc.backend import precision
from jaxmc.backend.batching import map_chains
from jaxmc.backend.calls import one_call
from jaxmc.backend.compiling import shapes_from
from jaxmc.backend.pytree import PyTree, named_leaves, one_chain, rows
from jaxmc.core import tally
from jaxmc.core.starts import unwatched
from jaxmc.core.types import Key, LogDensity
from jaxmc.datasets.store import CHAINS, Stacked, Store
from jaxmc.kernels.gradient.hmc import hmc
from jaxmc.probes import draws as probes
from jaxmc.results import assembly, statistics
from jaxmc.results.result import Result
from jaxmc.results.run import Chains
from jaxmc.results.summary import from_draws
from jaxmc.results.summary.convergence import FEWEST_EFFECTIVE_DRAWS
from jaxmc.results.summary.table import Row
from jaxmc.sampling.initialise import states_at
from jaxmc.sampling.progress import zeros
from jaxmc.sampling.tuning import state_and_values

# For each round: the steps of warmup, those between draws, and the longest mean trajectory over the
# fourth root of the dimension. The first is for the many that are easy: it suits a normal law.
_ROUNDS = (40, 2, 1.3), (100, 3, 8), (400, 8, 24)

# A tail has about half as many effective draws as there are draws, and the bulk more.
_DRAWS_FOR_BULK, _DRAWS_FOR_TAILS = 2, 2.5

Prepare = Callable[[PyTree], Model]


def _total(events: PyTree, name: str) -> np.ndarray:
    """For each data set, over its chains and the kernel's parts."""
    parts = events.get("parts", {}).values()
    return np.sum(events.get(name, [[0]]), axis=1) + sum(_total(x, name) for x in parts)


def _have_moved(events: PyTree) -> np.ndarray:
    own = np.all(np.asarray(events.get("accepted", [[1]])) > 0, axis=1)
    return np.logical_and.reduce(
        np.broadcast_arrays(own, *map(_have_moved, events.get("parts", {}).values()))
    )


class _Verdicts(NamedTuple):
    """Of a group. A data set that `is_doubtful` has passed so far, and must be judged alone."""

    table: dict[str, Row]
    has_passed: np.ndarray
    is_doubtful: np.ndarray


def _judged(sampled: Sampled, target: float, steps: int) -> _Verdicts:
    """By the summary's own tests, for all data sets at once."""
    count, leaves, table = len(sampled.is_valid), named_leaves(sampled.draws), {}
    tests, events = sum(x[0, 0, 0].size for x in leaves.values()), sampled.events
    has_passed = sampled.is_valid & ~sampled.is_hard
    has_passed &= _total(events, "diverged") <= SHARE_OF_DIVERGENCES * CHAINS * steps
    is_doubtful = sampled.is_doubtful | (_total(events, "invalid") > 0) | ~_have_moved(events)
    with np.errstate(all="ignore"):
        for name, leaf in leaves.items():
            row, findings = from_draws.examine(np.moveaxis(leaf, 0, 2), None, None, tests, True)
            faults = np.reshape([set(x.faults) for x in findings], (count, -1))
            is_constant = faults == {"constant"}
            is_sound = (faults == set()) & meets(row, target).reshape(count, -1)
            has_passed &= np.all(is_sound | is_constant, axis=1)
            table[name], is_doubtful = row, is_doubtful | is_constant.any(axis=1)
    return _Verdicts(table, np.asarray(has_passed), np.asarray(is_doubtful))


class Batch:
    """`prepare(made)` is the model to sample, where `made` is what `make_model` returned for one
    data set. It is traced once for all of them, and `example` is made from one."""

    def __init__(
        self,
        key: Key,
        make_model: Callable[[PyTree], LogDensity | Target],
        prepare: Prepare,
        example: LogDensity | Target,
        data: PyTree,
        target: float,
        devices: Sequence[jax.Device],
        store: Store,
    ) -> None:
        self._key, self._prepare, self._data, self._target = key, prepare, data, target
        self._is_wide, self.model = precision.is_widening(), prepare(example)
        self._draws_back = bool(self.model.target and self.model.target.summed_sites)
        choice = self._choice = Choice(hmc, 0, "dense")
        self._kernel, self._words = choice.kernel(self.model)
        self._state, values = shapes_from(state_and_values, self._kernel, self.model.example)
        self._nothing = Learned(zeros(values), zeros(self._state.position, CHAINS))
        wanted = max(_DRAWS_FOR_BULK * target, _DRAWS_FOR_TAILS * FEWEST_EFFECTIVE_DRAWS)
        draws = int(wanted / CHAINS)
        if store.stacked is not None:  # a checkpoint's, which another release may have chosen
            draws = store.stacked.statistics.shape[2]

        def rounds(shared: tuple[Key, Effort, Array], numbers: Array, own: PyTree) -> Sampled:
            key, effort, is_first = shared

            def of_data_set(number: Array, data: PyTree, learned: Learned) -> Sampled:
                model, own_key = prepare(make_model(data)), random.fold_in(key, number)
                return one_round(
                    own_key, model, choice.kernel(model)[0], draws, effort, learned, is_first
                )

            return map_chains(of_data_set, numbers, *own)

        count, own = len(store.is_stacked), self._own(np.zeros(1, int), {})
        self._groups = Groups(rounds, self._shared(0), one_chain(own), count, devices)
        self._store, self._rounds, self.doubtful = store, np.full(count, -1), set[int]()
        self._ends: PyTree = None  # the tuned values, last positions and events
        store.names, store.deferred = (
            statistics.names_of(self._kernel, self._state),
            self.model.deferred,
        )

    def _effort(self, number: int) -> Effort:
        warmup, thin, leapfrogs = _ROUNDS[number]
        return Effort.of(warmup, thin, leapfrogs * floats_in(self.model) ** 0.25)

    def _shared(self, number: int) -> tuple[Key, Effort, np.bool_]:
        return (
            random.split(self._key, len(_ROUNDS))[number],
            self._effort(number),
            np.bool_(not number),
        )

    def _own(self, numbers: np.ndarray, learned: dict[int, Learned]) -> tuple[PyTree, Learned]:
        each = (learned.get(number, self._nothing) for number in numbers)
        stacked = jax.tree.map(lambda *x: np.stack(x), *each)
        return precision.widened(rows(self._data, numbers)), stacked

    def _keep(self, numbers: np.ndarray, sampled: Sampled, table: dict[str, Row]) -> None:
        self._store.write(numbers, Stacked(sampled.draws, np.asarray(sampled.statistics), table))
        ends = *sampled.learned, sampled.events
        self._ends = self._ends or zeros(one_chain(ends), len(self._rounds))
        for room, new in zip(*map(jax.tree.leaves, (self._ends, ends)), strict=True):
            room[numbers] = new

    def finished(self, numbers: np.ndarray) -> Iterator[np.ndarray]:
        """Take these data sets through the rounds, and yield those that are done as they come. The
        `doubtful` are not among them."""
        learned: dict[int, Learned] = {}
        for number in range(len(_ROUNDS)):
            thin, earlier, learned = int(self._effort(number).thin), learned, {}

            def judge(chosen: np.ndarray, sampled: Sampled, thin: int = thin) -> PyTree:
                return (
                    chosen,
                    sampled,
                    _judged(sampled, self._target, thin * sampled.statistics.shape[2]),
                )

            def own(chosen: np.ndarray, earlier: dict[int, Learned] = earlier) -> PyTree:
                with precision.in_float64(self._is_wide):
                    return self._own(chosen, earlier)

            for chosen, sampled, verdicts in self._groups.each(
                self._shared(number), numbers, own, judge
            ):
                table, has_passed, is_doubtful = verdicts
                self._keep(chosen, sampled, table)
                self._rounds[chosen] = number
                is_doubtful |= self._draws_back
                self.doubtful.update(chosen[has_passed & is_doubtful].tolist())
                for row in np.flatnonzero(~has_passed & sampled.is_valid):
                    learned[chosen[row]] = jax.tree.map(
                        lambda x, row=row: x[row].copy(), sampled.learned
                    )
                yield chosen[has_passed & ~is_doubtful]
            if not len(numbers := np.array(list(learned), int)):
                return

    def has_sampled(self, number: int) -> bool:
        return bool(self._rounds[number] >= 0)

    @one_call()
    def result(self, number: int, made: LogDensity | Target, key: Key) -> Result:
        """That of one data set, whose model was `made`. A doubtful one has its density checked."""
        (values, ends, events), (draws, columns, _) = rows(
            (self._ends, self._store.stacked), number
        )
        count, thin = columns.shape[1], int(self._effort(self._rounds[number]).thin)
        with precision.in_float64(self._is_wide):
            model = self._prepare(made)
            kernel = self._choice.kernel(model)[0].tuned(values)
            states = states_at(kernel, ends)
            run = Chains(states, (), unwatched(kernel, states)), tally.widened(events)
            kept = {"": draws, "sample_stats": columns}
            result = assembly.of_chains(kernel, model.recording, *run, kept, count * thin, count)
            note = f"fit_many chose {self._words}, in round {self._rounds[number] + 1}."
            found = [probes.Findings(notes=(note,))]
            if number in self.doubtful:
                found.append(findings_at(model, result))
            result = model.attached_to(result.replace(stopped_by="ess"), key)
            return assembly.with_findings(precision.for_user(result), probes.merged(found))
