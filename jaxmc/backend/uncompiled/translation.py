"""Turn a jaxpr into a `Routine`: calls are opened, constants folded and broadcasts put off."""

import contextlib
import math
from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxmc.backend import jaxprs
from jaxmc.backend.uncompiled import keys, operations
from jaxmc.backend.uncompiled.operations import Array, Equation
from jaxmc.backend.uncompiled.routine import (
    FLOATS,
    SECONDS_A_CALL,
    SECONDS_A_NUMBER,
    Call,
    Routine,
    as_array,
    as_arrays,
    flushed,
    is_key_type,
    refuse_subnormal,
)
from jaxmc.random import threefry

Variable = Any  # of a jaxpr, or a literal
Shape = tuple[int, ...]

# A loop of unknown length is taken to be short, as a search for a valid start is.
_USUAL_ROUNDS, _MOST_ROUNDS = 4, 24

_LARGEST_FOLDED = 2**16


class Value(NamedTuple):
    """The array in `slot` has this `shape`, which broadcasts to the one in the jaxpr."""

    slot: int
    shape: Shape


def translate(program: jaxprs.Program) -> Routine:
    """If the program has effects or NumPy cannot follow it, the routine takes infinitely long."""
    jaxpr = jaxprs.opened(program)
    by_xla = jax.jit(jaxpr_as_fun(ClosedJaxpr(jaxpr, getattr(program, "consts", ()))))
    dtypes = [var.aval.dtype for var in jaxpr.invars]
    if not jaxpr.effects:
        # NumPy cannot match XLA on a subnormal constant.
        with contextlib.suppress(FloatingPointError), np.errstate(all="ignore", under="raise"):
            writer = _Writer()
            results = writer.body(program, [writer.slot(var.aval.shape) for var in jaxpr.invars])
            outputs = [value.slot for value in writer.in_full(results, jaxpr.outvars)]
            return Routine(dtypes, writer.slots, writer.calls, outputs, by_xla)
    whole = len(dtypes)
    calls = [Call(lambda *args: as_arrays(by_xla(*args)), tuple(range(whole)), whole, math.inf)]
    outputs = [whole + 1 + index for index in range(len(jaxpr.outvars))]
    calls += [Call(itemgetter(i), (whole,), slot, 0) for i, slot in enumerate(outputs)]
    routine = Routine(dtypes, [None] * (whole + len(calls)), calls, outputs, by_xla)
    routine.seconds = math.inf  # even if it has no results
    return routine


def _through_jax(eqn: Equation, *operands: Array) -> list[Array]:
    # Another library's primitive may rely on getting JAX's own arrays.
    results = zip(jaxprs.bind(eqn, *map(jax.numpy.asarray, operands)), eqn.outvars, strict=True)
    return [as_array(result, var.aval.dtype) for result, var in results]


def _scan(eqn: Equation, body: Routine, *operands: Array) -> list[Array]:
    start, carries = jaxprs.scan_sections(eqn)
    carry, sliced = operands[start : start + carries], operands[start + carries :]
    stacks = [np.empty(var.aval.shape, var.aval.dtype) for var in eqn.outvars[carries:]]
    for index in range(eqn.params["length"])[:: -1 if eqn.params["reverse"] else 1]:
        results = body(*operands[:start], *carry, *[array[index] for array in sliced])
        carry = tuple(results[:carries])
        for stack, row in zip(stacks, results[carries:], strict=True):
            stack[index] = row
    return [*carry, *stacks]


def _while(eqn: Equation, test: Routine, body: Routine, *operands: Array) -> list[Array]:
    sections: tuple[Sequence[Array], ...] = jaxprs.while_sections(eqn, operands)
    for_test, for_body, carry = sections
    for _ in range(_MOST_ROUNDS):
        # A loop that `jax.vmap` batched has a test for each of its carries' leading indices.
        if not (active := np.asarray(test(*for_test, *carry)[0])).any():
            return list(carry)
        pairs = zip(body(*for_body, *carry), carry, strict=True)
        carry = [
            np.where(active.T, np.transpose(new), np.transpose(old)).T.copy()
            if active.ndim
            else new
            for new, old in pairs
        ]
    raise TimeoutError  # `Routine.apply` then leaves the whole call to XLA


def _is_plain(eqn: Equation) -> bool:
    """Whether NumPy has all its types: it has no keys, and rounds half precision differently."""
    dtypes = [var.aval.dtype for var in (*eqn.invars, *eqn.outvars)]
    return all(
        not is_key_type(dtype) and (dtype.kind in "biu" or dtype in (np.float32, np.float64))
        for dtype in dtypes
    )


