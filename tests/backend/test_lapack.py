"""A batch of factorisations gives the same in pieces, and groups of chains then cannot hang."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmc.backend import lapack
from jaxmc.backend.compiling import program
from jaxmc.backend.jaxprs import equations

FUNCTIONS = {
    "cholesky": jnp.linalg.cholesky,
    "solve": lambda a: jnp.linalg.solve(a, a[:, :3] + 1),
    "gradient of a determinant": jax.grad(lambda a: jnp.linalg.slogdet(a)[1]),
    "eigh": lambda a: jnp.linalg.eigh(a)[0],
    "eig": lambda a: jnp.sort(jnp.linalg.eigvals(a).real),
    "qr": jnp.linalg.qr,
    "svd": jnp.linalg.svdvals,
    "tridiagonal": lambda a: lax.linalg.tridiagonal_solve(a[0].at[0].set(0), a[1] + 9, 0 * a[2], a),
}

# Each of three solves is a large batch, and none waits for another.
PROCESS = """
import jax, jax.numpy as jnp, numpy as np, jaxmc
times = np.linspace(0, 8, 40)
def logdensity(x):
    covariance = jnp.exp(-abs(times[:, None] - times) * jnp.exp(x[:, None, None]))
    normal = jax.scipy.stats.multivariate_normal.logpdf
    return sum(normal(np.sin(times), 0 * times, each) for each in covariance) - x @ x
jaxmc.sample(jax.random.key(0), jaxmc.hmc(logdensity, leapfrogs=2), np.zeros(3), 64, 0, 100)
"""


@pytest.mark.parametrize("size", [12, 60])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_pieces_give_what_the_whole_batch_does(name, size, monkeypatch, float64):
    monkeypatch.setattr(lapack, "_IS_NEEDED", True)
    roots = np.random.default_rng(0).normal(size=(7, 29, size, size))
    matrices = roots @ roots.transpose(0, 1, 3, 2) / size + np.eye(size)
    function = jax.vmap(jax.vmap(FUNCTIONS[name]))
    found, exact = program(function, matrices)(matrices), jax.jit(function)(matrices)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-10), found, exact)
    rewritten = lapack.with_batches_in_pieces(jax.make_jaxpr(function)(matrices).jaxpr)
    calls = [eqn for eqn, _ in equations(rewritten) if eqn.primitive.name in lapack._OPERATIONS]
    assert max(eqn.invars[-1].aval.size for eqn in calls) < matrices.size


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 2])
def test_a_gaussian_process_does_not_hang(devices):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    subprocess.run([sys.executable, "-c", PROCESS], env=environment, timeout=300, check=True)
