"""Give up an attempt that has a slower or safer alternative, and leave a record of why."""

import contextlib
import logging
import warnings
from collections.abc import Iterator

_log = logging.getLogger("jaxmc")


@contextlib.contextmanager
def falling_back(what: str) -> Iterator[None]:
    """Log an exception from a trial call of the user's code, which may raise anything.

    Use it only where the alternative calls that code again, so that a real fault is still raised.
    """
    try:
        yield
    except Exception:
        _log.info("Could not %s, so jaxmc goes on without.", what, exc_info=True)


def warn_of_slower_route(route: str, failure: Exception) -> None:
    """A quick route of ours failed where the plain one works, which is a fault in jaxmc."""
    warnings.warn(
        f"jaxmc fell back on {route}, which is slower, after {failure!r}", RuntimeWarning, 3
    )
