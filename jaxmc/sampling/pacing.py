"""The progress bar, and the length of the chunks between which it moves."""

import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxmc.sampling.hosts import agreed
from jaxmc.sampling.progress import Progress

_FIRST_CHUNK, SECONDS_A_CHUNK = 1, 0.2
_CHEAP_GROUPS, _MOST_SECONDS = 8, 3.0

# Events are summed in 32 bits within a chunk, and in 64 bits across chunks.
_LONGEST_CHUNK = 2**16


class Pacer:
    """Chunks short enough to keep a bar moving and Ctrl-C answered, and no shorter."""

    def __init__(self, groups: int = 1) -> None:
        # Each group's part of a chunk has a cost of its own, whatever its length.
        self._seconds = min(SECONDS_A_CHUNK * max(1, groups / _CHEAP_GROUPS), _MOST_SECONDS)
        self.steps = _FIRST_CHUNK
        self._elapsed, self._since = 0.0, time.perf_counter()

    def lap(self) -> None:
        """A chunk has arrived. It may have computed while the last was saved, so that counts."""
        now = time.perf_counter()
        self._elapsed, self._since = now - self._since, now

    def finished(self, steps: int) -> None:
        affordable = int(steps * self._seconds / max(self._elapsed, 1e-6))
        most = min(64 * self.steps, _LONGEST_CHUNK)
        self.steps = agreed(max(1, min(max(affordable, self.steps // 2), most)))


def is_wanted(wanted: bool | None) -> bool:
    """By default, progress shows only on a terminal or in a notebook."""
    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return wanted and jax.process_index() == 0


@contextlib.contextmanager
def bar(name: str, wanted: bool | None, **options: Any) -> Iterator[Callable[..., None]]:
    """A progress bar on standard error. Yields a function of how much is done, and a status."""
    if not is_wanted(wanted):
        yield lambda done, status="": None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets tqdm warns, then draws a text bar
        from tqdm.auto import tqdm
    with tqdm(desc=name, dynamic_ncols=True, **options) as meter:

        def show(done: int, status: str = "") -> None:
            meter.set_postfix_str(status, refresh=False)
            meter.update(done - meter.n)

        yield show


def shown(
    chunks: Iterator[Progress], wanted: bool | None, start: Progress, total: int, offset: int = 0
) -> Iterator[Progress]:
    """`chunks`, with a bar of `total` steps that counts from step `offset`."""
    options = {"total": total, "initial": start.step - offset, "unit": "step"}
    with bar(start.phase, wanted if total else False, **options) as show:
        for progress in chunks:
            show(progress.step - offset)
            yield progress
