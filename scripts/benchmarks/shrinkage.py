"""`fit` beside NumPyro's NUTS, on four models in which each effect has a scale of its own.

Both get the same density of free coordinates, in float64 and in a fresh process. NUTS takes 1,000
steps of warmup and 1,000 draws on each core, and its sampling is scaled to a smallest bulk ESS of
1,000, whether or not it diverged.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxmc
from scripts.benchmarks.harness import Row, on_every_core, seconds

STEPS = 1000

Position = dict[str, Array]
Model = tuple[Callable[[Position], Array], dict[str, tuple[int, ...]]]  # with its shapes


def normal(x: Array | np.ndarray, mean: Array | float = 0.0, log_sd: Array | float = 0.0) -> Array:
    return jnp.sum(-0.5 * ((x - mean) * jnp.exp(-log_sd)) ** 2 - log_sd)


def half_normal(log: Array) -> Array:
    return jnp.sum(log - jnp.exp(2 * log) / 2)


def horseshoe(rng: np.random.Generator) -> Model:
    design = rng.normal(size=(200, 30))
    y = rng.normal(design[:, :3] @ [2, -1, 0.5])

    def logdensity(p: Position) -> Array:
        logs = jnp.append(p["local"], p["scale"])
        prior = normal(p["z"]) - jnp.logaddexp(logs, -logs).sum() + half_normal(p["noise"])
        return prior + normal(y, design @ (p["z"] * jnp.exp(p["local"] + p["scale"])), p["noise"])

    return logdensity, {"z": (30,), "local": (30,), "scale": (), "noise": ()}


def lasso(rng: np.random.Generator) -> Model:
    design = rng.normal(size=(100, 50))
    y = rng.normal(design @ rng.laplace(0, 0.03, 50))

    def logdensity(p: Position) -> Array:
        prior = -jnp.sum(abs(p["b"]) * jnp.exp(-p["scale"]) + p["scale"]) + half_normal(p["scale"])
        return prior + half_normal(p["noise"]) + normal(y, design @ p["b"], p["noise"])

    return logdensity, {"b": (50,), "scale": (), "noise": ()}


def gaussian_process(rng: np.random.Generator) -> Model:
    """In a basis of 40 sines."""
    x, frequencies = rng.uniform(-1, 1, 300), np.pi * np.arange(1, 41) / 3
    y, basis = rng.normal(np.sin(5 * x) + 0.3 * x, 0.2), np.sin(frequencies * (x[:, None] + 1.5))

    def logdensity(p: Position) -> Array:
        logs = p["scale"] + p["length"] / 2 - (jnp.exp(p["length"]) * frequencies) ** 2 / 4
        prior = normal(p["z"]) + normal(p["length"], -1.0) + half_normal(p["scale"])
        curve = basis @ (p["z"] * jnp.exp(logs))
        return prior + half_normal(p["noise"]) + normal(y, curve, p["noise"])

    return logdensity, {"z": (40,), "length": (), "scale": (), "noise": ()}


def meta_analyses(rng: np.random.Generator) -> Model:
    """Thirty of them, of eight studies each, written centred."""
    errors, scales = rng.uniform(0.3, 1, (8, 30)), rng.lognormal(-1, 0.5, 30)
    y = rng.normal(rng.normal(size=30), np.hypot(errors, scales))

    def logdensity(p: Position) -> Array:
        prior = normal(p["mean"]) + half_normal(p["scale"])
        prior += normal(p["effects"], p["mean"], p["scale"])
        return prior + normal((y - p["effects"]) / errors)

    return logdensity, {"effects": (8, 30), "mean": (30,), "scale": (30,)}


def ours(write: Callable[[np.random.Generator], Model]) -> float:
    (logdensity, shapes), found = write(np.random.default_rng(0)), []
    start = {name: np.zeros(shape) for name, shape in shapes.items()}
    time = seconds(lambda: found.append(jaxmc.fit(jax.random.key(0), logdensity, start).summary()))
    assert found[0].trustworthy, found[0]
    return time


def strongly_typed(x: Array) -> Array:
    """A state with weak types would be compiled for twice."""
    return x.astype(x.dtype) if jax.typeof(x).weak_type else x


def theirs(write: Callable[[np.random.Generator], Model]) -> tuple[float, int]:
    """Its seconds, and how many of its trajectories diverged."""
    import arviz
    from numpyro.infer import NUTS

    jax.config.update("jax_enable_x64", True)
    logdensity, shapes = write(rng := np.random.default_rng(0))
    kernel, chains = NUTS(potential_fn=lambda p: -logdensity(p)), list[Any]()

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state = kernel.sample(state, (), {})
        return state, (ravel_pytree(state.z)[0], state.diverging)

    # Not through `MCMC`, which would compile again for the draws.
    steps = jax.jit(lambda state: jax.lax.scan(step, state, length=STEPS))

    def advance() -> None:
        chains[:] = on_every_core(lambda x: jax.block_until_ready(steps(x[0])), chains)

    def warm_up() -> None:
        for key in jax.random.split(jax.random.key(0), os.cpu_count() or 1):
            start = {name: rng.uniform(-2, 2, shape) for name, shape in shapes.items()}
            state = jax.jit(kernel.init, static_argnums=1)(key, STEPS, start)
            chains.append((jax.tree.map(strongly_typed, state), None))
        advance()

    warmup, drawing = seconds(warm_up), seconds(advance)
    draws, diverged = map(np.array, zip(*(x[1] for x in chains), strict=True))
    ess = min(float(arviz.ess(x)) for x in np.moveaxis(draws, 2, 0))
    return warmup + drawing * 1000 / ess, int(diverged.sum())


def rows() -> Iterator[Row]:
    if not find_spec("numpyro"):
        return
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for write in (horseshoe, lasso, gaussian_process, meta_analyses):
            time, (other, diverged) = (pool.submit(x, write).result() for x in (ours, theirs))
            name = write.__name__.replace("_", " ")
            yield Row(name, "s", time, f"NumPyro, {diverged} divergences", other)
