"""Adding up events and signals, within a step and over a run."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.backend.pytree import PyTree, instance_of
from jaxmc.core.types import KernelState, Numbers


class LogSum(NamedTuple):
    """The sum `exp(shift) * total` of terms too large or small for a float."""

    shift: Numbers
    total: Numbers

    @staticmethod
    def of(log_term: Numbers) -> "LogSum":
        present = log_term > -jnp.inf
        return LogSum(jnp.where(present, log_term, 0), present.astype(log_term.dtype))


class Visit(NamedTuple):
    """The signal of an `Archive`. The sum of two is the later one.

    Attributes:
        position: where the chain is, as one vector.
        count: 0 for a step that says nothing.
    """

    position: Numbers
    count: Numbers = 1.0


_is_log_sum = instance_of(LogSum)


def countable(events: PyTree) -> PyTree:
    """Events as arrays that can be summed: flags and integers become unsigned counts."""

    def convert(leaf: Any) -> Any:
        leaf = jnp.asarray(leaf)
        exact = not jnp.issubdtype(leaf.dtype, jnp.floating)
        return jax.lax.convert_element_type(leaf, np.uint32 if exact else leaf.dtype)

    return jax.tree.map(convert, events)


def add(first: PyTree, second: PyTree, xp: ModuleType = jnp) -> PyTree:
    """The sum of two tallies, by `xp`: `jax.numpy`, or NumPy on the host."""

    def both(a: Any, b: Any) -> Any:
        if isinstance(a, Visit):
            return Visit(xp.where(b.count > 0, b.position, a.position), a.count + b.count)
        if not _is_log_sum(a):
            return a + b
        shift = xp.maximum(
            xp.where(a.total > 0, a.shift, b.shift), xp.where(b.total > 0, b.shift, a.shift)
        )
        scaled = [x.total * xp.exp(xp.minimum(x.shift - shift, 0)) for x in (a, b)]
        return LogSum(shift, scaled[0] + scaled[1])

    return jax.tree.map(both, first, second, is_leaf=instance_of(LogSum, Visit))


def over_rows(tally: PyTree) -> PyTree:
    """The sum over the leading axis."""

    def summed(rows: KernelState) -> Any:
        if not _is_log_sum(rows):
            return rows.sum(axis=0, dtype=rows.dtype)
        shift = rows.shift.max(axis=0)
        return LogSum(shift, jnp.sum(rows.total * jnp.exp(rows.shift - shift), axis=0))

    return jax.tree.map(summed, tally, is_leaf=_is_log_sum)


def only_if(condition: Numbers, tally: PyTree) -> PyTree:
    """`tally` where `condition` holds, and nothing elsewhere."""
    return jax.tree.map(lambda x: jnp.where(condition, x, jnp.zeros_like(x)), countable(tally))


def nothing(tally: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), countable(tally))


def widened(tally: PyTree) -> PyTree:
    """A host copy in 64 bits, where counts do not wrap and sums keep growing."""
    return jax.tree.map(
        lambda x: np.asarray(x).astype(np.float64 if x.dtype.kind == "f" else np.int64), tally
    )