class _Writer:
    def __init__(self) -> None:
        self.slots: list[Array] = []  # None, except for constants
        self.calls: list[Call] = []

    def slot(self, shape: Shape, constant: Array = None) -> Value:
        self.slots.append(constant)
        return Value(len(self.slots) - 1, shape)

    def constant(self, value: Array, var: Variable) -> Value:
        array = as_array(value, var.aval.dtype)
        if not is_key_type(array.dtype) and array.dtype in FLOATS:
            refuse_subnormal(array)
        return self.slot(var.aval.shape, array)

    def call(self, function: operations.Function, inputs: Sequence[Value], shape: Shape) -> Value:
        size = max([math.prod(shape), *(math.prod(value.shape) for value in inputs)])
        known = [self.slots[value.slot] for value in inputs]
        if size <= _LARGEST_FOLDED and all(x is not None for x in known):
            with np.errstate(all="ignore"):
                return self.slot(shape, flushed(function(*known)))
        result, seconds = self.slot(shape), SECONDS_A_CALL + SECONDS_A_NUMBER * size
        self.calls.append(Call(function, tuple(x.slot for x in inputs), result.slot, seconds))
        return result

    def call_for(
        self,
        eqn: Equation,
        function: operations.Function,
        inputs: Sequence[Value],
        seconds: float,
        left_to_jax: int = 0,
    ) -> list[Value]:
        """A call that takes all of an equation's operands, and returns a list of its results."""
        whole, slots = self.slot(()), tuple(x.slot for x in self.in_full(inputs, eqn.invars))
        self.calls.append(Call(function, slots, whole.slot, seconds, left_to_jax))
        shapes = enumerate(var.aval.shape for var in eqn.outvars)
        return [self.call(itemgetter(index), [whole], shape) for index, shape in shapes]

    def in_full(self, values: Sequence[Value], variables: Sequence[Variable]) -> list[Value]:
        def full(value: Value, shape: Shape) -> Value:
            if value.shape == shape:
                return value
            return self.call(partial(operations.spread, shape), [value], shape)

        return [full(x, var.aval.shape) for x, var in zip(values, variables, strict=True)]

    def body(self, program: jaxprs.Program, args: Sequence[Value]) -> list[Value]:
        return jaxprs.interpret(program, args, self.equation, self.constant)

    def equation(self, eqn: Equation, *inputs: Value) -> list[Value]:
        name = jaxprs.name_of(eqn)
        if (body := jaxprs.called(eqn)) is not None:
            return self.body(body, inputs)
        if platforms := eqn.params.get("branches_platforms"):
            chosen = next((i for i, each in enumerate(platforms) if "cpu" in (each or ())), -1)
            return self.body(eqn.params["branches"][chosen], inputs[1:])
        has_keys = any(
            is_key_type(var.aval.dtype) for var in eqn.outvars
        )  # which NumPy cannot mask
        if jaxprs.control_flow(eqn) == "while" and not (
            has_keys and eqn.params["cond_jaxpr"].out_avals[0].ndim
        ):
            parts = [translate(eqn.params[part]) for part in ("cond_jaxpr", "body_jaxpr")]
            usual = _USUAL_ROUNDS * sum(x.seconds for x in parts), sum(x.left_to_jax for x in parts)
            return self.call_for(eqn, partial(_while, eqn, *parts), inputs, *usual)
        if name and _is_plain(eqn) and (results := self.plain(eqn, inputs)) is not None:
            return results
        if function := keys.on_keys(eqn):
            each = SECONDS_A_CALL + SECONDS_A_NUMBER * eqn.outvars[0].aval.size
            return self.call_for(eqn, function, inputs, threefry.OPERATIONS * each)
        # JAX would compile a whole loop. Keys are wrapped and unwrapped with no compilation.
        seconds = math.inf if name in ("while", "scan") else 100 * SECONDS_A_CALL
        sizes = sum(math.prod(var.aval.shape) for var in (*eqn.invars, *eqn.outvars))
        compiles = name not in ("random_wrap", "random_unwrap")
        cost = seconds + SECONDS_A_NUMBER * sizes, compiles
        return self.call_for(eqn, partial(_through_jax, eqn), inputs, *cost)

    def plain(self, eqn: Equation, inputs: Sequence[Value]) -> list[Value] | None:
        name, flow = eqn.primitive.name, jaxprs.control_flow(eqn)
        if flow == "cond":
            branches = [translate(branch) for branch in eqn.params["branches"]]
            cost = max(x.seconds for x in branches), sum(x.left_to_jax for x in branches)
            return self.call_for(eqn, lambda index, *args: branches[index](*args), inputs, *cost)
        if flow == "scan":
            body = translate(eqn.params["jaxpr"])
            cost = eqn.params["length"] * (body.seconds + SECONDS_A_CALL), body.left_to_jax
            return self.call_for(eqn, partial(_scan, eqn, body), inputs, *cost)
        if eqn.primitive is threefry.threefry_p:
            each = SECONDS_A_CALL + SECONDS_A_NUMBER * eqn.outvars[0].aval.size
            return self.call_for(eqn, threefry.rounds, inputs, threefry.OPERATIONS * each)
        if name == "broadcast_in_dim":
            return [self.broadcast(eqn, inputs[0])]
        if operations.changes_nothing(eqn):
            return list(inputs)
        if function := operations.elementwise(eqn):
            return [self.call(function, inputs, np.broadcast_shapes(*(x.shape for x in inputs)))]
        if function := operations.on_arrays(eqn):
            if eqn.primitive.multiple_results:
                size = sum(math.prod(var.aval.shape) for var in eqn.invars)
                return self.call_for(eqn, function, inputs, SECONDS_A_NUMBER * size)
            shape = eqn.outvars[0].aval.shape
            return [self.call(function, self.in_full(inputs, eqn.invars), shape)]
        return None

    def broadcast(self, eqn: Equation, value: Value) -> Value:
        """Only line the axes up: NumPy broadcasts as it goes."""
        lengths = dict(zip(eqn.params["broadcast_dimensions"][::-1], value.shape[::-1]))  # noqa: B905
        shape = tuple(lengths.get(axis, 1) for axis in range(len(eqn.params["shape"])))
        if shape == (1,) * (len(shape) - len(value.shape)) + value.shape:
            return value
        return self.call(lambda x: x.reshape(shape), [value], shape)
