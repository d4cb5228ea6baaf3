"""When one attempt of `fit` ends: because it has succeeded, or because it is not going to."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxmc.automatic.chains import ESS_A_CHAIN, gradients_in_a_compilation
from jaxmc.automatic.diagnosis import Outcome, attempts_left, better_attempt, reach_of
from jaxmc.automatic.model import Model
from jaxmc.automatic.strategy import LONG_TRAJECTORY, Choice
from jaxmc.automatic.strays import are_stray
from jaxmc.backend.pytree import one_chain
from jaxmc.core import traits
from jaxmc.core.kernel import Events
from jaxmc.core.position import dimension
from jaxmc.core.types import Key
from jaxmc.diagnostics.screening import Least, least
from jaxmc.kernels.gradient.multiscale import multiscale_hmc
from jaxmc.probes import funnels
from jaxmc.results.assembly import concerns_of
from jaxmc.results.result import Result
from jaxmc.results.summary import Summary
from jaxmc.results.summary.convergence import FEWEST_EFFECTIVE_DRAWS
from jaxmc.results.summary.table import Row
from jaxmc.sampling.deadline import Deadline
from jaxmc.sampling.stopping import Stopping

_GLANCE, _FIRST_LOOK = 8, 32  # a glance is at the length of the trajectories alone
_NEARLY = 0.8  # of the target

# Shorter chains show too little of the tails, whatever their ESS.
_FEWEST_STEPS = 128

# Papers report R-hat to two decimals, and the field's rule is 1.01 and a tail ESS of 400 (Vehtari,
# Gelman, Simpson, Carpenter and Bürkner 2021).
_RHAT_LIMIT = 1.0149

# Visits to a funnel's neck are rare and long, so the ESS of a run with few of them is too high.
# This many gradients for each effective draw make sure of some.
_GRADIENTS_IN_A_FUNNEL = 400

# Thinning to this many draws for each effective one hardly changes the ESS, and saves time.
_DRAWS_A_LOOK = 10
_MANY_SCALARS = 200

# Draws that alternate about the mean have a large bulk ESS and still a poor spread. Its ESS must
# reach this share of the target; or all of it among many scalars, since the worst then errs more.
_SHARE_FOR_SPREAD = 0.8

# The summary accepts a few divergences. But they are the one sign of a funnel whose neck is being
# missed, so `fit` first tries a kernel that has none.
_FEWEST_DIVERGENCES, SHARE_OF_DIVERGENCES = 4, 2e-3

# These faults go away with more draws. If they last until the run is this much longer than its ESS
# asked for, they are not going to.
_CURABLE, _PATIENCE = {"few", "short", "unmixed", "tails"}, 4

# Another attempt is the better buy if the draws would take this many times as long as the warmup,
# beyond the steps that the best tuning needs. Each attempt shows that help is harder to find, and
# multiplies that patience.
_WARMUPS, _GROWTH, _FEWEST_STEPS_A_DRAW = 6, 3, 2.5

# The steps, over all chains, that any attempt may take for each effective draw.
_MOST_STEPS_A_DRAW = 400


def _power_of_two(count: int) -> int:
    """The largest that is at most `count`."""
    return 1 << (count.bit_length() - 1)


def _has_many_scalars(result: Result) -> bool:
    return sum(np.prod(x.shape[2:]) for x in jax.tree.leaves(result.draws)) > _MANY_SCALARS


def meets(row: Row, target: float) -> np.ndarray:
    """For each scalar, whether it has the `target` and passes the field's rule, or is constant."""
    few = (row.ess_bulk < target) | (row.ess_tail < FEWEST_EFFECTIVE_DRAWS)
    return ~np.asarray(few | (row.rhat > _RHAT_LIMIT))


def counted(result: Result, name: str) -> float:
    """The total of one kind of event over the chains and over the kernel's parts."""

    # Not by `traits.walk`, which would rebuild the kernel's inner parts at every look.
    def total(events: Events) -> float:
        parts = events.get("parts", {}).values()
        return float(np.sum(events.get(name, 0))) + sum(map(total, parts))

    return total(result.events)


