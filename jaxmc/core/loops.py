"""Loops and branches for kernels: always bounded, and valid inside `jax.shard_map`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxmc.random.varying import varies, vary_like

Carry = TypeVar("Carry")


def loop_while(
    active: Callable[[Carry], Array],
    body: Callable[[Any, Carry], Carry],
    carry: Carry,
    bound: Any,
    key: Array,
) -> Carry:
    """Apply `body(round, carry)` while `active(carry)`, at most `bound` times.

    `key` is the step's key. It only tells which devices the carry may differ between.
    """
    carry = vary_like(carry, key, carry)
    return lax.while_loop(
        lambda loop: (loop[0] < bound) & active(loop[1]),
        lambda loop: (loop[0] + 1, vary_like(body(*loop), carry)),
        (np.int32(0), carry),
    )[1]


def loop_for(count: Any, body: Callable[[Array, Carry], Carry], carry: Carry, key: Array) -> Carry:
    """Apply `body(round, carry)` `count` times."""
    carry = vary_like(carry, key, carry)
    return lax.fori_loop(
        np.int32(0),
        np.int32(count) if isinstance(count, int) else count.astype(np.int32),
        lambda index, inner: vary_like(body(index, inner), carry),
        carry,
    )


def branch(index: Any, branches: Sequence[Callable[[Carry], Any]], carry: Carry, key: Array) -> Any:
    """`branches[index](carry)`."""
    carry = vary_like(carry, key, carry, index)
    varying = [lambda x, f=f: vary_like(f(x), key, x) for f in branches]
    if not varies(index):
        return lax.switch(index, varying, carry)
    # JAX cannot batch a switch whose index differs between devices while its constants do not.
    return jax.tree.map(
        lambda *results: lax.select_n(index, *results), *(f(carry) for f in varying)
    )
