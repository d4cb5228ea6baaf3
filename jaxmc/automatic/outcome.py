"""How an attempt of `fit` went, in the few numbers that decide what follows."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmc.automatic.model import Centring
from jaxmc.automatic.strategy import LONG_TRAJECTORY, Choice
from jaxmc.backend.pytree import is_float
from jaxmc.results.result import Result


class Outcome(NamedTuple):
    """How an attempt went.

    Attributes:
        reason: why it ended; see `Monitor`.
        faults: the kinds of fault that its summary found, if it got that far.
        needed_steps: about how many steps it would have needed for the target.
        divergences, leapfrogs: the share of its steps that diverged, and their mean length.
        reach: how widely its draws ranged, on a log scale for each scalar.
        stretch: how many times as long its trajectories should have been, if much longer.
        funnel: whether its log density varied as in a funnel, if that is known.
        cost: its gradients for each effective draw, with a penalty for divergences.
        is_near: whether its only fault is to be slow, by less than other coordinates would cost.
    """

    choice: Choice
    words: str
    reason: str
    faults: frozenset[str]
    needed_steps: float
    divergences: float
    leapfrogs: float
    reach: np.ndarray
    centring: Centring
    stretch: float | None
    funnel: bool | None
    cost: float = np.inf
    is_near: bool = False

    @property
    def is_costly(self) -> bool:
        return self.leapfrogs >= LONG_TRAJECTORY

    @property
    def has_only_concerns(self) -> bool:
        """Whether its chains mixed, and a kernel with no trajectories still complained."""
        mixed = self.reason == "faults" and self.faults == {"concerns"}
        return mixed and not self.choice.takes_gradients


def reach_of(result: Result) -> np.ndarray:
    """The log of the median distance of each float from its median, at the end of the attempt."""
    leaves = [np.asarray(x, float) for x in jax.tree.leaves(result.state.position) if is_float(x)]
    values = np.hstack([np.zeros((result.shape[0], 0)), *(x.reshape(len(x), -1) for x in leaves)])
    with np.errstate(all="ignore"):
        return np.log(np.median(np.abs(values - np.median(values, axis=0)), axis=0))
