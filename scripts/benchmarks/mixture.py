"""`fit` on a mixture with 1,000 labels, against the same model with the labels summed by hand.

Each fit has a process of its own, so the times include tracing and compilation.
"""

import subprocess
import sys
from collections.abc import Iterator

from scripts.benchmarks.harness import Row

PROGRAM = """
import sys, time, jax, jaxmc, numpy as np, numpyro, numpyro.distributions as dist
centres, rng = np.float32([-3, 0, 4]), np.random.default_rng(0)
def model(y):
    weights = numpyro.sample("weights", dist.Dirichlet(np.ones(3)))
    means = numpyro.sample("means", dist.Normal(centres, 0.5).to_event(1))
    sd = numpyro.sample("sd", dist.LogNormal(0, 0.5))
    with numpyro.plate("row", len(y)):
        if sys.argv[1] == "labels":
            law = dist.Normal(means[numpyro.sample("label", dist.Categorical(weights))], sd)
        else:
            law = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, sd))
        numpyro.sample("y", law, obs=y)
y = np.float32(rng.normal(rng.choice(centres, 1000)))
start = time.perf_counter()
result = jaxmc.fit(jax.random.key(0), jaxmc.interop.from_numpyro(model, y))
assert result.summary().trustworthy
print(time.perf_counter() - start)
result.draws
print(time.perf_counter() - start)
"""


def seconds(form: str) -> list[float]:
    return list(map(float, subprocess.check_output([sys.executable, "-c", PROGRAM, form]).split()))


def rows() -> Iterator[Row]:
    rounds = [[*seconds("labels"), seconds("by hand")[0]] for _ in range(2)]
    fitted, drawn, peer = map(min, zip(*rounds, strict=True))
    yield Row("a mixture with 1,000 labels", "s", fitted, "summed by hand", peer, 0.8)
    yield Row("the same, with the labels drawn back", "s", drawn, "summed by hand", peer)
