"""`fit_many` on 10,000 regressions of 100 rows and 5 coefficients, to an ESS of 400 each.

Compilation is included. A peer's time is its first data set plus 9,999 times the mean of some later
ones, so it is extrapolated. NumPyro and Stan run one chain for each data set, with 300 steps of
warmup and 500 draws, which gives most of them that ESS. They check nothing. Stan has every core.
"""

import importlib.util
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc.backend.pytree import size_of
from scripts.benchmarks.harness import CORES, Row, peak_megabytes, seconds

COUNT, ROWS, SIZE, WARMUP, DRAWS = 10_000, 100, 5, 300, 500
GIVEN = {"beta": np.zeros(SIZE), "sigma": 1.0}, {"sigma": jaxmc.constraints.positive}, 400
PROGRAM = """
data { matrix[100, 5] x; vector[100] y; }
parameters { vector[5] beta; real<lower=0> sigma; }
model { beta ~ std_normal(); sigma ~ lognormal(0, 0.5); y ~ normal(x * beta, sigma); }
"""
Data = dict[str, np.ndarray]


def simulated(count: int) -> tuple[np.ndarray, Data]:
    rng = np.random.default_rng(0)
    x, beta = rng.normal(size=(count, ROWS, SIZE)), rng.normal(size=(count, SIZE))
    y = rng.normal(np.einsum("nij,nj->ni", x, beta), rng.lognormal(0, 0.5, (count, 1)))
    return beta, {"x": x, "y": y}


def make_model(data: Data) -> Callable[[dict[str, jax.Array]], jax.Array]:
    def logdensity(p: dict[str, jax.Array]) -> jax.Array:
        misfit, log = jnp.sum((data["y"] - data["x"] @ p["beta"]) ** 2), jnp.log(p["sigma"])
        prior = -p["beta"] @ p["beta"] / 2 - 2 * log**2 - log
        return prior - misfit / (2 * p["sigma"] ** 2) - ROWS * log

    return logdensity


def extrapolated(fit: Callable[[int, Data], object], count: int) -> float:
    data = simulated(count + 1)[1]
    times = []
    for number in range(count + 1):
        start = time.perf_counter()
        jax.block_until_ready(fit(number, {name: x[number] for name, x in data.items()}))
        times.append(time.perf_counter() - start)
    return times[0] + (COUNT - 1) * float(np.mean(times[1:]))


def by_numpyro() -> Callable[[int, Data], object]:
    import numpyro
    import numpyro.distributions as dist

    def model(x: jax.Array, y: jax.Array) -> None:
        beta = numpyro.sample("beta", dist.Normal(np.zeros(SIZE, np.float32)))
        numpyro.sample(
            "y", dist.Normal(x @ beta, numpyro.sample("sigma", dist.LogNormal(0, 0.5))), obs=y
        )

    @jax.jit
    def fit(number: int, data: Data) -> object:
        options = {"num_warmup": WARMUP, "num_samples": DRAWS, "progress_bar": False}
        mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), **options)
        mcmc.run(jax.random.key(number), **data)
        return mcmc.get_samples()

    return fit


def by_stan(path: Path) -> float:
    import stanli

    def fit(number: int, data: Data) -> None:
        model = stanli.Model(stan_file=path, data=data)
        model.sample(chains=1, warmup=WARMUP, samples=DRAWS, seed=number + 1, refresh=0)

    return extrapolated(fit, 100)


def alone(count: int) -> tuple[float, float, float, float]:
    """Seconds; the megabytes beyond the data and the results; the shares trusted and covered."""
    (beta, data), found, key = simulated(count), [], jax.random.key(0)
    took = seconds(lambda: found.append(jaxmc.fit_many(key, make_model, data, *GIVEN)))
    peak, row = peak_megabytes(), found[0].summary()["beta"]
    kept = size_of((data, found[0]._store.stacked)) / 1e6
    return (
        took,
        peak - kept,
        found[0].trustworthy.mean(),
        np.mean((row.q5 < beta) & (beta < row.q95)),
    )


def rows() -> Iterator[Row]:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        tenth, (ours, memory, trusted, covered) = pool.map(alone, [COUNT // 10, COUNT])
    assert trusted >= 0.99
    assert 0.89 < covered < 0.91
    name = f"{trusted:.1%} trusted, {covered:.1%} covered"
    yield Row(name, "s", ours, "ten times a tenth of them", 10 * tenth[0], 1)
    yield Row(name, "MB of working memory", memory, "a tenth of them", tenth[1], 1)
    key = jax.random.key(0)
    loop = extrapolated(lambda _, one: jaxmc.fit(key, make_model(one), *GIVEN), 10)
    yield Row(name, "s", ours, "a loop over fit", loop, 20)
    yield Row(name, "s", ours, "NumPyro under jit", extrapolated(by_numpyro(), 100), 5)
    if importlib.util.find_spec("stanli"):
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(CORES, get_context("spawn")) as pool,
        ):
            (path := Path(folder) / "regression.stan").write_text(PROGRAM)
            theirs = float(np.mean(list(pool.map(by_stan, [path] * CORES)))) / CORES
        yield Row(name, "s", ours, f"Stan on {CORES} cores", theirs, 3)
