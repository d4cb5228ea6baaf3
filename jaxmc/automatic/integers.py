"""Refuse a start of `0` where `0.0` may have been meant."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxmc.backend.compiling import called_once
from jaxmc.backend.fallback import falling_back
from jaxmc.backend.pytree import PyTree
from jaxmc.constraints import Interval, Positive
from jaxmc.core.function import Function, evaluated
from jaxmc.core.position import as_position
from jaxmc.core.types import Position
from jaxmc.kernels.entries import entries_of, set_entry
from jaxmc.kernels.space import Constraints, by_entry


def _may_be_a_slip(written: PyTree, constraint: object) -> bool:
    """Whether nothing but the lack of a decimal point says that it is an integer."""
    if isinstance(constraint, Interval) and not isinstance(constraint, Positive):
        return False
    if isinstance(written, np.generic) or not hasattr(value := as_position(written), "dtype"):
        return False
    if isinstance(written, jax.Array) and not written.ndim:
        return written.weak_type and value.dtype.kind == "i"
    return value.dtype in (np.int32, np.int64)


def _is_defined_between(logdensity: Function, position: Position, name: str | None) -> bool:
    """Whether the density has a value of its own between this entry's integers and the next."""
    start = np.asarray((entries_of(position) or {})[name] if name else position, float)

    def at(offset: float) -> float:
        moved = set_entry(position, name, as_position(start + offset))
        return float(called_once(evaluated)(logdensity, moved))

    with falling_back("evaluate the density between integers"):  # as an index, a float is an error
        for side in (1, -1):
            if np.isfinite(between := at(side / 4)):
                return between not in (at(0), at(side))
    return False


def check_integers(logdensity: Function, written: Position, constraints: Constraints) -> None:
    """Raise if an entry of the position, as it is `written`, could as well be real."""
    declared, entries = by_entry(constraints), entries_of(written)
    if entries is None:
        declared = {None: declared}
    for name, entry in ({None: written} if entries is None else entries).items():
        constraint = declared.get(name) if isinstance(declared, Mapping) else None
        if not jax.tree.leaves(entry) or not _may_be_a_slip(entry, constraint):
            continue
        if _is_defined_between(logdensity, as_position(written), name):
            first, declaration = np.ravel(entry)[0], "jaxmc.constraints.integer"
            raise TypeError(
                f"{name or 'The position'} starts at the integer {first}, but the log density is "
                f"defined between integers too. If it is real, write {first:.1f} for {first} "
                "(0.0 for 0). If it is an integer, say so with constraints="
                f"{declaration if name is None else f'{{{name!r}: {declaration}}}'}, or with an "
                "interval."
            )
