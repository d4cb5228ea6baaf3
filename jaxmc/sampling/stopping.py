"""When a run may end early: at a target for its precision, or at a limit of time."""

from collections.abc import Callable, Mapping

import numpy as np

from jaxmc.backend.compiling import shapes_from
from jaxmc.backend.pytree import named_leaves, one_chain, scalar_names
from jaxmc.core.checks import one_positive
from jaxmc.core.types import KernelState
from jaxmc.results.result import Result
from jaxmc.results.summary.convergence import FEWEST_EFFECTIVE_DRAWS
from jaxmc.sampling.deadline import Deadline
from jaxmc.sampling.loop import Settings
from jaxmc.sampling.progress import draw_shapes
from jaxmc.sampling.recording import Recording
from jaxmc.sampling.sums import RunningSums

Target = float | Mapping[str, float] | None

_FIRST_LOOK = 64

# The targets, and the column of the summary that each is about.
_COLUMNS = {"ess": "ess_bulk", "mcse": "mcse"}


class Stopping:
    """A target is one number for every scalar, or a dict of them by the summary's names."""

    def __init__(self, ess: Target, mcse: Target, deadline: Deadline) -> None:
        self.targets: dict[str, dict[str | None, float]] = {}
        for kind, target in (("ess", ess), ("mcse", mcse)):
            if target is not None:
                named = target if isinstance(target, Mapping) else {None: target}
                if not named:
                    raise ValueError(f"target_{kind} must name at least one entry.")
                self.targets[kind] = {
                    name: one_positive(f"target_{kind}", x) for name, x in named.items()
                }
        self.deadline = deadline
        self.sums: RunningSums | None = None  # that the run keeps up to date

    @property
    def may_stop_early(self) -> bool:
        return bool(self.targets) or self.deadline.is_set

    def check_names(self, settings: Settings, states: KernelState) -> None:
        """Refuse a target that the summary could never answer."""
        if not self.targets:
            return
        averaged = shapes_from(
            Recording.averaged, settings.recording, settings.kernel, one_chain(states)
        )
        leaves = (
            x
            for tree in (draw_shapes(settings, states), *averaged)
            for x in named_leaves(tree).items()
        )
        known = {label for name, leaf in leaves for label in scalar_names(name, leaf.shape)}
        if not known:
            raise ValueError(
                "A target needs something to measure: keep draws, or record jaxmc.Moments()."
            )
        entries = {name.rpartition("[")[0] for name in known if name.endswith("]")}
        for kind, named in self.targets.items():
            for name in named.keys() - {None, *known, *entries}:
                raise ValueError(
                    f"target_{kind} names {name!r}, which is not recorded. The entries are "
                    f"{', '.join(sorted({x.partition('[')[0] for x in known}))}."
                )

    def next_look(self, draws: int) -> float:
        """The first count from `draws` on at which the targets are tested: 64, 96, 128, 192, …

        The counts are fixed, so that a resumed run stops where an unbroken one does.
        """
        if not self.targets:
            return np.inf
        power = 1 << (max(draws, _FIRST_LOOK) - 1).bit_length()
        return 3 * power // 4 if power > _FIRST_LOOK and 3 * power // 4 >= draws else power

    def pauses(self, thin: int) -> Callable[[int], float]:
        """From a step to the next at which the targets are tested."""
        return lambda step: self.next_look(step // thin + 1) * thin

    def target_met(
        self, step: int, thin: int, last: int, result: Callable[[], Result]
    ) -> str | None:
        """The name of a target, if they are tested at this step and all are met."""
        looks = step and self.targets and step in (last, self.next_look(-(-step // thin)) * thin)
        return self.reason(result()) if looks else None

    def reason(self, result: Result) -> str | None:
        """The name of a target, if all are met. Constants, which have no ESS, are left out."""
        summary = result.summary()
        for kind, named in self.targets.items():
            for name, target in named.items():
                rows = list(summary.values()) if name is None else [summary[name]]
                sd, size, value = (
                    np.concatenate([np.ravel(row[column]) for row in rows])
                    for column in ("sd", "ess_bulk", _COLUMNS[kind])
                )
                # An error from few effective draws is too often small by luck to stop on.
                reliable = size >= FEWEST_EFFECTIVE_DRAWS
                good = value >= target if kind == "ess" else (value <= target) & reliable
                if not (good.any() and np.all(good | (sd == 0))):
                    return None
        return next(reversed(self.targets), None)

    def shortfall(self, stopped_by: str, kept: int, asked: int) -> list[str]:
        """A warning, if the run ended with less than its caller would assume."""
        if stopped_by == "interrupt":
            return [f"Ctrl-C stopped the run, which kept {kept:,} of its {asked:,} draws."]
        if stopped_by == "seconds" and not kept:
            return ["max_seconds ran out before the first draw was kept."]
        if self.targets and stopped_by not in self.targets:
            limit = "max_seconds" if stopped_by == "seconds" else "draws"
            targets = " and ".join(f"target_{kind}" for kind in self.targets)
            return [f"The run ended at {kept:,} draws without meeting {targets}. Raise {limit}."]
        return []
