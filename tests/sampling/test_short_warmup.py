"""A warmup that NumPy tunes must be the one that the compiled loop gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.sampling import loop, tuning
from tests.sampling.chains import KEY, compilations


def ridge(x):
    return -0.5 * (x[0] ** 2 + 9 * (x[1] - x[0]) ** 2 + x[2] ** 2 / 25)


KERNELS = {
    "hmc": lambda: jaxmc.hmc(ridge),
    "ladder of walks": lambda: jaxmc.tempering(ridge, jaxmc.random_walk, betas=[1, 0.5, 0.1]),
}


def warmed(kernel, steps):
    starts = np.random.default_rng(0).normal(size=(16, 3))
    kernel, states, tuning = jaxmc.warmup(
        KEY, kernel, jax.jit(jax.vmap(kernel.init))(starts), steps, trace=True
    )
    return kernel.tunables(jnp.zeros(3)), states.position, tuning


@pytest.mark.parametrize("build", KERNELS.values(), ids=KERNELS.keys())
def test_numpy_tunes_as_the_compiled_loop_does(build, float64, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(loop, "warmup_chunk", None)
        by_numpy = warmed(build(), 30)
    monkeypatch.setattr(tuning, "_SHORT_WARMUP_BYTES", 0)
    by_xla = warmed(build(), 30)
    # The schedule is float32 even here, and each of the steps may add its rounding.
    tolerance = 30 * np.finfo(np.float32).eps
    for found, expected in zip(*map(jax.tree.leaves, (by_numpy, by_xla)), strict=True):
        np.testing.assert_allclose(found, expected, tolerance, tolerance)


def test_a_tuner_too_heavy_for_numpy_is_compiled(monkeypatch):
    monkeypatch.setattr(tuning, "_SECONDS_A_SHORT_STEP", 0.0)
    with compilations() as compiled:
        warmed(jaxmc.random_walk(lambda x: ridge(x)), 5)
    assert "jit(warmup_chunk)" in compiled
