"""Gradients that leave out the work which only the value needs.

Inside a trajectory the value is not read, and it is often the dearer of the two: the gradient of a
Student likelihood takes no logarithm. Two functions also have quicker forms of our own.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxmc.backend import jaxprs
from jaxmc.backend.batching import rules
from jaxmc.backend.fingerprint import Fingerprint, fingerprint, has_foreign_rule
from jaxmc.backend.function import is_tracing_own_code
from jaxmc.backend.jaxprs import (
    Value,
    bind,
    find,
    interpret,
    name_of,
    results_of,
)
from jaxmc.backend.machine import NATIVE_TYPES, on_cpu
from jaxmc.backend.pytree import PyTree, is_float, is_traced
from jaxmc.random.series import digamma, polynomial
from jaxmc.random.varying import varies, vary_like

# A branch around fewer numbers than this saves less time than it takes to compile.
_WORTH_A_BRANCH = 512

# A minimax fit of log1p(t)/t on 0 ≤ t ≤ 1, highest power first, with a relative error of 3e-8.
_LOG1P = (
    *(0.00536477336, -0.0300655945, 0.0792042242, -0.137537769, 0.191536435),
    *(-0.248571609, 0.333213223, -0.49999648, 1.0),
)

_LONG_ARRAY = 64
_KEPT_GRADIENTS = 16

_DIFFERENTIABLE = {
    *jaxprs.ELEMENTWISE,
    *rules.AXES_FROM_FRONT,
    *jaxprs.CALLS,
    *("broadcast_in_dim", "cholesky", "cond", "dot_general", "dynamic_slice", "gather", "iota"),
    *("dynamic_update_slice", "pad", "reduce_sum", "reshape", "scan", "scatter-add"),
    *("platform_index", "random_seed", "random_split", "slice", "transpose", "triangular_solve"),
} - {"nextafter"}


@jax.custom_jvp
def unless(impossible: Array, logdensity: Array) -> Array:
    """`logdensity`, or −inf where it is `impossible`.

    The gradient there is left as it is. A mask would slow each of its terms, and might read the
    value.
    """
    return jnp.where(impossible, -jnp.inf, logdensity)


unless.defjvp(lambda primals, tangents: (unless(*primals), tangents[1]))


@jax.custom_jvp
def _logaddexp(x: Array, y: Array) -> Array:
    """In float32, where XLA's log1p takes a logarithm and a rational function."""
    ratio = lax.exp(-abs(x - y))
    return jnp.where(jnp.isnan(ratio), x + y, lax.max(x, y) + ratio * polynomial(_LOG1P, ratio))


@_logaddexp.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    ratio = lax.exp(jnp.where(x > y, y - x, x - y))  # of the smaller term to the larger
    of_x, of_y = jnp.where(x > y, 1, ratio), jnp.where(x > y, ratio, 1)
    return _logaddexp(x, y), of_x / (1 + ratio) * dx + of_y / (1 + ratio) * dy


@jax.custom_jvp
def _lgamma(x: Array) -> Array:
    return lax.lgamma(x)


_lgamma.defjvps(lambda dx, _, x: digamma(x) * dx)


def _is_long_lgamma(eqn: JaxprEqn) -> bool:
    if name_of(eqn) != "lgamma" or not on_cpu():
        return False
    (result,) = results_of(eqn)
    return result.size >= _LONG_ARRAY and result.dtype.name in NATIVE_TYPES


def _is_logaddexp(eqn: JaxprEqn) -> bool:
    if name_of(eqn) != "custom_jvp_call" or has_foreign_rule(eqn):
        return False
    name = jaxprs.opened(jaxprs.called(eqn)).debug_info.func_name
    return name == "logaddexp" and results_of(eqn)[0].dtype == np.float32 and on_cpu()


def bind_quickly(eqn: JaxprEqn, *operands: Value) -> list[Value]:
    """As `bind`, with quicker forms of `logaddexp`, the heart of every logistic likelihood, and of
    the derivative of `lgamma`. A short call is opened, since JAX takes far longer to differentiate
    a call than its equations."""
    if _is_logaddexp(eqn):
        return [_logaddexp(*operands)]
    if _is_long_lgamma(eqn):
        return [_lgamma(*operands)]
    if name_of(eqn) == "jit" and jaxprs.is_short(body := jaxprs.called(eqn)):
        return interpret(body, operands, bind_quickly)
    return bind(eqn, *operands)


def _slope(function: Callable[[Array], Array], x: Array) -> Array:
    """The derivative of an elementwise function, by central differences if JAX has no rule."""
    try:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]
    except (NotImplementedError, ValueError):  # as for the parameters of a beta function
        step = float(jnp.finfo(x.dtype).eps) ** (1 / 3) * jnp.where(x == 0, 1, abs(x))
        return (function(x + step) - function(x - step)) / (2 * step)


