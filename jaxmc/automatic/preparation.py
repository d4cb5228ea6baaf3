"""The kernel and the first states of each attempt of `fit`."""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from jaxmc import random
from jaxmc.adaptation.optimizer import as_optimizer
from jaxmc.automatic.chains import count_chains
from jaxmc.automatic.coordinates import first_map
from jaxmc.automatic.model import Model, noncentred, spread_out
from jaxmc.automatic.strategy import Choice, first_choice
from jaxmc.backend.compiling import called_once
from jaxmc.backend.layout import Layout
from jaxmc.backend.pytree import rows
from jaxmc.core.kernel import Kernel, Tree
from jaxmc.core.tunables import values_of
from jaxmc.core.types import KernelState, Key, Position
from jaxmc.results.result import Result
from jaxmc.sampling.deadline import Deadline
from jaxmc.sampling.initialise import PerChain, check_room_for_states, first_states
from jaxmc.sampling.loop import Settings
from jaxmc.sampling.tuning import compile_ahead

_SHORT_WARMUP = 2000
_FACTOR = jax.tree_util.DictKey("factor")


class Request(NamedTuple):
    """What the user gave `fit` that all attempts share. `chains` is None if it is to choose."""

    key: Key
    target: float
    chains: int | None
    devices: Iterable[jax.Device] | None
    keep: tuple[str, ...] | None


class Attempt(NamedTuple):
    """An attempt that is ready to run. `words` says what its kernel is."""

    model: Model
    choice: Choice
    words: str
    settings: Settings
    states: KernelState


def _settings(key: Key, model: Model, choice: Choice, kernel: Kernel, layout: Layout) -> Settings:
    """XLA starts on their program at once, which is most of the wait on a small model."""
    settings = Settings(
        key=key,
        kernel=kernel,
        layout=layout,
        recording=model.recording,
        optimizer=as_optimizer(None),
        warmup=choice.warmup,
        short_warmup=_SHORT_WARMUP,
        pauses=True,
    )
    compile_ahead(settings, model.example)
    return settings


def _at_positions(
    key: Key, model: Model, choice: Choice, kernel: Kernel, words: str, layout: Layout
) -> Attempt:
    settings = _settings(key, model, choice, kernel, layout)
    states = first_states(key, kernel, PerChain(choice.positions, ()), layout.chains)
    return Attempt(model, choice, words, settings, states)


def _from_start(key: Key, model: Model, kernel: Kernel, chains: int) -> KernelState:
    return first_states(key, kernel, spread_out(model, chains), chains, redraws=True)


def _layout(request: Request, model: Model) -> Layout:
    chains = request.chains
    if isinstance(model.init, PerChain):
        chains = model.init.count_with(chains)
    chains = chains or count_chains(model, request.target)
    check_room_for_states(model.example, chains)
    return Layout.over_devices(chains, request.devices)


def _without_map(key: Key, model: Model, layout: Layout) -> Attempt:
    choice = first_choice(model, layout.chains)
    kernel, words = choice.kernel(model)
    settings = _settings(key, model, choice, kernel, layout)
    return Attempt(model, choice, words, settings, _from_start(key, model, kernel, layout.chains))


def from_positions(key: Key, model: Model, choice: Choice, layout: Layout) -> Attempt:
    """For a choice that has its own positions."""
    return _at_positions(key, model, choice, *choice.kernel(model), layout)


def first_attempt(
    request: Request, model: Model, may_noncentre: bool, search: Deadline | None = None
) -> Attempt:
    """Under a transport map, if there is time to `search` and the model is a hierarchy. Otherwise
    it is non-centred if it may be, which needs no map where the data are weak."""
    key, layout = request.key, _layout(request, model)
    if search and (choice := first_map(key, model, layout.chains, search)):
        return from_positions(key, model, choice, layout)
    if may_noncentre:
        with contextlib.suppress(ValueError):  # it recurs below, about the model's own sites
            if other := noncentred(model):
                return _without_map(key, other, layout)
    return _without_map(key, model, layout)


@called_once
def _tuned_values(kernel: Kernel, old: Kernel, positions: Position) -> Tree:
    """Those of the `old` kernel. If that is of another method, only its mass matrix suits."""
    own, learned = (
        values_of(each.tunables(jax.tree.map(lambda x: x[0], positions))) for each in (kernel, old)
    )
    found = dict(jax.tree.leaves_with_path(learned))
    if found.keys() == dict(jax.tree.leaves_with_path(own)).keys():
        return learned
    factors = {path: value for path, value in found.items() if _FACTOR in path}
    return jax.tree.map_with_path(factors.get, own)


def moved(positions: Position, chosen: np.ndarray, others: Position) -> Position:
    """With the `chosen` chains at the `others`, of which there may be fewer."""
    others = rows(others, np.resize(np.arange(len(jax.tree.leaves(others)[0])), len(chosen)))

    def of_leaf(new: np.ndarray, old: np.ndarray) -> np.ndarray:
        return np.where(np.expand_dims(chosen, tuple(range(1, old.ndim))), new, old)

    return jax.tree.map(of_leaf, others, positions)


def following_attempt(
    key: Key, number: int, last: Attempt, result: Result, model: Model, choice: Choice
) -> Attempt:
    """It keeps what it can of the `last`: its chains' positions, and its tuned values.

    `key` drew the first starts, and `number` attempts came before this one.
    """
    layout, new_key = last.settings.layout, called_once(random.fold_in)(key, np.uint32(number))
    positions = result.state.position if choice.positions is None else choice.positions
    tuned = model is last.model and choice.restarts is None and choice.has_metric_of(last.choice)
    kernel, words = choice.kernel(model, tuned)
    if tuned:
        kernel = kernel.tuned(_tuned_values(kernel, result.kernel, positions))
    if model is not last.model and choice.positions is None:
        settings = _settings(new_key, model, choice, kernel, layout)
        return Attempt(
            model, choice, words, settings, _from_start(key, model, kernel, layout.chains)
        )
    if choice.restarts is not None:
        fresh = _from_start(new_key, model, kernel, layout.chains).position
        positions = moved(positions, choice.restarts, fresh)
    return _at_positions(
        new_key, model, choice._replace(positions=positions), kernel, words, layout
    )
