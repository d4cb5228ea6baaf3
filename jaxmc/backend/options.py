"""What XLA is asked to do, and to leave undone, when it compiles for a CPU."""

import functools
import math
import os
from typing import Any, Literal

import jax
import numpy as np

from jaxmc.backend.fingerprint import equations, results_of

Effort = Literal["least", "light", "full"]
Options = tuple[tuple[str, Any], ...]

_ALWAYS = (
    # XLA stays at 256 bits unless asked. Processors without AVX-512 ignore the request.
    ("xla_cpu_prefer_vector_width", 512),
    # Each piece costs time of its own, and XLA would cut a program into 32 for any processor.
    ("xla_cpu_parallel_codegen_split_count", min(2 * (os.cpu_count() or 1), 32)),
)

# A quarter less time in the compiler. Only long loops over large arrays run slower, by up to 20%.
_LIGHT = (("xla_backend_optimization_level", 1), ("xla_llvm_disable_expensive_passes", True))

# XLA's older code generator, which JAX 0.11 dropped, halves that again. Its code is up to a third
# slower for a few chains, and several times slower for thousands.
_OLDER = (("xla_cpu_use_fusion_emitters", False),) * (jax.__version_info__ < (0, 11))

# XLA hands sums and products to a library, which a loop compiled as one routine cannot call.
_NO_LIBRARY = (("xla_cpu_experimental_ynn_fusion_type", ""),)

# For a sum that library wakes other threads, which takes longer than a vectorised loop does.
_ONLY_PRODUCTS = (("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),)
_SUMMED_BY_LIBRARY = 4096

# XLA's runtime hands a round's independent operations to other threads, which takes longer than
# small ones do. When they share their buffers, few are independent.
_IN_TURN = (("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),)

_BY_EFFORT = {"least": _LIGHT + _OLDER + _IN_TURN, "light": _LIGHT, "full": ()}

_FEW_CHAINS = 64


def effort_for(chains: int) -> Effort:
    """The least that gives code about as fast, for a program that is compiled for one run."""
    return "least" if chains <= _FEW_CHAINS else "light"


@functools.cache
def _supported(options: Options) -> Options:
    """Those of the options that this release of XLA knows."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return sum((_supported((x,)) for x in options), ()) if len(options) > 1 else ()
    return options


def _sums_in_float64(jaxpr: Any) -> bool:
    sums = (eqn for eqn, _ in equations(jaxpr) if eqn.primitive.name == "reduce_sum")
    types = {x.dtype for eqn in sums for x in results_of(eqn)}
    return {x for x in types if jax.dtypes.issubdtype(x, np.floating)} == {np.dtype(np.float64)}


def _sums_vectorise(jaxpr: Any) -> bool:
    """Whether each large sum runs along memory, so that XLA's own loop for it is quick."""
    sums: list[Any] = [eqn for eqn, _ in equations(jaxpr) if eqn.primitive.name == "reduce_sum"]
    large = [(eqn.invars[0].aval, eqn.params["axes"]) for eqn in sums]
    return all(
        math.prod(x.shape[max(axes, default=0) + 1 :]) == 1
        for x, axes in large
        if x.size >= _SUMMED_BY_LIBRARY
    )


def cpu_options(jaxpr: Any, effort: Effort, one_core: bool, has_routines: bool) -> dict[str, Any]:
    """The `compiler_options` of a program, which keeps to `one_core` if the others are busy.

    It `has_routines` if some of its loops are marked to be compiled as one each.
    """
    left_out = {
        # XLA adds up a long sum as a tree, over terms that it first has to store. Only single
        # precision needs that, and a plain loop takes up to a third off a gradient.
        "tree_reduction_rewriter": _sums_in_float64(jaxpr),
        "cpu-parallel-task-assigner": one_core,
    }
    passes = ",".join(name for name, is_left_out in left_out.items() if is_left_out)
    options = _ALWAYS + _BY_EFFORT[effort]
    if has_routines:
        options += _NO_LIBRARY
    elif effort == "least" and left_out["tree_reduction_rewriter"] and _sums_vectorise(jaxpr):
        options += _ONLY_PRODUCTS
    return dict(_supported(options) + (("xla_disable_hlo_passes", passes),) * bool(passes))
