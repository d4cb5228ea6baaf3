"""Loops and branches for kernels: always bounded, and valid inside `jax.shard_map`.

A GPU copies the predicate of a loop to the host at every test, unless XLA knows the trip count.
So off CPU a loop that depends on data takes several iterations for each test, and discards those
past its end. The result is the same.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxmc.backend.jaxprs import find
from jaxmc.backend.machine import on_cpu
from jaxmc.backend.pytree import PyTree, is_traced
from jaxmc.core.types import Key
from jaxmc.random.varying import varies, vary_like

Carry = TypeVar("Carry")
Body = Callable[[Array, Carry], Carry]

# Iterations for each test. Half of one less than this is wasted on average. A search is as long
# as that of the slowest chain, which hides most of it; a counted loop is often a few gradients.
_SEARCH_BLOCK = 4
_COUNTED_BLOCK = 2


def loop_while(
    active: Callable[[Carry], Array], body: Body[Carry], carry: Carry, bound: int | Array, key: Key
) -> Carry:
    """Apply `body(index, carry)` while `active(carry)`, at most `bound` times.

    Args:
        active: whether to go on.
        body: from the iteration's number and the carry to the next carry. Under `vmap` and on an
            accelerator it is also run on finished carries, and those results are discarded.
        carry: a pytree of arrays, whose shapes and types stay fixed.
        bound: the most iterations. The kernel must stay exact when it is reached.
        key: the step's key. It is not drawn from; it tells which devices the carry differs between.

    Returns:
        The last carry.
    """
    carry = vary_like(carry, key, carry)

    def typed(index: Array, now: Carry) -> Carry:
        return vary_like(body(index, now), carry)

    def unfinished(index: Array, now: Carry) -> Array:
        return (index < bound) & active(now)

    if not on_cpu():
        return _in_blocks(unfinished, typed, carry, bound, _SEARCH_BLOCK)
    return _while(unfinished, typed, carry)


def loop_for(count: int | Array, body: Body[Carry], carry: Carry, key: Key) -> Carry:
    """Apply `body(index, carry)` `count` times.

    Args:
        count: a Python integer, which XLA then knows; or a traced integer or boolean.
        body: from the iteration's number and the carry to the next carry.
        carry: a pytree of arrays, whose shapes and types stay fixed.
        key: as for `loop_while`.

    Returns:
        The last carry.
    """
    carry = vary_like(carry, key, carry)

    def typed(index: Array, now: Carry) -> Carry:
        return vary_like(body(index, now), carry)

    if not is_traced(count):
        return lax.fori_loop(np.int32(0), np.int32(count), typed, carry)
    stop = jnp.asarray(count).astype(np.int32)
    if on_cpu():
        return lax.fori_loop(np.int32(0), stop, typed, carry)
    bound = 1 if jnp.result_type(count).kind == "b" else stop
    return _in_blocks(lambda index, _: index < stop, typed, carry, bound, _COUNTED_BLOCK)


def branch(
    index: int | Array, branches: Sequence[Callable[[Carry], PyTree]], carry: Carry, key: Key
) -> PyTree:
    """Apply one of several functions. If `index` differs between chains, all of them run.

    Args:
        index: which to apply.
        branches: functions of the carry, whose results have the same shapes and types.
        carry: a pytree of arrays.
        key: as for `loop_while`.

    Returns:
        `branches[index](carry)`.
    """
    carry = vary_like(carry, key, carry, index)
    varying = [lambda x, f=f: vary_like(f(x), key, x) for f in branches]
    if not varies(index):
        return lax.switch(index, varying, carry)
    # JAX cannot batch a switch whose index differs between devices while its constants do not.
    return jax.tree.map(
        lambda *results: lax.select_n(index, *results), *(f(carry) for f in varying)
    )


def _while(
    unfinished: Callable[[Array, Carry], Array], body: Body[Carry], carry: Carry, stride: int = 1
) -> Carry:
    first: tuple[PyTree, Carry] = np.int32(0), carry
    return lax.while_loop(
        lambda loop: unfinished(*loop),
        lambda loop: (loop[0] + stride, body(*loop)),
        first,
    )[1]


def _in_blocks(
    unfinished: Callable[[Array, Carry], Array],
    body: Body[Carry],
    carry: Carry,
    bound: int | Array,
    block: int,
) -> Carry:
    """`_while`, with `block` iterations for each test, or no test if `bound` fits in one block."""
    body = jax.jit(body)  # so that it is traced once
    if _waits_for_host(jax.make_jaxpr(body)(np.int32(0), carry).jaxpr):
        return _while(unfinished, body, carry)  # spare iterations would only add to the waits

    def masked(index: Array, now: Carry) -> Carry:
        keep = unfinished(index, now)
        return jax.tree.map(lambda new, old: jnp.where(keep, new, old), body(index, now), now)

    def several(count: int, first: Array, now: Carry) -> Carry:
        return lax.fori_loop(np.int32(0), np.int32(count), lambda i, x: masked(first + i, x), now)

    if isinstance(bound, int) and bound <= block:
        return several(bound, jnp.int32(0), carry)
    return _while(unfinished, lambda first, now: several(block, first, now), carry, block)


def _waits_for_host(program: Jaxpr) -> bool:
    """Whether it holds a loop of unknown length, or a callback."""
    return bool(program.effects or find(program, _is_a_wait))


def _is_a_wait(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "while" or eqn.primitive.name.endswith("callback")
