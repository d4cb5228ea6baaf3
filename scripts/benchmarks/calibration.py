"""Simulation-based calibration of a small regression on 1,000 data sets, against NumPyro.

Both get the same NumPyro model, and give 199 nearly independent draws for each data set. The peer
is a loop over one NUTS chain with 300 steps of warmup and 597 draws, thinned by 3. Its time is its
first call, plus 999 times the mean of a few later ones: it is extrapolated. It runs in two ways:

- `MCMC(jit_model_args=True)`, as users write it, though each of its runs has a large fixed cost;
- that whole run inside `jax.jit`. This is compiled once, and is the fair comparison.
"""

from collections.abc import Callable, Iterator

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive

import jaxmc
from scripts.benchmarks.harness import Row, seconds

DATASETS = 1000
X = np.linspace(-1, 2, 30, dtype=np.float32)


def model(y: jax.Array | None) -> None:
    beta = numpyro.sample("beta", dist.Normal(np.zeros(2, np.float32)))
    sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.5))
    numpyro.sample("y", dist.Normal(beta[0] + beta[1] * X, sigma), obs=y)


def calibrate(seed: int) -> None:
    target = jaxmc.interop.from_numpyro(model, np.zeros_like(X))
    report = jaxmc.testing.check_calibration(jax.random.key(seed), target, datasets=DATASETS)
    assert report.passed, report


def sampler() -> MCMC:
    options = {"thinning": 3, "progress_bar": False, "jit_model_args": True}
    return MCMC(NUTS(model), num_warmup=300, num_samples=597, **options)


def draws(mcmc: MCMC, key: jax.Array, y: jax.Array) -> dict[str, jax.Array]:
    mcmc.run(key, y)
    return mcmc.get_samples()


def loop_seconds(fit: Callable[[jax.Array, jax.Array], object], count: int) -> tuple[float, float]:
    """For all data sets, with the first call's compilation and without, from `count` of them."""
    data = Predictive(model, num_samples=count + 1)(jax.random.key(0), None)["y"]
    pairs = list(zip(jax.random.split(jax.random.key(1), count + 1), data, strict=True))
    first, *later = (seconds(lambda pair=pair: fit(*pair)) for pair in pairs)
    return first + (DATASETS - 1) * np.mean(later), DATASETS * np.mean(later)


def rows() -> Iterator[Row]:
    ours = [seconds(lambda seed=seed: calibrate(seed)) for seed in (0, 1)]
    yield Row("1,000 data sets, first call", "s", ours[0], "a minute", 60, 1)
    reused = sampler()
    peers = {
        "a loop of MCMC.run": (lambda key, y: draws(reused, key, y), 10),
        "a loop of jax.jit(MCMC.run)": (jax.jit(lambda key, y: draws(sampler(), key, y)), 100),
    }
    for name, (fit, count) in peers.items():
        theirs = loop_seconds(fit, count)
        for call, own, peer in zip(("first call", "compiled"), ours, theirs, strict=True):
            against = f"NumPyro, {name}, extrapolated from {count}"
            yield Row(f"1,000 data sets, {call}", "s", own, against, peer, 20)
