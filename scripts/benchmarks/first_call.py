"""What a first call costs: whole processes against BlackJAX's, and `fit` without the NumPy route.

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
from jaxmc.backend import compiling, lifting
if "compiled" in sys.argv:
    compiling.is_quick = lifting.is_quick = lambda *_: False
if len(sys.argv) > 2:
    jax.config.update("jax_compilation_cache_dir", sys.argv[2])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
X = np.random.default_rng(0).normal(size=(200, 5))
start = time.perf_counter()
jaxmc.fit(key, lambda b: -jnp.sum(jnp.logaddexp(0, X @ b)) - b @ b / 8, np.zeros(5))
print(time.perf_counter() - start)
"""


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
