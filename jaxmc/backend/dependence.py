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
from jax.extend.core import JaxprEqn

from jaxmc.backend import jaxprs
from jaxmc.backend.jaxprs import ELEMENTWISE, bind, name_of
from jaxmc.backend.pytree import PyTree

_SPECIAL = "bessel_i0e bessel_i1e igamma igammac polygamma regularized_incomplete_beta zeta"
_MOVING = "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack transpose unstack"
_REDUCING = "argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum"
_RUNNING = "cumlogsumexp cummax cummin cumprod cumsum"

# The values of one operand that decide the result, whatever the others are.
_ABSORBING: dict[str, Callable[[Array], Array]] = {
    **dict.fromkeys(("mul", "and", "reduce_and", "reduce_prod"), lambda x: jnp.equal(x, 0)),
    **dict.fromkeys(("add", "sub", "reduce_sum"), lambda x: ~jnp.isfinite(x)),
    **dict.fromkeys(
        ("or", "reduce_or"), lambda x: (jnp.result_type(x).kind == "b") & jnp.equal(x, 1)
    ),
}


class Known(NamedTuple):
    """An array's `value` if it is known, and its `marks` unless all are zero."""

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
    if inputs[1].value is not None and inputs[1].marks is None:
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
    unknown = [axis for axis, x in enumerate(inputs[1:]) if x.value is None or x.marks is not None]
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


def _moved(eqn: JaxprEqn, inputs: list[Known]) -> list[Array]:
    """The marks of the results of an equation that is no loop or branch, up to broadcasting."""
    name = name_of(eqn)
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
    return [reduce(jnp.maximum, [_over(x, None) for x in marks])] * len(eqn.outvars)


def _absorbed(eqn: JaxprEqn, inputs: list[Known], marks: Array) -> Array:
    """Without the marks of operands that a known, unmarked one makes irrelevant, as a mask does."""
    name = name_of(eqn)
    if name == "select_n" and inputs[0].value is not None:
        which, *cases = map(_full, inputs, eqn.invars)
        return jnp.maximum(which, lax.select_n(inputs[0].value, *cases))
    for known in inputs if name in _ABSORBING else ():
        if known.value is not None:
            decides = _ABSORBING[name](known.value) & (known.marks is None or known.marks == 0)
            axes = eqn.params.get("axes", ())
            marks = jnp.where(jnp.any(decides, axes), 0, marks)
    return marks


