"""The positions among a result's draws, at which to evaluate its density."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxmc.backend.layout import map_numbers
from jaxmc.backend.pytree import PyTree, one_chain, rows, same_structure, size_of
from jaxmc.core.types import Position
from jaxmc.results.info import are_in_memory
from jaxmc.results.result import Result

_FEWEST, _MOST_BYTES = 256, 2**25


def draws_like(result: Result, like: PyTree) -> PyTree:
    """The part of the draws that has the structure of `like`, if they have one in memory."""
    draws = result._draws
    if isinstance(like, Mapping) and isinstance(draws, Mapping):
        draws = {name: draws.get(name) for name in like}
    return (
        draws if result.shape[1] and are_in_memory(draws) and same_structure(draws, like) else None
    )


def positions_of(result: Result, most: int, like: Position = None) -> Position | None:
    """Up to `most` of the draws in random order, as positions `like` this; None if they hold none.

    With no `like` they are the chains' own, and their last ones if the draws hold none.
    """
    last, rng = result._chains.states.position, np.random.default_rng(0)
    most = min(most, max(_FEWEST, _MOST_BYTES // max(size_of(one_chain(last)), 1)))
    draws = draws_like(result, last if like is None else like)
    if draws is not None and like is None and not result._recording.keeps_position:
        # A function of the user's may record something else under the same names.
        pairs = zip(*map(jax.tree.leaves, (rows(draws, np.s_[:, -1]), last)), strict=True)
        draws = draws if all(np.array_equal(*pair) for pair in pairs) else None
    if draws is None:
        return map_numbers(lambda x: np.asarray(x)[:most], last) if like is None else None
    chains, count = result.shape
    return rows(
        draws, np.divmod(rng.choice(chains * count, min(most, chains * count), False), count)
    )
