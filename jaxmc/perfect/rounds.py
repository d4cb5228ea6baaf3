"""Double the length of a run until every draw has succeeded."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxmc.backend.pytree import under_trace
from jaxmc.core.checks import check_count
from jaxmc.core.position import Position, dimension

MAX_STEPS = 2**16
_MOST_BYTES = 2**32
# A batch holds about this many numbers, so that it stays in cache and stragglers waste little.
_BATCH_NUMBERS = 2**16

# (numbers of a batch of draws, steps) -> (their values, which of them succeeded)
Attempt = Callable[[np.ndarray, int], tuple[Position, np.ndarray]]


class PerfectSample(NamedTuple):
    """Independent exact draws.

    Attributes:
        draws: positions with one leading axis.
        steps: for each draw, the length of the run that succeeded.
    """

    draws: Position
    steps: np.ndarray


class Rounds:
    """A plan for `draws` draws like `position`, each of which follows `copies` chains."""

    def __init__(self, position: Position, copies: int, draws: int, max_steps: int) -> None:
        if under_trace(position):
            raise TypeError(
                "Perfect sampling runs for a time that depends on its draws, so it cannot be "
                "called inside jit or vmap. Ask for many at once with draws=."
            )
        self.position, self.draws = position, check_count("draws", draws)
        self.max_steps = check_count("max_steps", max_steps, maximum=2**30)
        size = self.draws * (16 + sum(leaf.nbytes for leaf in jax.tree.leaves(position)))
        if size > _MOST_BYTES:
            raise ValueError(
                f"draws={draws:,} would take {size / 2**30:.1f} GiB, and the limit is "
                f"{_MOST_BYTES // 2**30} GiB. Make several calls with different keys."
            )
        fitting = _BATCH_NUMBERS // (copies * dimension(position))
        # Even one draw gets a batch of 16, which the test of monotonicity needs.
        self.batch = max(16, min(self.draws, fitting // 16 * 16, 1024))

    def finish(self, attempt: Attempt, failure: str | None) -> PerfectSample:
        """Run every draw. At the limit, raise with the advice `failure`; without one, drop them."""
        values = jax.tree.map(lambda x: np.empty((self.draws, *x.shape), x.dtype), self.position)
        sample = PerfectSample(values, np.zeros(self.draws, int))
        # One batch goes first, so that a chain that never coalesces costs no more than that.
        for pending in np.split(np.arange(self.draws), [self.batch]):
            steps = 0
            while len(pending) and steps < self.max_steps:
                steps = min(max(1, 2 * steps), self.max_steps)
                for start in range(0, len(pending), self.batch):
                    self._try(attempt, pending[start : start + self.batch], steps, sample)
                pending = pending[sample.steps[pending] == 0]
            if len(pending) and failure is not None:
                raise RuntimeError(
                    f"Draw {pending[0]} and {len(pending) - 1:,} more had not coalesced at the "
                    f"limit of max_steps={self.max_steps:,}. {failure}"
                )
        finished = sample.steps > 0
        return sample if finished.all() else jax.tree.map(lambda x: x[finished], sample)

    def _try(self, attempt: Attempt, batch: np.ndarray, steps: int, sample: PerfectSample) -> None:
        values, succeeded = attempt(np.resize(batch, self.batch).astype(np.uint32), steps)
        lanes = np.flatnonzero(np.asarray(succeeded)[: len(batch)])
        sample.steps[batch[lanes]] = steps
        for kept, new in zip(jax.tree.leaves(sample.draws), jax.tree.leaves(values), strict=True):
            kept[batch[lanes]] = np.asarray(new)[lanes]
