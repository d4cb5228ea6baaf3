"""What `fit` adds to a gradient, and how `fit` and `sample` grow with the work."""

import json
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np

import jaxmc
from jaxmc.automatic.chains import count_chains
from jaxmc.automatic.model import as_model
from jaxmc.backend.calls import one_call
from jaxmc.backend.machine import cores
from jaxmc.kernels.space import FreeDensity, as_space
from scripts.benchmarks.harness import Row, race
from tests import posteriors

# A regression in a fresh process, which prints its seconds and the memory that it added.
GROWTH = """
import json, sys, time, warnings, jax, jax.numpy as jnp, numpy as np, jaxmc
from scripts.benchmarks.harness import peak_megabytes
warnings.simplefilter("ignore")
call, times = sys.argv[1], {"chains": 1, "dimensions": 1, "rows": 1, "draws": 1, sys.argv[2]: 10}
rng, key = np.random.default_rng(0), jax.random.key(0)
X = rng.normal(size=(1000 * times["rows"], 10 * times["dimensions"])).astype(np.float32)
y = X[:, 0] + rng.normal(size=len(X)).astype(np.float32)
def logdensity(b): return -0.5 * jnp.sum((y - X @ b) ** 2) - 0.5 * b @ b
before, start = peak_megabytes(), time.perf_counter()
init, chains = np.zeros(X.shape[1]), 16 * times["chains"]
if call == "fit":
    result = jaxmc.fit(key, logdensity, init, target_ess=1000 * times["draws"], chains=chains)
else:
    result = jaxmc.sample(key, jaxmc.hmc(logdensity), init, chains, 300, 500 * times["draws"])
assert result.summary().trustworthy
print(json.dumps([time.perf_counter() - start, peak_megabytes() - before]))
"""


def gradient(name: str, steps: int) -> Row:
    """`hmc` with 20 tiny leapfrog steps, against a loop of gradients alone on every core."""
    model, key = posteriors.load(name), jax.random.key(0)
    space = as_space(model.constraints)
    with one_call():
        chains = count_chains(as_model(model.logdensity, model.centre, model.constraints), 1000)
    inner = partial(jaxmc.hmc, step_size=1e-4, leapfrogs=20, metric="diagonal")
    kernel = jaxmc.constrained(model.logdensity, inner, model.constraints or {})
    tuned = jaxmc.sample(key, kernel, model.centre, chains, 0, 1)
    ours = partial(jaxmc.run, key, kernel, tuned.state, steps, thin=steps)
    count = int(ours().events["leapfrogs"].sum())
    both = jax.value_and_grad(FreeDensity(logdensity=model.logdensity, space=space))

    def descend(_: int, carry: tuple) -> tuple:
        value, slope = both(carry[1])
        return carry[0] + value, jax.tree.map(lambda x, g: x + 1e-12 * g, carry[1], slope)

    loop = jax.jit(lambda x: jax.lax.fori_loop(0, count // cores(), descend, (0.0, x)))
    start = space.unconstrain(jax.tree.map(lambda x: x[0], tuned.state.position))

    def bare() -> list:
        with ThreadPoolExecutor(cores()) as pool:
            return list(pool.map(lambda _: jax.block_until_ready(loop(start)), range(cores())))

    inside, alone = (1e6 * t / count for t in race(lambda: ours().draws, bare, rounds=3))
    return Row(f"a gradient inside hmc, {name}", "µs", inside, "a bare loop", alone, 1 / 1.2)


def growth(call: str) -> Iterator[Row]:
    def cost(larger: str) -> list[float]:
        return json.loads(subprocess.check_output([sys.executable, "-c", GROWTH, call, larger]))

    usual = 10 * np.array(cost("nothing"))
    for larger in ("chains", "dimensions", "rows", "draws"):
        for unit, ours, base in zip(("s", "MB"), cost(larger), usual, strict=True):
            yield Row(f"{call}, ten times the {larger}", unit, ours, "ten usual runs", base, 1)


def rows() -> Iterator[Row]:
    # First, since an accelerator may serve only one process at a time.
    yield from growth("fit")
    yield from growth("sample")
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    for name, steps in (("radon", 150), ("item_response", 25), ("volatility", 200)):
        if not posteriors.absent(name):
            yield gradient(name, steps)
