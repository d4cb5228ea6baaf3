"""Gradients that leave out the work which only the value needs.

Inside a trajectory the value is not read, and it is often the dearer of the two: the gradient of a
logistic, Poisson or Student likelihood takes no logarithm.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxmc.backend.batching import analysis, rules
from jaxmc.backend.batching.rules import Value, bind, name_of
from jaxmc.backend.evaluation import evaluate, read
from jaxmc.backend.fingerprint import (
    Fingerprint,
    equations,
    fingerprint,
    has_foreign_rule,
    results_of,
)
from jaxmc.backend.function import is_tracing_own_code
from jaxmc.backend.machine import NATIVE_TYPES, on_cpu
from jaxmc.backend.pytree import PyTree
from jaxmc.random.series import digamma
from jaxmc.random.varying import varies, vary_like

# A branch around fewer numbers than this saves less time than it takes to compile.
_WORTH_A_BRANCH = 512

_LONG_ARRAY, _MANY_TIMES = 64, 16
_KEPT_GRADIENTS = 16

_DIFFERENTIABLE = {
    *rules.ELEMENTWISE,
    *rules.AXES_FROM_FRONT,
    *analysis.CALLS,
    *("broadcast_in_dim", "cholesky", "cond", "dot_general", "dynamic_slice", "gather", "iota"),
    *("dynamic_update_slice", "pad", "reduce_sum", "reshape", "scan", "scatter-add"),
    *("platform_index", "random_seed", "random_split", "slice", "transpose", "triangular_solve"),
} - {"nextafter"}


def _evaluated(
    program: analysis.Program, args: Sequence[Value], apply: Callable[..., Sequence[Value]]
) -> list[Value]:
    """The results of `program`, with `apply(eqn, *operands)` for each equation. It enters `jit`."""
    jaxpr = analysis.opened(program)
    inputs = (*getattr(program, "consts", ()), *args)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def entering(eqn: JaxprEqn, *operands: Value) -> Sequence[Value]:
        if name_of(eqn) == "jit":
            return _evaluated(analysis.called(eqn), operands, apply)
        return apply(eqn, *operands)

    evaluate(jaxpr.eqns, values, entering)
    return [read(values, atom) for atom in jaxpr.outvars]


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
    return jnp.logaddexp(x, y)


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
    name = analysis.opened(analysis.called(eqn)).debug_info.func_name
    return name == "logaddexp" and results_of(eqn)[0].dtype.kind == "f"


def _divides_many_by_few(eqn: JaxprEqn) -> bool:
    if name_of(eqn) != "div" or not on_cpu():
        return False
    divisor: Any = eqn.invars[1].aval
    return divisor.dtype.kind == "f" and results_of(eqn)[0].size >= _MANY_TIMES * divisor.size


def bind_for_gradients(eqn: JaxprEqn, *operands: Value) -> list[Value]:
    """As `bind`. But JAX's derivative of `logaddexp`, and so of `softplus` and `log_sigmoid`, reads
    the value; it gets one that does not. That of `lgamma` gets a quicker formula. A short call is
    opened, since JAX takes far longer to differentiate a call than its equations."""
    if _is_logaddexp(eqn):
        return [_logaddexp(*operands)]
    if _is_long_lgamma(eqn):
        return [_lgamma(*operands)]
    if name_of(eqn) == "jit":
        inside = [each for each, _ in equations(analysis.called(eqn))]
        if len(inside) <= analysis.SHORT_CALL or any(map(_is_logaddexp, inside)):
            return _evaluated(analysis.called(eqn), operands, bind_for_gradients)
    return bind(eqn, *operands)


def has_known_derivatives(jaxpr: Any) -> bool:
    """Whether it is made only of operations that JAX is sure to differentiate in reverse mode."""

    def is_known(eqn: JaxprEqn) -> bool:
        if name_of(eqn) == "scatter-mul":
            return eqn.params["unique_indices"]
        if name_of(eqn) == "scatter":  # `x.at[i].apply(f)` is one too
            return eqn.params["update_jaxpr"] is None
        return name_of(eqn) in _DIFFERENTIABLE and not has_foreign_rule(eqn)

    return all(is_known(eqn) for eqn, _ in equations(jaxpr))


@functools.lru_cache(maxsize=_KEPT_GRADIENTS)
def _gradients(identity: Fingerprint) -> list[ClosedJaxpr]:
    return []


def _with_gradient(traced: ClosedJaxpr, leaves: list[Array]) -> ClosedJaxpr:
    """From the constants and arguments of `traced` to its value and gradient. A kernel asks for the
    same one in several places, and JAX takes far longer to derive it than to copy it."""

    def value(constants: list[Value], arguments: list[Array]) -> Array:
        moving = {id(x): x for x in arguments}

        def apply(eqn: JaxprEqn, *operands: Value) -> list[Value]:
            # A residual over a scale is divided three times in its gradient, each a slow pass.
            if _divides_many_by_few(eqn) and id(operands[1]) in moving:
                results = [lax.mul(operands[0], lax.integer_pow(operands[1], -1))]
            else:
                results = bind(eqn, *operands)
            if any(id(x) in moving for x in operands):
                moving.update((id(x), x) for x in results)
            return results

        inputs = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
        values = dict(zip(inputs, [*constants, *arguments], strict=True))
        return read(evaluate(traced.eqns, values, apply), traced.jaxpr.outvars[0])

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

    def put_off(eqn: JaxprEqn, *operands: Value) -> list[_Later]:
        steps.append(_Step(eqn, operands, [_Later() for _ in eqn.outvars]))
        return steps[-1].results

    value, *gradient = _evaluated(program, [*traced.consts, *leaves], put_off)
    gradient = jax.tree.unflatten(structure, _computed(gradient, steps, known))
    rest = [x for step in _leading_to([value], steps, known) for x in results_of(step.eqn)]
    if at_once or sum(each.size for each in rest) < _WORTH_A_BRANCH:
        return _computed([value], steps, known)[0], gradient
    return lax.cond(
        needs_value,
        lambda: vary_like(_computed([value], steps, dict(known))[0], x, traced.consts),
        lambda: vary_like(jnp.zeros((), program.out_avals[0].dtype), x, traced.consts),
    ), gradient