def with_finite_slopes(function: Callable[..., Array], *args: Any) -> Array:
    """An elementwise `function` of `args`, whose partial derivatives are 0 where not finite.

    `jnp.where` gives the branch that it did not take a cotangent of 0, and 0 times an overflow in
    that branch would make the whole gradient NaN.
    """
    moving = [i for i, x in enumerate(args) if is_traced(x) and is_float(x)]
    others = [i for i, x in enumerate(args) if i not in moving and hasattr(x, "dtype")]

    def call(*arrays: Array) -> Array:
        given = dict(zip(moving + others, arrays, strict=True))
        return function(*(given.get(i, x) for i, x in enumerate(args)))

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        value, terms = guarded(*primals), []
        for index, tangent in enumerate(tangents[: len(moving)]):
            if not isinstance(tangent, SymbolicZero):
                before, after = primals[:index], primals[index + 1 :]
                slope = _slope(lambda x, a=before, b=after: call(*a, x, *b), primals[index])  # type: ignore[misc]
                terms.append(jnp.where(jnp.isfinite(slope), slope, 0) * tangent)
        return value, sum(terms[1:], terms[0]).astype(value.dtype) if terms else jnp.zeros_like(
            value
        )

    if not moving:
        return function(*args)
    guarded = jax.custom_jvp(call)
    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded(*(args[i] for i in moving + others))


def has_known_derivatives(jaxpr: Any) -> bool:
    """Whether it is made only of operations that JAX is sure to differentiate in reverse mode."""

    def is_known(eqn: JaxprEqn) -> bool:
        if name_of(eqn) == "scatter-mul":
            return eqn.params["unique_indices"]
        if name_of(eqn) == "scatter":  # `x.at[i].apply(f)` is one too
            return eqn.params["update_jaxpr"] is None
        return name_of(eqn) in _DIFFERENTIABLE and not has_foreign_rule(eqn)

    return not find(jaxpr, lambda eqn: not is_known(eqn))


@functools.lru_cache(maxsize=_KEPT_GRADIENTS)
def _gradients(identity: Fingerprint) -> list[ClosedJaxpr]:
    return []


def _with_gradient(traced: ClosedJaxpr, leaves: list[Array]) -> ClosedJaxpr:
    """From the constants and arguments of `traced` to its value and gradient. A kernel asks for the
    same one in several places, and JAX takes far longer to derive it than to copy it."""

    def value(constants: list[Value], arguments: list[Array]) -> Array:
        given = dict(zip(traced.jaxpr.constvars, constants, strict=True))
        return interpret(traced, arguments, given=given)[0]

    is_lasting = has_known_derivatives(traced) and is_tracing_own_code()
    kept = _gradients(fingerprint(traced, rules=True)) if is_lasting else []
    if not kept:
        kept.append(jax.make_jaxpr(jax.value_and_grad(value, 1))(list(traced.consts), leaves))
    return kept[0]


class _Later:
    """A result that is not computed yet."""


class _Step(NamedTuple):
    eqn: JaxprEqn
    operands: Sequence[Value]
    results: list[_Later]


def _leading_to(wanted: list[Value], steps: list[_Step], known: dict[_Later, Value]) -> list[_Step]:
    needed, kept = set(map(id, wanted)), []
    for step in reversed(steps):
        if any(id(x) in needed and x not in known for x in step.results):
            kept.append(step)
            needed.update(map(id, step.operands))
    return kept[::-1]


def _computed(wanted: list[Value], steps: list[_Step], known: dict[_Later, Value]) -> list[Value]:
    """Take those of the `steps` that are needed, and add their results to what is `known`."""

    def so_far(values: Sequence[Value]) -> list[Value]:
        return [known[x] if isinstance(x, _Later) else x for x in values]

    for eqn, operands, results in _leading_to(wanted, steps, known):
        known.update(zip(results, bind(eqn, *so_far(operands)), strict=True))
    return so_far(wanted)


def value_and_gradient(
    function: Callable[[PyTree], Array], x: PyTree, needs_value: Array | bool = True
) -> tuple[Array, PyTree]:
    """`jax.value_and_grad(function)(x)`, but the value may be 0 unless the caller `needs_value`."""
    both = jax.value_and_grad(function)
    at_once = needs_value is True or not on_cpu() or varies(needs_value)  # a GPU waits at a branch
    if at_once and not is_tracing_own_code():  # it may be called on numbers, and branch on them
        return both(x)
    traced, (leaves, structure) = jax.make_jaxpr(lambda x: function(x))(x), jax.tree.flatten(x)
    if traced.effects:
        return both(x)
    program = _with_gradient(traced, leaves)
    steps: list[_Step] = []
    known: dict[_Later, Value] = {}

    def put_off(eqn: JaxprEqn, *operands: Value) -> list[Value]:
        if name_of(eqn) == "jit":
            return interpret(jaxprs.called(eqn), operands, put_off)
        steps.append(_Step(eqn, operands, [_Later() for _ in eqn.outvars]))
        return steps[-1].results

    value, *gradient = interpret(program, [*traced.consts, *leaves], put_off)
    gradient = jax.tree.unflatten(structure, _computed(gradient, steps, known))
    rest = [x for step in _leading_to([value], steps, known) for x in results_of(step.eqn)]
    if at_once or sum(each.size for each in rest) < _WORTH_A_BRANCH:
        return _computed([value], steps, known)[0], gradient
    return lax.cond(
        needs_value,
        lambda: vary_like(_computed([value], steps, dict(known))[0], x, traced.consts),
        lambda: vary_like(jnp.zeros((), program.out_avals[0].dtype), x, traced.consts),
    ), gradient
