"""Which elements of its inputs each element of a function's result may depend on.

Every input element has a mark, and a result gets the largest among those that can reach it. That is
read from the traced program, so it holds at any position. An operation with no rule here is taken
to mix everything: the answer may be too large, and is never too small.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from jaxmc.backend.batching import analysis
from jaxmc.backend.batching.rules import ELEMENTWISE, bind, name_of
from jaxmc.backend.pytree import PyTree

_SPECIAL = "bessel_i0e bessel_i1e igamma igammac polygamma regularized_incomplete_beta zeta"
_MOVING = "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack transpose unstack"
_REDUCING = "argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum"
_RUNNING = "cumlogsumexp cummax cummin cumprod cumsum"


class Known(NamedTuple):
    """An array's `value` if the data alone decide it, and its `marks` unless all are zero."""

    value: Array | None = None
    marks: Array | None = None


def _shape(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def _full(known: Known, variable: Any) -> Array:
    return jnp.zeros(_shape(variable), np.int32) if known.marks is None else known.marks


def _over(marks: Array, axes: Sequence[int] | None, keepdims: bool = False) -> Array:
    return jnp.max(marks, None if axes is None else tuple(axes), keepdims=keepdims, initial=0)


def _mixed(marks: Array, axes: Sequence[int]) -> Array:
    return jnp.broadcast_to(_over(marks, axes, keepdims=True), marks.shape)


def _gather(eqn: JaxprEqn, inputs: list[Known], marks: list[Array]) -> Array:
    if inputs[1].value is not None:
        return bind(eqn, marks[0], inputs[1].value, fill_value=0)[0]
    numbers, shape = eqn.params["dimension_numbers"], _shape(eqn.outvars[0])
    axes = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
    of_indices = lax.broadcast_in_dim(_over(marks[1], [-1]), shape, axes)
    if inputs[0].marks is None:
        return of_indices
    anywhere = _mixed(marks[0], numbers.start_index_map), jnp.zeros_like(marks[1])
    return jnp.maximum(of_indices, bind(eqn, *anywhere, fill_value=0)[0])


def _dynamic_slice(eqn: JaxprEqn, inputs: list[Known], marks: list[Array]) -> Array:
    starts = [np.int32(0) if x.value is None else jnp.int32(x.value) for x in inputs[1:]]
    unknown = [axis for axis, x in enumerate(inputs[1:]) if x.value is None]
    return reduce(jnp.maximum, marks[1:], bind(eqn, _mixed(marks[0], unknown), *starts)[0])


def _product(eqn: JaxprEqn, marks: list[Array]) -> Array:
    """The result's axes are the batch's, then the left operand's free ones, then the right's."""
    summed, batch = eqn.params["dimension_numbers"]
    shape, first, sides = _shape(eqn.outvars[0]), len(batch[0]), []
    for side, own_summed, own_batch in zip(marks, summed, batch, strict=True):
        free = [axis for axis in range(side.ndim) if axis not in (*own_summed, *own_batch)]
        ordered = jnp.transpose(side, (*own_batch, *free, *own_summed))
        kept = _over(ordered, range(side.ndim - len(own_summed), side.ndim))
        axes = (*range(len(own_batch)), *range(first, first + len(free)))
        sides.append(lax.broadcast_in_dim(kept, shape, axes))
        first += len(free)
    return jnp.maximum(*sides)


def _scan(eqn: JaxprEqn, inputs: list[Known], marks: list[Array]) -> list[Array]:
    constants, carries = analysis.scan_sections(eqn)

    def step(carry: list[Array], sliced: list[Known]) -> tuple[list[Array], list[Array]]:
        carried = [Known(marks=x) for x in carry]
        results = _through(eqn.params["jaxpr"], [*inputs[:constants], *carried, *sliced])
        return results[:carries], results[carries:]

    start, sliced = marks[constants : constants + carries], inputs[constants + carries :]
    last, stacks = lax.scan(step, start, sliced, eqn.params["length"], eqn.params["reverse"])
    return [*last, *stacks]


def _marks(eqn: JaxprEqn, inputs: list[Known]) -> list[Array]:
    """Those of an equation's results, up to broadcasting."""
    name, flow = name_of(eqn), analysis.control_flow(eqn)
    if name in ELEMENTWISE or name in _SPECIAL.split():
        return [reduce(jnp.maximum, [x.marks for x in inputs if x.marks is not None])]
    marks = list(map(_full, inputs, eqn.invars))
    if name in _MOVING.split():
        return bind(eqn, *marks)
    if name in _REDUCING.split():
        return [_over(marks[0], eqn.params["axes"])]
    if name in _RUNNING.split():
        return [_mixed(marks[0], [eqn.params["axis"]])]
    if name == "gather":
        return [_gather(eqn, inputs, marks)]
    if name == "dynamic_slice":
        return [_dynamic_slice(eqn, inputs, marks)]
    if name == "dot_general":
        return [_product(eqn, marks)]
    if name == "cholesky":
        return [_mixed(marks[0], [-2, -1])]
    if name == "triangular_solve":
        along = -2 if eqn.params["left_side"] else -1
        return [jnp.maximum(_over(marks[0], [-2, -1], keepdims=True), _mixed(marks[1], [along]))]
    if flow == "scan":
        return _scan(eqn, inputs, marks)
    if name == "cond" and not eqn.effects:
        branches = [_through(branch, inputs[1:]) for branch in eqn.params["branches"]]
        return [reduce(jnp.maximum, each, marks[0]) for each in zip(*branches, strict=True)]
    return [reduce(jnp.maximum, [_over(x, None) for x in marks])] * len(eqn.outvars)


def _results(eqn: JaxprEqn, inputs: list[Known]) -> list[Known]:
    if (body := analysis.called(eqn)) is not None:
        return _evaluated(body, inputs)
    if all(x.value is not None for x in inputs) and not eqn.effects:
        return [Known(value=x) for x in bind(eqn, *(x.value for x in inputs))]
    if all(x.marks is None for x in inputs):
        return [Known()] * len(eqn.outvars)
    pairs = zip(_marks(eqn, inputs), eqn.outvars, strict=True)
    return [Known(marks=jnp.broadcast_to(marks, _shape(var))) for marks, var in pairs]


def _evaluated(program: analysis.Program, inputs: list[Known]) -> list[Known]:
    jaxpr = analysis.opened(program)
    known = dict(zip(jaxpr.constvars, map(Known, getattr(program, "consts", ())), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Known:
        return Known(value=atom.val) if isinstance(atom, Literal) else known[atom]

    for eqn, _ in analysis.Analysis().live(program):
        known.update(zip(eqn.outvars, _results(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _through(program: analysis.Program, inputs: list[Known]) -> list[Array]:
    return list(map(_full, _evaluated(program, inputs), analysis.opened(program).outvars))


def largest_marks(
    function: Callable[[dict[str, Array]], PyTree],
    example: dict[str, Array],
    marks: dict[str, Array],
) -> PyTree:
    """For each element of `function(example)`, the largest mark of an element that it may read.

    `marks` has integers for some entries of `example`, and 0 stands for none. They have a leading
    axis of separate questions, and so do the answers.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(example)

    def answer(marks: dict[str, Array]) -> list[Array]:
        return _through(program, [Known(marks=marks.get(name)) for name in sorted(example)])

    return jax.tree.unflatten(jax.tree.structure(shapes), jax.vmap(answer)(marks))
