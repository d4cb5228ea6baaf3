"""The progress bar, and the length of the chunks between which it moves."""

import sys
import time
import warnings
from typing import Any

import jax

from jaxmc.sampling.hosts import agreed

_SECONDS_A_CHUNK = 0.2

# Events are summed in 32 bits within a chunk, and in 64 bits across chunks.
_LONGEST_CHUNK = 2**16


class Pacer:
    """Chunks short enough to keep a bar moving and Ctrl-C answered, and no shorter."""

    def __init__(self) -> None:
        self.steps = 4
        self._since = time.perf_counter()

    def finished(self, steps: int) -> None:
        now = time.perf_counter()
        affordable = int(steps * _SECONDS_A_CHUNK / max(now - self._since, 1e-6))
        most = min(64 * self.steps, _LONGEST_CHUNK)
        self.steps = agreed(max(1, min(max(affordable, self.steps // 2), most)))
        self._since = now


class _NoBar:
    def __enter__(self) -> "_NoBar":
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def update(self, steps: int) -> None:
        pass


def progress_bar(wanted: bool | None, label: str, total: int, done: int = 0) -> Any:
    """A bar on standard error: by default only on a terminal or in a notebook."""
    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not wanted or total == 0 or jax.process_index() != 0:
        return _NoBar()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets tqdm warns, then draws a text bar
        from tqdm.auto import tqdm
    return tqdm(total=total, initial=done, desc=label, unit="step", dynamic_ncols=True)
