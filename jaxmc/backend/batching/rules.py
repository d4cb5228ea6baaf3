"""How single primitives take a trailing chain axis.

A primitive with no rule here goes through `jax.vmap`: slower, and never wrong.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import JaxprEqn

from jaxmc.backend.jaxprs import BUILT_IN, ELEMENTWISE, Flags, Value, bind, name_of

# These count their axes from the front, so a trailing axis changes none of their parameters.
AXES_FROM_FRONT = """
    argmax argmin concatenate cumlogsumexp cummax cummin cumprod cumsum reduce_and reduce_max
    reduce_min reduce_or reduce_prod rev split squeeze stack unstack
""".split()  # noqa: SIM905

# A product of two batched operands with at most this many terms is multiplied out and summed.
_SMALL_PRODUCT = 4096

# XLA hands a sum to a library, and the call costs more than adding this many terms in line.
_SHORT_SUM = 4

Rule = Callable[[JaxprEqn, list[Value], Flags, int], list[Value] | None]


def with_chains(value: Value, chains: int) -> Value:
    shape = jnp.shape(value)
    return lax.broadcast_in_dim(value, (*shape, chains), range(len(shape)))


def _all_batched(operands: list[Value], batched: Flags, chains: int) -> list[Value]:
    return [x if b else with_chains(x, chains) for x, b in zip(operands, batched, strict=True)]


def _elementwise(eqn: JaxprEqn, operands: list[Value], batched: Flags, chains: int) -> list[Value]:
    shape = (*eqn.outvars[0].aval.shape, chains)  # type: ignore[attr-defined]
    takes_scalars = eqn.primitive.name not in ("select_n", "clamp", "add_any")

    def widen(operand: Value, flag: bool) -> Value:
        rank = jnp.ndim(operand) - flag
        if jnp.shape(operand) == shape or (takes_scalars and not flag and rank == 0):
            return operand
        return lax.broadcast_in_dim(operand, shape, [*range(rank), *[len(shape) - 1] * flag])

    return bind(eqn, *map(widen, operands, batched))


def _unchanged(eqn: JaxprEqn, operands: list[Value], batched: Flags, chains: int) -> list[Value]:
    return bind(eqn, *_all_batched(operands, batched, chains))


def _add_up(terms: Value, axes: tuple[int, ...]) -> Value:
    """A sum, written out as additions if it is over one short axis."""
    if len(axes) != 1 or not 0 < terms.shape[axes[0]] <= _SHORT_SUM:
        return lax.reduce_sum(terms, axes)
    (axis,) = axes
    each = (lax.slice_in_dim(terms, i, i + 1, axis=axis) for i in range(terms.shape[axis]))
    return lax.squeeze(reduce(lax.add, each), axes)


def _sum(eqn: JaxprEqn, operands: list[Value], batched: Flags, chains: int) -> list[Value]:
    return [_add_up(operands[0], eqn.params["axes"])]


def _reduce(
    eqn: JaxprEqn, operands: list[Value], batched: Flags, chains: int
) -> list[Value] | None:
    count = len(operands) // 2
    if any(batched[count:]):
        return None
    return bind(eqn, *_all_batched(operands[:count], batched[:count], chains), *operands[count:])


def _broadcast(eqn: JaxprEqn, operands: list[Value], batched: Flags, chains: int) -> list[Value]:
    shape, axes = eqn.params["shape"], eqn.params["broadcast_dimensions"]
    return [lax.broadcast_in_dim(operands[0], (*shape, chains), (*axes, len(shape)))]


def _reshape(eqn: JaxprEqn, operands: list[Value], batched: Flags, chains: int) -> list[Value]:
    order = eqn.params["dimensions"]
    order = None if order is None else (*order, len(order))
    return [lax.reshape(operands[0], (*eqn.params["new_sizes"], chains), order)]


def _bitcast(eqn: JaxprEqn, operands: list[Value], batched: Flags, chains: int) -> list[Value]:
    """Between types of different widths it adds or removes the last axis."""
    if jnp.ndim(operands[0]) == eqn.outvars[0].aval.ndim + 1:  # type: ignore[attr-defined]
        return bind(eqn, *operands)
    return [jnp.moveaxis(bind(eqn, jnp.moveaxis(operands[0], -1, 0))[0], 0, -1)]


def _transpose(eqn: JaxprEqn, operands: list[Value], batched: Flags, chains: int) -> list[Value]:
    order = eqn.params["permutation"]
    return [lax.transpose(operands[0], (*order, len(order)))]


def _slice(eqn: JaxprEqn, operands: list[Value], batched: Flags, chains: int) -> list[Value]:
    start, stop, strides = (eqn.params[k] for k in ("start_indices", "limit_indices", "strides"))
    return [lax.slice(operands[0], (*start, 0), (*stop, chains), strides and (*strides, 1))]


def _pad(eqn: JaxprEqn, operands: list[Value], batched: Flags, chains: int) -> list[Value] | None:
    if batched[1]:
        return None
    return bind(eqn, *operands, padding_config=(*eqn.params["padding_config"], (0, 0, 0)))


def _dynamic_slice(
    eqn: JaxprEqn, operands: list[Value], batched: Flags, chains: int
) -> list[Value] | None:
    if any(batched[1:]) or len(operands) == 1:
        return None
    zero = lax.full_like(operands[1], 0)
    return bind(eqn, *operands, zero, slice_sizes=(*eqn.params["slice_sizes"], chains))


def _dynamic_update(
    eqn: JaxprEqn, operands: list[Value], batched: Flags, chains: int
) -> list[Value] | None:
    if any(batched[2:]) or len(operands) == 2:
        return None
    arrays = _all_batched(operands[:2], batched[:2], chains)
    return bind(eqn, *arrays, *operands[2:], lax.full_like(operands[2], 0))


def _with_chain_index(indices: Value) -> Value:
    """Each chain's index vectors, ending in its own number. `vmap` would instead move the chains of
    the indexed array to the front, and so copy all of it to reach one element."""
    indices = jnp.swapaxes(indices, -1, -2)
    indices = indices.astype("int32") if indices.dtype.itemsize < 4 else indices
    chain = lax.broadcasted_iota(indices.dtype, (*indices.shape[:-1], 1), indices.ndim - 2)
    return lax.concatenate([indices, chain], indices.ndim - 1)


def _gather(
    eqn: JaxprEqn, operands: list[Value], batched: Flags, chains: int
) -> list[Value] | None:
    axes = eqn.params["dimension_numbers"]
    if not batched[0]:
        return None
    if batched[1]:
        own = operands[0].ndim - 1
        axes = axes._replace(
            collapsed_slice_dims=(*axes.collapsed_slice_dims, own),
            start_index_map=(*axes.start_index_map, own),
        )
        sizes = (*eqn.params["slice_sizes"], 1)
        changes = {"dimension_numbers": axes, "slice_sizes": sizes, "indices_are_sorted": False}
        return bind(eqn, operands[0], _with_chain_index(operands[1]), **changes)
    last = eqn.outvars[0].aval.ndim  # type: ignore[attr-defined]
    return bind(
        eqn,
        *operands,
        dimension_numbers=axes._replace(offset_dims=(*axes.offset_dims, last)),
        slice_sizes=(*eqn.params["slice_sizes"], chains),
    )


def _scatter(
    eqn: JaxprEqn, operands: list[Value], batched: Flags, chains: int
) -> list[Value] | None:
    target, updates = _all_batched(operands[::2], batched[::2], chains)
    axes = eqn.params["dimension_numbers"]
    if batched[1]:
        own = target.ndim - 1
        axes = axes._replace(
            inserted_window_dims=(*axes.inserted_window_dims, own),
            scatter_dims_to_operand_dims=(*axes.scatter_dims_to_operand_dims, own),
        )
        indices = _with_chain_index(operands[1])
        return bind(eqn, target, indices, updates, dimension_numbers=axes, indices_are_sorted=False)
    axes = axes._replace(update_window_dims=(*axes.update_window_dims, updates.ndim - 1))
    return bind(eqn, target, operands[1], updates, dimension_numbers=axes)


def _dot(eqn: JaxprEqn, operands: list[Value], batched: Flags, chains: int) -> list[Value] | None:
    contracted, paired = eqn.params["dimension_numbers"]
    shapes = [atom.aval.shape for atom in eqn.invars]  # type: ignore[attr-defined]
    free = [
        [axis for axis in range(len(shape)) if axis not in (*contracted[side], *paired[side])]
        for side, shape in enumerate(shapes)
    ]
    if batched == (False, True):
        return bind(eqn, *operands)
    if batched == (True, False):
        # With the operands exchanged the chains come out last, and no transpose moves them.
        (product,) = bind(eqn, *operands[::-1], dimension_numbers=(contracted[::-1], paired[::-1]))
        start = len(paired[0])
        middle, stop = start + len(free[1]), product.ndim - 1
        order = (*range(start), *range(middle, stop), *range(start, middle), stop)
        return [lax.transpose(product, order)]
    result: Any = eqn.outvars[0].aval
    summed = [shapes[0][axis] for axis in contracted[0]]
    terms = (*summed, *result.shape, chains)
    too_big = math.prod(terms[:-1]) > max(_SMALL_PRODUCT, *map(math.prod, shapes))
    if too_big or result.dtype == bool:
        return None
    factors = []
    common = len(summed) + len(paired[0])
    for side, start in enumerate((common, common + len(free[0]))):
        order = (*contracted[side], *paired[side], *free[side], len(shapes[side]))
        places = (*range(common), *range(start, start + len(free[side])), len(terms) - 1)
        factor = lax.transpose(operands[side], order).astype(result.dtype)
        factors.append(lax.broadcast_in_dim(factor, terms, places))
    return [_add_up(lax.mul(*factors), tuple(range(len(summed))))]


_RULES: dict[str, Rule] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(AXES_FROM_FRONT, _unchanged),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-min", "scatter-max"), _scatter),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "pad": _pad,
    "reduce": _reduce,
    "reduce_sum": _sum,
    "reshape": _reshape,
    "slice": _slice,
    "transpose": _transpose,
}


def batched_results(eqn: JaxprEqn, batched: Flags) -> Flags:
    """Which results differ between chains, given that some operands do.

    A batching rule may reduce over the batch, as Equinox's do to keep a loop's test or an error's
    branch the same for all. So for any but JAX's plain primitives, `jax.vmap` is asked.
    """
    name, found = name_of(eqn), [True] * len(eqn.outvars)
    if name in _RULES or (name in BUILT_IN and not eqn.primitive.multiple_results):
        return tuple(found)

    @custom_vmap
    def observe(marker: Value, results: list[Value]) -> Value:
        return marker

    @observe.def_vmap
    def _(size: int, flags: list[Any], marker: Value, results: list[Value]) -> tuple[Value, bool]:
        found[:] = flags[1]
        return marker, True

    def trial(*operands: Value) -> None:
        values = [with_chains(x, 2) if b else x for x, b in zip(operands, batched, strict=True)]
        axes = 0, [-1 if flag else None for flag in batched]
        jax.vmap(lambda marker, xs: observe(marker, bind(eqn, *xs)), axes)(jnp.zeros(2), values)

    jax.make_jaxpr(trial)(*(atom.aval for atom in eqn.invars))
    return tuple(found)


def apply(
    eqn: JaxprEqn, operands: list[Value], batched: Flags, outputs: Flags, chains: int
) -> list[Value]:
    """Evaluate one equation that has a batched operand; `outputs` are its `batched_results`."""
    rule = _RULES.get(name_of(eqn))
    results = rule(eqn, operands, batched, chains) if rule else None
    if results is None:
        in_axes, out_axes = ([-1 if flag else None for flag in x] for x in (batched, outputs))
        return jax.vmap(partial(bind, eqn), in_axes, out_axes)(*operands)
    return results
