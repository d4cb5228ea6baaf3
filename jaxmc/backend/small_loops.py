"""Have XLA on a CPU compile each scan over small arrays as one routine.

Otherwise its runtime starts every operation of every round on its own, which takes a Kalman filter
ten times as long as the arithmetic does. XLA does this by itself for a loop that touches under a
kilobyte, and after JAX 0.10 for larger ones too.
"""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn

from jaxmc.backend.batching import analysis, rules
from jaxmc.backend.evaluation import as_call, with_inner
from jaxmc.backend.fingerprint import cost_of, equations, results_of
from jaxmc.backend.machine import NATIVE_TYPES

_IS_NEEDED = jax.__version_info__ < (0, 11)

# Beyond this many numbers in an average operation, XLA's other code generator makes up for the cost
# of starting it. So do a few rounds for the copies that a routine of its own needs.
_LARGEST_OPERATION, _FEWEST_ROUNDS = 512, 8

# A round that computes so few numbers mostly waits for its carry to pass through memory.
_TINY, _UNROLLED = 12, 4

# XLA cannot put a scatter, a sort or a call to LAPACK in such a routine.
_ALLOWED = {
    *rules.ELEMENTWISE,
    *rules.AXES_FROM_FRONT,
    *analysis.CALLS,
    *("broadcast_in_dim", "dot_general", "dynamic_slice", "dynamic_update_slice", "gather", "iota"),
    *("cond", "pad", "reduce_sum", "reshape", "scan", "slice", "transpose", "while"),
}


def _is_small_loop(eqn: JaxprEqn) -> bool:
    if analysis.control_flow(eqn) != "scan" or eqn.params["length"] < _FEWEST_ROUNDS:
        return False
    inside = list(equations(eqn.params["jaxpr"]))
    arrays: list[Any] = [x.aval for x in eqn.invars]
    arrays += [x for each, _ in inside for x in results_of(each)]
    return (
        all(rules.name_of(each) in _ALLOWED for each, _ in inside)
        and all(x.dtype.name in NATIVE_TYPES and x.size for x in arrays)
        and cost_of(eqn.params["jaxpr"]) <= _LARGEST_OPERATION * sum(n for _, n in inside)
    )


def _as_one_routine(eqn: JaxprEqn, used: Sequence[bool]) -> JaxprEqn:
    """XLA aborts the process if such a routine leaves an operand unread. So it hands each one back,
    and barriers keep XLA from moving constants in or dropping results."""

    is_tiny = cost_of(eqn.params["jaxpr"]) <= _TINY
    unroll = max(eqn.params["unroll"], _UNROLLED * is_tiny)

    @jax.jit
    def loop(*operands: Any) -> Any:
        results = rules.bind(eqn, *operands, unroll=unroll)
        return list(compress(results, used)), list(map(jnp.copy, operands))

    @jax.jit
    def marked(*operands: Any) -> Any:
        results = loop(*lax.optimization_barrier(operands))
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(results)[0]

    return as_call(eqn.replace(outvars=list(compress(eqn.outvars, used))), marked)


def _has_small_loops(jaxpr: Jaxpr) -> bool:
    return _IS_NEEDED and any(_is_small_loop(eqn) for eqn, _ in equations(jaxpr))


def with_small_loops_marked(jaxpr: Jaxpr) -> Jaxpr:
    """A jaxpr that computes the same, which is `jaxpr` itself if it has no small loop."""
    if not _has_small_loops(jaxpr):
        return jaxpr
    eqns = [
        _as_one_routine(eqn, used)
        if _is_small_loop(eqn)
        else with_inner(eqn, with_small_loops_marked)
        for eqn, used in analysis.Analysis().live(jaxpr)
    ]
    return jaxpr.replace(eqns=eqns)
