"""When one attempt of `fit` ends: because it has succeeded, or because it is not going to."""

from collections.abc import Callable

import jax
import numpy as np

from jaxmc.adaptation.tuner import Tuning
from jaxmc.automatic.escalation import Outcome, reach_of
from jaxmc.automatic.strategy import Choice
from jaxmc.backend.pytree import PyTree
from jaxmc.core import traits
from jaxmc.diagnostics.scalar import Scalar
from jaxmc.results.result import Result
from jaxmc.results.summary import Summary
from jaxmc.sampling.stopping import Stopping

_FIRST_LOOK = 32

# The scalars that look worst by their batch means get an exact ESS.
_SUSPECTS, _BATCHES = 8, 8
_MOST_CHAINS, _MOST_SCREENED, _BLOCK = 256, 512, 2**20

# Draws that alternate about the mean have a large bulk ESS and still a poor spread.
_SHARE_FOR_SPREAD = 0.8

# The summary accepts a few divergences. But they are the one sign of a funnel whose neck is being
# missed, so `fit` first tries a kernel that has none.
_FEWEST_DIVERGENCES, _SHARE_OF_DIVERGENCES = 4, 2e-3

# These faults go away with more draws. If they last until the run is this much longer than its ESS
# asked for, they are not going to.
_CURABLE, _PATIENCE = {"few", "short", "unmixed", "tails"}, 4


# More warmup is the better buy if the draws would take this many times as long as it did, beyond
# the steps that the best tuning needs. If the scales have settled, it is much less likely to help.
_WARMUPS, _WARMUPS_IF_SETTLED, _FEWEST_STEPS_A_DRAW, _SETTLED = 6, 50, 2.5, 1.3

# The steps, over all chains, that the last attempt may take for each effective draw.
_MOST_STEPS_A_DRAW = 400


