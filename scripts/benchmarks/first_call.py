"""What a first call costs: whole processes against peers', and `fit` without the NumPy route.

This process starts no device, since an accelerator may serve only one at a time.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from importlib.util import find_spec

from scripts.benchmarks.harness import Row

if not find_spec("blackjax"):
    raise ModuleNotFoundError("No module named 'blackjax'", name="blackjax")

FIRST_RESULT = """
import jax, jax.numpy as jnp
def logdensity(x): return -0.5 * jnp.sum(x**2)
key, starts = jax.random.key(0), jnp.zeros((4096, 10))
"""
WITH_JAXMC = """
import jaxmc
kernel = jaxmc.random_walk(logdensity, 0.75)
jax.block_until_ready(jaxmc.run(key, kernel, jax.vmap(kernel.init)(starts), 1000).draws)
"""
WITH_BLACKJAX = """
import blackjax
proposal = blackjax.mcmc.random_walk.normal(jnp.float32(0.75))
kernel = blackjax.additive_step_random_walk(logdensity, proposal)
def step(states, key):
    states, _ = jax.vmap(kernel.step)(jax.random.split(key, 4096), states)
    return states, states.position
states = jax.vmap(kernel.init)(starts)
jax.lax.scan(step, states, jax.random.split(key, 1000))[1].block_until_ready()
"""
PEAK_MEMORY = """
import resource, sys, jaxmc
kernel = jaxmc.random_walk(logdensity, 0.75)
jax.block_until_ready(jaxmc.run(key, kernel, jax.vmap(kernel.init)(starts), int(sys.argv[1])).draws)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(peak / (1e6 if sys.platform == "darwin" else 1e3))
"""
SMALL_FIT = """
import sys, time, numpy as np, jaxmc
from jaxmc.backend import executable, uncompiled
if "compiled" in sys.argv:
    executable.is_quick = uncompiled.is_quick = lambda *_: False
if len(sys.argv) > 2:
    jax.config.update("jax_compilation_cache_dir", sys.argv[2])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
X = np.random.default_rng(0).normal(size=(200, 5))
start = time.perf_counter()
jaxmc.fit(key, lambda b: -jnp.sum(jnp.logaddexp(0, X @ b)) - b @ b / 8, np.zeros(5))
print(time.perf_counter() - start)
"""
# Both run from their imports to a printed summary. NumPyro gets a chain on each core.
SCHOOLS = """
import sys, time
start = time.perf_counter()
import jax, jax.numpy as jnp, numpy as np
if len(sys.argv) > 1:
    jax.config.update("jax_compilation_cache_dir", sys.argv[1])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
y, error = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
{}
print(time.perf_counter() - start)
"""
SCHOOLS_BY_JAXMC = """
import jaxmc
def logdensity(p):
    prior = -0.5 * (p["mu"] / 5) ** 2 - jnp.log1p((p["tau"] / 5) ** 2) - 0.5 * p["z"] @ p["z"]
    return prior - 0.5 * jnp.sum(((y - p["mu"] - p["tau"] * p["z"]) / error) ** 2)
init, bounds = {"mu": 0.0, "tau": 1.0, "z": np.zeros(8)}, {"tau": jaxmc.constraints.positive}
print(jaxmc.fit(jax.random.key(0), logdensity, init, bounds).summary())
"""
SCHOOLS_BY_NUMPYRO = """
import os, numpyro, numpyro.distributions as dist
numpyro.set_host_device_count(chains := min(os.cpu_count(), 4))
def model():
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    z = numpyro.sample("z", dist.Normal(np.zeros(8), 1))
    numpyro.sample("y", dist.Normal(mu + tau * z, error), obs=y)
options = dict(num_warmup=1000, num_samples=2000 // chains, num_chains=chains, progress_bar=False)
mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), **options)
mcmc.run(jax.random.key(0))
mcmc.print_summary()
"""


def to_a_summary(program: str, *cache: str) -> float:
    command = [sys.executable, "-c", SCHOOLS.format(program), *cache]
    return float(subprocess.check_output(command).splitlines()[-1])


def python(program: str, *arguments: str) -> bytes:
    return subprocess.check_output([sys.executable, "-c", FIRST_RESULT + program, *arguments])


def seconds(program: str) -> float:
    start = time.perf_counter()
    python(program)
    return time.perf_counter() - start


def rows() -> Iterator[Row]:
    # The first round fills the file cache.
    rounds = [(seconds(WITH_JAXMC), seconds(WITH_BLACKJAX)) for _ in range(3)][1:]
    ours, peer = map(min, zip(*rounds, strict=True))
    yield Row("first result: import, compile, 4096 × 1000 steps", "s", ours, "BlackJAX", peer)
    small, large = (float(python(PEAK_MEMORY, steps)) for steps in ("10", "5000"))
    draws = 4096 * 5000 * 10 * 4 / 1e6
    yield Row(
        "peak memory above a 10-step run", "MB", large - small, "twice the kept draws", 2 * draws, 1
    )
    with tempfile.TemporaryDirectory() as folder:
        for case, cache in (("a small fit", ()), ("a small fit, JAX's cache warm", (folder,))):
            routes = ("numpy", "compiled")
            rounds = [[float(python(SMALL_FIT, x, *cache)) for x in routes] for _ in range(2)]
            ours, peer = map(min, zip(*rounds, strict=True))
            yield Row(case, "s", ours, "everything compiled", peer)
        for case, cache, target in (("", (), 2), (", JAX's cache warm", (folder,), 4)):
            programs = (SCHOOLS_BY_JAXMC, SCHOOLS_BY_NUMPYRO)
            rounds = [[to_a_summary(x, *cache) for x in programs] for _ in range(2)]
            ours, peer = map(min, zip(*rounds, strict=True))
            yield Row(f"eight schools, import to summary{case}", "s", ours, "NumPyro", peer, target)
