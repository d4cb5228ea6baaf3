"""Run a one-chain function on many chains, with the chain axis last.

XLA on CPU vectorises the innermost axis, and a model's own axes are short. `jax.vmap` moves the
batch axis to the front whenever operands disagree, so we trace the function for one chain and
replay it with a trailing axis instead. A function with effects, such as a print or a mutable array,
is left to `jax.vmap`; and so, with a warning, is any that the replay fails on.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxmc.backend.batching.interpreter import Interpreter
from jaxmc.backend.fallback import warn_of_slower_route
from jaxmc.backend.jaxprs import Value
from jaxmc.backend.machine import on_cpu
from jaxmc.backend.pytree import PyTree, is_shared

# With fewer chains than a vector register holds, the model's own axes vectorise better.
FEWEST_CHAINS_LAST = 8


def map_chains(function: Callable[..., PyTree], *args: PyTree, axis: int = 0) -> PyTree:
    """`jax.vmap(function, axis, axis)(*args)` for `axis` 0 or −1, but faster on CPU.

    Each `Shared` node among the arguments is read from the first chain alone. Custom derivative
    rules are used up while tracing, so differentiate inside `function`, not through this call.
    """
    leaves, structure = jax.tree.flatten(args)
    batched = [
        not is_shared(node)
        for node in jax.tree.leaves(args, is_leaf=is_shared)  # it has exactly one leaf
    ]
    chains = leaves[0].shape[axis]
    leaves = [
        leaf if flag else lax.index_in_dim(leaf, 0, axis % leaf.ndim, keepdims=False)
        for leaf, flag in zip(leaves, batched, strict=True)
    ]

    def flat(*values: Value) -> PyTree:
        return function(*jax.tree.unflatten(structure, values))

    failure = None
    if on_cpu() and chains >= FEWEST_CHAINS_LAST:
        shapes = [
            jax.ShapeDtypeStruct(
                (x.shape[:-1] if axis else x.shape[1:]) if flag else x.shape,
                x.dtype,
                weak_type=jax.typeof(x).weak_type,
            )
            for x, flag in zip(leaves, batched, strict=True)
        ]
        program, results = jax.make_jaxpr(flat, return_shape=True)(*shapes)
        # Without effects, whatever a failed replay leaves in an outer trace is dead code.
        if not program.effects:
            try:
                moved = [
                    jnp.moveaxis(x, 0, -1) if flag and not axis else x
                    for x, flag in zip(leaves, batched, strict=True)
                ]
                wanted = [True] * len(program.out_avals)
                outputs = Interpreter(chains).replay(program, moved, batched, wanted)
                outputs = [jnp.asarray(x) if axis else jnp.moveaxis(x, -1, 0) for x in outputs]
                return jax.tree.unflatten(jax.tree.structure(results), outputs)
            except Exception as error:  # if the fault is the function's, `jax.vmap` raises it again
                failure = error
    in_axes = [axis if flag else None for flag in batched]
    mapped = jax.vmap(flat, in_axes, axis, axis_size=chains)(*leaves)
    if failure is not None:
        warn_of_slower_route("jax.vmap", failure)
    return mapped
