"""What every benchmark shares: timing, sizes that suit the device, and the results table."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

HEADER = """| case | cost in | jaxmc | against | its cost | ratio | target |
|---|---|--:|---|--:|--:|---|"""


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


def number(value: float) -> str:
    if not math.isfinite(value):
        return "–"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def line(row: Row) -> str:
    target = (
        "" if row.target is None else f"{row.target:.3g}×" + " missed" * int(row.ratio < row.target)
    )
    cells = (
        row.name,
        row.unit,
        number(row.ours),
        row.peer_name,
        number(row.peer),
        f"{number(row.ratio)}×".replace("–×", "–"),
        target,
    )
    return f"| {' | '.join(cells)} |"


def suited(on_cpu: int, on_accelerator: int) -> int:
    """A count of chains for JAX's default device: an accelerator needs many more to be busy."""
    return on_cpu if jax.default_backend() == "cpu" else on_accelerator


def on_every_core(work: Callable[[Any], Any], parts: Iterable[Any]) -> list[Any]:
    """For a peer that frees the interpreter's lock, and so gets the cores that we use."""
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(work, parts))


def peak_megabytes() -> float:
    """Of this process on the host."""
    import resource  # which Windows lacks

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def seconds(work: Callable[[], object]) -> float:
    """An accelerator runs behind Python, so earlier work is waited for, and so is the result."""
    jax.block_until_ready(jax.live_arrays())
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def race(*works: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each one's best time after a first call to compile. They take turns, to share any noise."""
    for work in works:
        seconds(work)
    times = [[seconds(work) for work in works] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]
