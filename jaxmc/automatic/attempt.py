"""The kernel and the first states of each attempt of `fit`."""

import contextlib
from typing import NamedTuple

import jax
import numpy as np

from jaxmc.automatic.model import Model, noncentred, spread_out
from jaxmc.automatic.strategy import Choice, Rescaling, count_chains, first_choice
from jaxmc.backend.compiling import called_once
from jaxmc.core.kernel import Kernel, Tree
from jaxmc.core.tunables import is_tunable
from jaxmc.core.types import KernelState, Key, Position
from jaxmc.particles.population import rows
from jaxmc.results.result import Result
from jaxmc.sampling.initialise import PerChain, first_states


class Attempt(NamedTuple):
    """An attempt that is ready to run. `words` says what its kernel is."""

    model: Model
    choice: Choice
    chains: int
    kernel: Kernel
    words: str
    states: KernelState


def _from_start(key: Key, model: Model, kernel: Kernel, chains: int) -> KernelState:
    return first_states(key, kernel, spread_out(key, model, chains), chains)


def _first(key: Key, model: Model, chains: int | None) -> Attempt:
    if isinstance(model.init, PerChain):
        chains = model.init.count_with(chains)
    chains = chains or count_chains(model)
    choice = first_choice(model, chains)
    kernel, words = choice.kernel(model)
    return Attempt(model, choice, chains, kernel, words, _from_start(key, model, kernel, chains))


def first_attempt(key: Key, model: Model, chains: int | None, may_noncentre: bool) -> Attempt:
    """A hierarchical model starts non-centred, from where any centring shares its programs."""
    if may_noncentre and model.target:
        with contextlib.suppress(ValueError):  # the model's own sites make the better message
            if other := noncentred(model.target):
                return _first(key, other, chains)
    return _first(key, model, chains)


@called_once
def _tuned_values(kernel: Kernel, positions: Position) -> Tree:
    tunables = kernel.tunables(jax.tree.map(lambda x: x[0], positions))
    return jax.tree.map(lambda tunable: tunable.value, tunables, is_leaf=is_tunable)


def _rescaled(values: Tree, rescaling: Rescaling) -> Tree:
    """The tuned values, with those of each gradient kernel among them multiplied."""

    def has_trajectories(node: object) -> bool:
        return isinstance(node, dict) and "leapfrogs" in node

    def of_node(node: Tree) -> Tree:
        if not isinstance(node, dict):
            return node
        return node | {name: node[name] * x for name, x in rescaling._asdict().items()}

    return jax.tree.map(of_node, values, is_leaf=has_trajectories)


def _moved(positions: Position, minor: np.ndarray, fresh: Position) -> Position:
    """With the chains in `minor` modes at `fresh` positions, or else at those of the others."""
    if fresh is None:
        fresh = rows(positions, np.resize(np.flatnonzero(~minor), len(minor)))

    def chosen(new: np.ndarray, old: np.ndarray) -> np.ndarray:
        return np.where(np.expand_dims(minor, tuple(range(1, old.ndim))), new, old)

    return jax.tree.map(chosen, fresh, positions)


def following_attempt(
    key: Key, new_key: Key, last: Attempt, result: Result, model: Model, choice: Choice
) -> Attempt:
    """It keeps what it can of the `last`: its chains' positions, and its tuned values.

    `key` drew the first starts, and `new_key` draws others for the chains in minor modes.
    """
    chains, positions = last.chains, result.state.position
    goes_on = model is last.model and not choice.from_start
    tuned = goes_on and (choice.method, choice.metric) == (last.choice.method, last.choice.metric)
    kernel, words = choice.kernel(model, tuned)
    if tuned:
        values = _tuned_values(result._kernel, positions)
        kernel = kernel.tuned(_rescaled(values, choice.rescaling) if choice.rescaling else values)
    if choice.modes:
        fresh = None if goes_on else _from_start(new_key, model, kernel, chains).position
        positions = _moved(positions, choice.modes.minor, fresh)

    if choice.rescaling:
        states = result._chains.states
    elif goes_on or choice.modes:
        states = first_states(key, kernel, PerChain(positions, ()), chains)
    else:
        states = _from_start(key, model, kernel, chains)
    return Attempt(model, choice, chains, kernel, words, states)