def has_funnel(result: Result) -> bool | None:
    """Whether the target's scale varies so much that one step size may miss a part of it.

    Chains that cannot enter a neck need not diverge or stall at its edge, and then they agree.
    It is None where the log density cannot tell.
    """
    found = traits.for_restarts(result.kernel, result.state)
    if found is None or (size := dimension(one_chain(found[1]))) < funnels.FEWEST_DIMENSIONS:
        return None
    # The gradient kernel's own log densities, which are in free coordinates.
    statistics = result.sample_stats
    own = max((name for name in statistics if name.endswith("energy")), key=len)
    logdensities = np.asarray(statistics[own.removesuffix("energy") + "lp"])[~are_stray(result)]
    return bool(np.var(logdensities, dtype=float) > funnels.telling(size))


class Monitor(Stopping):
    """Looks at the draws at fixed counts, so that a resumed attempt ends as an unbroken one.

    It ends the attempt as "ess" if all is well, as "diverged" or "funnel", as "faults" if the
    summary has one that more draws will not cure, or as "slow" or "costly" if another would be
    over sooner. The summary is that of the finished result, which has any sites that the model
    summed out.
    """

    def __init__(
        self,
        choice: Choice,
        chains: int,
        target: float,
        deadline: Deadline,
        history: Sequence[Outcome],
        model: Model,
        key: Key,
    ) -> None:
        super().__init__(target, None, deadline)
        self._model, self._key, self._history = model, key, tuple(history)
        self.choice, self.target = choice, target
        self.goal = goal = max(target, ESS_A_CHAIN * chains)  # the ESS that it will end with
        has_no_map_to_try = bool(choice.transport) or not choice.takes_gradients
        warmups = _WARMUPS * _GROWTH ** max(len(history), has_no_map_to_try)
        self._patience = warmups * choice.warmup + _FEWEST_STEPS_A_DRAW * goal / chains
        self.most_steps = max(
            _MOST_STEPS_A_DRAW * goal / chains, _WARMUPS * _GROWTH**2 * choice.warmup
        )
        self.is_patient = self._patience >= self.most_steps or attempts_left(history) <= 1
        self.needed_steps = np.inf
        self._sizes: dict[tuple[int, bool], Least] = {}
        self.summary: Summary | None = None

    def next_look(self, draws: int) -> float:
        """8, 32, 64, 128, and then eight times in each doubling."""
        if draws <= _GLANCE:
            return _GLANCE
        bits = (max(draws, _FIRST_LOOK) - 1).bit_length()
        unit = 1 << (bits if draws <= _FEWEST_STEPS else bits - 4)
        return -(-max(draws, _FIRST_LOOK) // unit) * unit

    def _is_slow(self, result: Result) -> bool:
        if self.needed_steps < 2 * result.steps:
            return False
        if result.steps < self.choice.warmup:
            return False
        needed = result.steps * self.target / self._fair(result).ess
        if attempts_left(self._history) > 1 and self._has_a_remedy(result):
            return True
        if self.is_patient:
            return needed > self.most_steps
        gradients = max(counted(result, "leapfrogs") / result.steps, result.shape[0])
        compiling = gradients_in_a_compilation(self._model, result.shape[0]) / gradients
        return needed > self._patience + compiling

    def _has_a_remedy(self, result: Result) -> bool:
        """Waiting does not help a kernel that is worse than an earlier one, or that stalls."""
        so_far = Outcome(self.choice, "", "slow", self._model.as_given is None)
        if better_attempt([*self._history, so_far._replace(cost=self._cost(result))]):
            return True
        is_long = self.choice.takes_gradients and result.steps >= _WARMUPS * self.choice.warmup
        return is_long and "stalls" in result.summary().faults

    def _cost(self, result: Result) -> float:
        ess = self._fair(result).bulk if result.shape[1] >= _FIRST_LOOK else 0
        penalty = counted(result, "diverged") / max(result.steps * result.shape[0], 1)
        penalty /= SHARE_OF_DIVERGENCES
        return counted(result, "leapfrogs") / ess * (1 + penalty) if 0 < ess < np.inf else np.inf

    def _is_costly(self, result: Result) -> bool:
        """Trajectories are long if warmup ends with the chains still on their way. Another is then
        over sooner than the draws that would show it."""
        long = counted(result, "leapfrogs") >= LONG_TRAJECTORY * result.steps * result.shape[0]
        return long and self.choice.is_brief

    def _least(self, result: Result, count: int, held_out: bool = False) -> Least:
        """Of the first `count` draws, with the ESS of the spread on the scale of the target."""
        if (count, held_out) not in self._sizes:
            first = jax.tree.map(lambda x: x[:, :count], result.draws)
            enough = max(_DRAWS_A_LOOK * self.goal / result.shape[0], _FEWEST_STEPS)
            picking = max(_power_of_two(count // 2), _FIRST_LOOK) if held_out else count
            shares = self.sums.shares(picking) if self.sums else None
            found = least(first, max(1, int(count / enough)), held_out, shares)
            share = 1 if _has_many_scalars(result) else _SHARE_FOR_SPREAD
            self._sizes[count, held_out] = found._replace(spread=found.spread / share)
        return self._sizes[count, held_out]

    def _fair(self, result: Result) -> Least:
        """Not the least by chance, which among many scalars would pass for slow mixing."""
        return self._least(result, result.shape[1], _has_many_scalars(result))

    def _needs_more_gradients(self, result: Result) -> bool:
        is_short = counted(result, "leapfrogs") < _GRADIENTS_IN_A_FUNNEL * self.target
        return self.choice.method is multiscale_hmc and is_short

    def _is_far_from_done(self, result: Result) -> bool:
        """By the draws up to the last power of two, so that most looks cost nothing."""
        count = _power_of_two(result.shape[1])
        if count == result.shape[1] or count < _FEWEST_STEPS:
            return False
        if self._needs_more_gradients(result):
            return True
        so_far = self._least(result, count).ess
        return so_far * result.shape[1] / count < _NEARLY * self.target

    def reason(self, result: Result) -> str | None:
        self.summary, self.needed_steps = None, np.inf
        if self._is_costly(result):
            return "costly"
        if result.shape[1] <= _GLANCE or self.deadline.is_past():
            return None
        harmless = max(_FEWEST_DIVERGENCES, SHARE_OF_DIVERGENCES * counted(result, "proposed"))
        if self.choice.strict and counted(result, "diverged") >= harmless:
            return "diverged"
        if self._is_far_from_done(result):
            return None
        found = self._least(result, result.shape[1])
        self.needed_steps = result.steps * self.target / found.ess
        if max(self.needed_steps, _FEWEST_STEPS) > result.steps:
            return "slow" if self._is_slow(result) else None
        may_go_on = found.bulk < _PATIENCE * max(self.goal, 1000)
        if self._needs_more_gradients(result) or (may_go_on and found.rhat > _RHAT_LIMIT):
            return None
        self.summary = summary = self._model.attached_to(result, self._key).summary()
        if summary.trustworthy and self.choice.method is not multiscale_hmc and has_funnel(result):
            return "funnel"
        if summary.trustworthy:
            return "ess" if all(meets(x, self.target).all() for x in summary.values()) else None
        curable = summary.faults <= _CURABLE and not concerns_of(result)
        return None if curable and may_go_on else "faults"

    def outcome(self, result: Result, words: str) -> Outcome:
        reason = "slow" if result.stopped_by == "steps" else result.stopped_by
        if reason in ("seconds", "interrupt"):  # nothing follows, so there is nothing to work out
            return Outcome(self.choice, words, reason, self._model.as_given is None)
        if self.needed_steps == np.inf and reason == "slow":  # its last look was skipped
            bulk = self._least(result, result.shape[1]).bulk
            self.needed_steps = result.steps * self.target / bulk
        faults = {"concerns"} if concerns_of(result) else set()
        # A summary of thousands of scalars takes seconds, and has little news of chains that mix.
        mixes = self.needed_steps < result.steps * self.target / (3 * result.shape[0])
        no_news = mixes and _has_many_scalars(result)
        follows_groups = any("groups" in outcome.faults for outcome in self._history[-1:])
        may_be_apart = follows_groups and result.shape[1] >= _FIRST_LOOK
        if reason == "faults" or (reason == "slow" and not no_news) or may_be_apart:
            faults |= (self.summary or result.summary()).faults
        return Outcome(
            cost=self._cost(result),
            was_patient=self.is_patient,
            choice=self.choice,
            words=words,
            reason=reason,
            faults=frozenset(faults),
            needed_steps=self.needed_steps,
            leapfrogs=counted(result, "leapfrogs") / max(result.steps * result.shape[0], 1),
            reach=reach_of(result),
            is_as_given=self._model.as_given is None,
            funnel=None if reason == "costly" else has_funnel(result),
        )
