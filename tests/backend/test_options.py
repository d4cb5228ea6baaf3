"""Compiler options may change a result by rounding, and by no more."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.backend.compiling import program
from jaxmc.backend.options import cpu_options


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_long_sum_stays_accurate_and_only_double_precision_is_added_in_one_loop(dtype, float64):
    def total(x):
        return jnp.sum(jnp.sum(x).astype(float) + jnp.arange(3.0))

    terms = np.full(2**22, 0.1, dtype)
    made = program(total, terms, effort="least", one_core=True)
    assert made(terms) == pytest.approx(0.3 * 2**22 + 3, rel=1e-6)  # in one loop, float32 is 4% off
    options = cpu_options(made.executable.jaxpr, "least", True, False)
    assert ("tree_reduction" in options["xla_disable_hlo_passes"]) == (dtype == np.float64)
    assert (
        dtype == np.float32 or "reduce-window" not in made.executable.lowered().compile().as_text()
    )