def _batch_ratios(values: np.ndarray) -> np.ndarray:
    """For scalars `(chains, draws, scalars)`, how much their batch means vary for their spread."""
    chains, draws, count = values.shape
    batches = max(1, min(_BATCHES, 4 * _BATCHES // chains))
    values = values[:, draws % batches :].reshape(chains * batches, -1, count)
    return np.nan_to_num(values.mean(axis=1).var(axis=0) / values.var(axis=(0, 1)))


def smallest_ess(draws: PyTree) -> tuple[float, float]:
    """About the smallest bulk ESS of any scalar, and that of its distance from its mean."""
    leaves = [np.asarray(leaf)[:_MOST_CHAINS] for leaf in jax.tree.leaves(draws)]
    suspects: tuple[list[tuple[float, np.ndarray]], ...] = [], []
    with np.errstate(all="ignore"):
        for leaf in (x.reshape(*x.shape[:2], -1) for x in leaves):
            some = leaf[:, :: -(-leaf.shape[1] // _MOST_SCREENED)]
            width = max(1, _BLOCK // (some.shape[0] * some.shape[1]))
            for first in range(0, leaf.shape[2], width):
                values = some[..., first : first + width].astype(float)
                values -= values.mean(axis=(0, 1))
                for found, each in zip(suspects, (values, np.abs(values)), strict=True):
                    ratios = _batch_ratios(each)
                    found += [
                        (ratios[i], leaf[..., first + i]) for i in np.argsort(-ratios)[:_SUSPECTS]
                    ]
        bulk = _smallest(suspects[0], lambda x: x)
        spread = _smallest(suspects[1], lambda x: np.abs(x - x.mean()))
    share = len(jax.tree.leaves(draws)[0]) / len(leaves[0])
    return share * bulk, share * spread


def _smallest(
    suspects: list[tuple[float, np.ndarray]], of: Callable[[np.ndarray], np.ndarray]
) -> float:
    worst = sorted(suspects, key=lambda suspect: -suspect[0])[:_SUSPECTS]
    scalars = (Scalar(of(draws.astype(float)), np.float64) for _, draws in worst)
    return min((x.ess_bulk() for x in scalars if x.diagnosable), default=np.inf)


def counted(result: Result, name: str) -> float:
    """The total of one kind of event over the chains and over the kernel's parts."""
    parts = traits.walk(result._kernel, result.events)
    return float(sum(np.sum(events.get(name, 0)) for _, _, events in parts))


def has_settled(tuning: Tuning) -> bool:
    """Whether every scale was about the same in the third quarter of the warmup as at its end."""
    for path in tuning.values.values():
        third, fourth = np.array_split(np.log(path[len(path) // 2 :]), 2)
        if np.median(np.abs(third.mean(axis=0) - fourth.mean(axis=0))) > np.log(_SETTLED):
            return False
    return True


class Monitor(Stopping):
    """Looks at the draws at fixed counts, so that a resumed attempt ends as an unbroken one.

    It ends the attempt as "ess" if all is well, as "diverged", as "faults" if the summary has one
    that more draws will not cure, or as "slow" if another attempt is likely to be over sooner.
    """

    def __init__(self, choice: Choice, chains: int, target: float, deadline: float) -> None:
        super().__init__(target, None, None)
        self.choice, self.target, self._deadline = choice, target, deadline
        self._fewest_steps = _FEWEST_STEPS_A_DRAW * target / chains
        self.most_steps = _WARMUPS_IF_SETTLED * choice.warmup + self._fewest_steps
        if choice.patient:
            self.most_steps = max(self.most_steps, _MOST_STEPS_A_DRAW * target / chains)
        self.needed_steps = np.inf
        self.summary: Summary | None = None

    def next_look(self, draws: int) -> float:
        """32, 36, 40, … 64, 72, 80, …"""
        unit = 1 << (max(draws, _FIRST_LOOK).bit_length() - 4)
        return -(-max(draws, _FIRST_LOOK) // unit) * unit

    def _is_slow(self, result: Result) -> bool:
        if result.steps < self.choice.warmup or self.needed_steps < 2 * result.steps:
            return False
        if self.choice.patient or has_settled(result.tuning):
            return self.needed_steps > self.most_steps
        return self.needed_steps > _WARMUPS * self.choice.warmup + self._fewest_steps

    def reason(self, result: Result) -> str | None:
        self.summary, self.needed_steps = None, np.inf
        harmless = max(_FEWEST_DIVERGENCES, _SHARE_OF_DIVERGENCES * counted(result, "proposed"))
        if self.choice.strict and counted(result, "diverged") >= harmless:
            return "diverged"
        bulk, spread = smallest_ess(result.draws)
        self.needed_steps = result.steps * self.target / min(bulk, spread / _SHARE_FOR_SPREAD)
        if self.needed_steps > result.steps:
            return "slow" if self._is_slow(result) else None
        self.summary = summary = result.summary()
        if summary.trustworthy:
            sizes = np.concatenate([np.ravel(row.ess_bulk) for row in summary.values()])
            return None if np.any(sizes < self.target) else "ess"
        curable = summary._faults <= _CURABLE and not result._concerns()
        return None if curable and bulk < _PATIENCE * max(self.target, 1000) else "faults"

    def outcome(self, result: Result, words: str, noncentred: bool) -> Outcome:
        reason = "slow" if result.stopped_by == "steps" else result.stopped_by
        faults = {"concerns"} if result._concerns() else set()
        # A summary of thousands of scalars takes seconds, and has no news of chains that do mix.
        mixes = self.needed_steps < result.steps * self.target / (3 * result._chain_count)
        if reason == "faults" or (reason == "slow" and not mixes):
            faults |= (self.summary or result.summary())._faults
        steps = max(result.steps * result._chain_count, 1)
        divergences, leapfrogs = (counted(result, x) / steps for x in ("diverged", "leapfrogs"))
        return Outcome(
            *(self.choice, words, reason, frozenset(faults), self.needed_steps),
            *(divergences, leapfrogs, reach_of(result), noncentred),
        )
