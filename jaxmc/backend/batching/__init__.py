"""Run a one-chain function on many chains, with the chain axis last.

XLA on CPU vectorises the innermost axis, and a model's own axes are short. `jax.vmap` moves the
batch axis to the front whenever operands disagree, so we trace the function for one chain and
replay it with a trailing axis instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxmc.backend.batching.interpreter import Interpreter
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

    def flat(*values: Any) -> PyTree:
        return function(*jax.tree.unflatten(structure, values))

    if jax.default_backend() != "cpu" or chains < FEWEST_CHAINS_LAST:
        in_axes = [axis if flag else None for flag in batched]
        return jax.vmap(flat, in_axes, axis, axis_size=chains)(*leaves)

    leaves = [jnp.moveaxis(x, axis, -1) if b else x for x, b in zip(leaves, batched, strict=True)]
    shapes = [
        jax.ShapeDtypeStruct(
            x.shape[:-1] if b else x.shape, x.dtype, weak_type=jax.typeof(x).weak_type
        )
        for x, b in zip(leaves, batched, strict=True)
    ]
    program, out_shapes = jax.make_jaxpr(flat, return_shape=True)(*shapes)
    wanted = [True] * len(jax.tree.leaves(out_shapes))
    outputs = Interpreter(chains).replay(program, leaves, batched, wanted)
    return jax.tree.unflatten(
        jax.tree.structure(out_shapes), [jnp.moveaxis(x, -1, axis) for x in outputs]
    )