class Marking(NamedTuple):
    """Carries marks through a program.

    Attributes:
        by_element: whether each element has a mark. If not, each array has one, which is quicker.
        absorbs: whether a mask, or another operand that decides the result alone, stops marks.
        seeded: tells the equations whose results may get marks of their own from `seeds`.
    """

    by_element: bool = True
    absorbs: bool = False
    seeded: Callable[[JaxprEqn], bool] = lambda eqn: False
    seeds: Callable[[JaxprEqn, list[Known]], Array | None] = lambda eqn, inputs: None

    def _filled(self, known: Known, variable: Any) -> Array:
        if self.by_element:
            return _full(known, variable)
        return jnp.zeros((), np.int32) if known.marks is None else known.marks

    def _through(self, program: jaxprs.Program, inputs: list[Known]) -> list[Known]:
        """With marks on every result."""
        pairs = zip(self.results(program, inputs), jaxprs.opened(program).outvars, strict=True)
        return [Known(x.value, self._filled(x, var)) for x, var in pairs]

    def _scan(self, eqn: JaxprEqn, inputs: list[Known]) -> list[Any]:
        body, (start, count) = eqn.params["jaxpr"], jaxprs.scan_sections(eqn)
        # A carry keeps its value if it is computed from known ones alone, as a counter is.
        unknown, before = [frozenset({0} if x.value is None else ()) for x in inputs], None
        while unknown != before:
            before, results = list(unknown), jaxprs.sources(body, unknown)
            for index in range(count):
                unknown[start + index] |= results[index]
        carried = slice(start, start + count)

        def kept(carry: list[Known]) -> list[Known]:
            triples = zip(carry, unknown[carried], eqn.invars[carried], strict=True)
            return [
                Known(None if lost else x.value, self._filled(x, var)) for x, lost, var in triples
            ]

        sliced = inputs[start + count :]
        whole = [Known(marks=None if self.by_element else x.marks) for x in sliced]

        def step(carry: list[Known], rows: list[Known]) -> tuple[list[Known], list[Any]]:
            if not self.by_element:
                rows = [Known(row.value, x.marks) for row, x in zip(rows, whole, strict=True)]
            results = self._through(body, [*inputs[:start], *carry, *rows])
            return kept(results[:count]), [x.marks for x in results[count:]]

        rows = sliced if self.by_element else [Known(x.value) for x in sliced]
        settings = eqn.params["length"], eqn.params["reverse"]
        last, stacks = lax.scan(step, kept(inputs[carried]), rows, *settings)
        return [
            *(x.marks for x in last),
            *(x if self.by_element else _over(x, None) for x in stacks),
        ]

    def _cond(self, eqn: JaxprEqn, inputs: list[Known]) -> list[Array]:
        branches = [self._through(branch, inputs[1:]) for branch in eqn.params["branches"]]
        index, found = inputs[0], []
        for cases in ([x.marks for x in each] for each in zip(*branches, strict=True)):
            if self.absorbs and index.value is not None:
                cases = [lax.select_n(index.value, *cases)]
            found.append(reduce(jnp.maximum, cases, self._filled(index, eqn.invars[0])))
        return found

    def _marks(self, eqn: JaxprEqn, inputs: list[Known]) -> list[Array] | None:
        marked = list({id(x.marks): x.marks for x in inputs if x.marks is not None}.values())
        has_seeds = any(jaxprs.find(body, self.seeded) for body in jaxprs.inner_programs(eqn))
        if has_seeds or (marked and self.by_element):
            if jaxprs.control_flow(eqn) == "scan":
                return self._scan(eqn, inputs)
            if name_of(eqn) == "cond" and not eqn.effects:
                return self._cond(eqn, inputs)
        if not marked:
            return None
        if not self.by_element:
            return [reduce(jnp.maximum, marked)] * len(eqn.outvars)
        marks = _moved(eqn, inputs)
        return [_absorbed(eqn, inputs, marks[0]), *marks[1:]] if self.absorbs and marks else marks

    def _rule(self, eqn: JaxprEqn, *operands: Known) -> list[Known]:
        inputs, nothing = list(operands), [None] * len(eqn.outvars)
        if (body := jaxprs.called(eqn)) is not None:
            return self.results(body, inputs)
        is_known = all(x.value is not None for x in inputs) and not eqn.effects
        values = bind(eqn, *(x.value for x in inputs)) if is_known else nothing
        marks: list[Any] = self._marks(eqn, inputs) or nothing
        if self.seeded(eqn) and (own := self.seeds(eqn, inputs)) is not None:
            own = own if self.by_element else _over(own, None)
            marks = [own if marks[0] is None else jnp.maximum(marks[0], own)]
        if self.by_element:
            pairs = zip(marks, eqn.outvars, strict=True)
            marks = [x if x is None else jnp.broadcast_to(x, _shape(var)) for x, var in pairs]
        return list(map(Known, values, marks))

    def results(
        self, program: jaxprs.Program, inputs: list[Known], given: jaxprs.Values | None = None
    ) -> list[Known]:
        """What is known of the results. `given` may stand for constants and literals."""
        live = jaxprs.live(program)
        return jaxprs.interpret(
            program, inputs, self._rule, lambda x, _: Known(x), given=given, only=live
        )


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
        inputs = [Known(marks=marks.get(name)) for name in sorted(example)]
        return list(map(_full, Marking().results(program, inputs), program.jaxpr.outvars))

    return jax.tree.unflatten(jax.tree.structure(shapes), jax.vmap(answer)(marks))
