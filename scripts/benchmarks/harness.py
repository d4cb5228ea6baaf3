"""What every benchmark shares: timing, and one row of the results table."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Row(NamedTuple):
    """Two costs in one `unit`, where less is better. `target` is the ratio that we aim for."""

    name: str
    unit: str
    ours: float
    peer_name: str
    peer: float
    target: float | None = None

    @property
    def ratio(self) -> float:
        return self.peer / self.ours


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def race(*works: Callable[[], Any], rounds: int = 5) -> list[float]:
    """Each one's best time after a first call to compile. They take turns, to share any noise."""
    for work in works:
        seconds(work)
    times = [[seconds(work) for work in works] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]
