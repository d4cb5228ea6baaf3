"""One library on one posterior, in this process: `python -m ... settings-as-JSON`.

A peer runs NUTS on the same JAX density in free coordinates, warms up for 1,000 steps, and then
draws in blocks until the ESS is met. On a CPU it has a chain and a thread for each core, which
share one compilation. The clock leaves out imports, the peers' starts and the checks of their ESS.
"""

import contextlib
import importlib
import json
import math
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxmc
from jaxmc.backend.pytree import PyTree, named_leaves, scalar_names
from jaxmc.kernels.space import FreeDensity, as_space
from scripts.benchmarks.harness import CORES, peak_megabytes, suited
from tests import posteriors

WARMUP, BLOCK = 1000, 100

Density = Callable[[Array], Array]


class Clock:
    """Adds up the time of named parts, and ends the process when their sum reaches the limit."""

    def __init__(self, limit: float) -> None:
        self.limit, self.seconds = limit, {"fixed": 0.0, "drawing": 0.0}
        self.progress = {"ess": math.nan, "note": "stopped before any draw was judged"}

    def _give_up(self) -> None:
        print(json.dumps(self.progress), flush=True)
        os._exit(0)  # a compiled call cannot be interrupted

    @contextlib.contextmanager
    def timing(self, part: str) -> Iterator[None]:
        timer = threading.Timer(self.limit - sum(self.seconds.values()), self._give_up)
        timer.start()
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[part] += time.perf_counter() - start
            timer.cancel()


class Sampler(NamedTuple):
    """For one chain. `start(key, position)` is followed by `warmup_blocks` calls of `block`, which
    takes a state to the next and to `BLOCK` positions."""

    start: Callable[[Array, Array], PyTree]
    block: Callable[[PyTree], tuple[PyTree, Array]]
    warmup_blocks: int


def with_numpyro(density: Density, dense: bool) -> Sampler:
    """Not through `MCMC`, which compiles again each time that it is asked for more draws."""
    from numpyro.infer import NUTS

    kernel = NUTS(potential_fn=lambda x: -density(x), dense_mass=dense)

    def step(state: PyTree, _: None) -> tuple[PyTree, Array]:
        state = kernel.sample(state, (), {})
        return state, state.z

    def start(key: Array, position: Array) -> PyTree:
        return kernel.init(key, WARMUP, position)

    return Sampler(start, lambda state: jax.lax.scan(step, state, length=BLOCK), WARMUP // BLOCK)


def with_blackjax(density: Density, dense: bool) -> Sampler:
    import blackjax

    def start(key: Array, position: Array) -> PyTree:
        adaptation = blackjax.window_adaptation(
            blackjax.nuts,
            density,
            is_mass_matrix_diagonal=not dense,
            adaptation_info_fn=blackjax.adaptation.base.get_filter_adapt_info_fn(),
        )
        warmup_key, key = jax.random.split(key)
        return key, *adaptation.run(warmup_key, position, WARMUP)[0]

    def block(carry: PyTree) -> tuple[PyTree, Array]:
        key, state, settings = carry

        def step(state: PyTree, key: Array) -> tuple[PyTree, Array]:
            state = blackjax.nuts(density, **settings).step(key, state)[0]
            return state, state.position

        keys = jax.random.split(key, BLOCK + 1)
        state, positions = jax.lax.scan(step, state, keys[1:])
        return (keys[0], state, settings), positions

    return Sampler(start, block, 0)


def in_blocks(
    sampler: Sampler, keys: Array, starts: Array, clock: Clock, shortfall: Callable[[Array], float]
) -> np.ndarray:
    """Draws `(chains, draws, dimension)`. `shortfall` says how many times more are needed."""
    threaded = jax.default_backend() == "cpu"
    start, block = (jax.jit(f if threaded else jax.vmap(f)) for f in sampler[:2])
    groups = list(zip(keys, starts, strict=True)) if threaded else [(keys, starts)]

    def advanced(state: PyTree, blocks: int) -> tuple[PyTree, list[np.ndarray]]:
        kept = []
        for _ in range(blocks):
            state, positions = block(state)
            kept.append(np.asarray(positions).reshape(-1, BLOCK, starts.shape[-1]))
        return state, kept

    with ThreadPoolExecutor(len(groups)) as pool:
        with clock.timing("fixed"):
            traced = start.trace(*groups[0])
            shapes, start = traced.out_info, traced.lower().compile()
            block = block.lower(shapes).compile()
            states = pool.map(lambda x: advanced(start(*x), sampler.warmup_blocks)[0], groups)
            states = jax.block_until_ready(list(states))
        draws, more = np.empty((len(starts), 0, starts.shape[-1]), starts.dtype), 3
        while more:
            with clock.timing("drawing"):
                states, kept = zip(*pool.map(advanced, states, [more] * len(states)), strict=True)
            draws = np.hstack([draws, np.vstack([np.hstack(each) for each in kept])])
            factor = np.fmin(shortfall(draws), 3)
            more = 0 if factor <= 1 else math.ceil((1.05 * factor - 1) * draws.shape[1] / BLOCK)
    return draws


def with_nutpie(
    density: Density,
    dense: bool,
    starts: Array,
    key: int,
    clock: Clock,
    shortfall: Callable[[Array], float],
) -> np.ndarray:
    """A run cannot be continued, so it is repeated with more draws, and only the last is timed.

    It is charged in full. nutpie picks its own starts, and `dense` asks for its low-rank metric.
    """
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    size, both = starts.shape[1], jax.jit(jax.value_and_grad(density))

    def logp(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(x.astype(starts.dtype))
        return float(value), np.asarray(gradient, float)

    with clock.timing("fixed"):
        logp(np.asarray(starts[0]))
    model = from_pyfunc(
        size,
        lambda: logp,
        lambda *_: lambda x: {"x": x.copy()},
        [np.dtype(float)],
        [(size,)],
        ["x"],
    )
    compiling, count = clock.seconds["fixed"], 1000
    while True:
        clock.seconds["fixed"] = compiling
        with clock.timing("fixed"):
            trace = nutpie.sample(
                model,
                draws=count,
                chains=CORES,
                seed=key,
                progress_bar=False,
                low_rank_modified_mass_matrix=dense,
            )
        draws = trace.posterior["x"].to_numpy()
        if (factor := shortfall(draws)) <= 1:
            clock.progress["note"] += f", {compiling:.2f} s of compilation"
            return draws
        count = math.ceil(1.1 * np.fmin(factor, 10) * count)


def columns(draws: PyTree) -> dict[str, np.ndarray]:
    """Each scalar's draws, by name."""
    return {
        label: np.asarray(leaf).reshape(*leaf.shape[:2], -1)[..., index]
        for name, leaf in named_leaves(jax.device_get(draws)).items()
        for index, label in enumerate(scalar_names(name, leaf.shape[2:]))
    }


def for_each_draw(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    return jax.jit(jax.vmap(jax.vmap(function)))


def by_peer(
    library: str, model: posteriors.Posterior, key: int, dense: bool, target: float, clock: Clock
) -> PyTree:
    space, init = as_space(model.constraints), model.init()
    start_keys, keys = jax.random.split(jax.random.key(key), (2, suited(CORES, 64)))
    unravel = ravel_pytree(jax.jit(space.unconstrain)(jax.jit(init)(keys[0])))[1]
    starts = jax.jit(jax.vmap(lambda key: ravel_pytree(space.unconstrain(init(key)))[0]))(
        start_keys
    )
    natural = for_each_draw(lambda x: space.constrain(unravel(x))[0])

    def density(x: Array) -> Array:
        return FreeDensity(logdensity=model.logdensity, space=space)(unravel(x))

    def shortfall(draws: Array) -> float:
        sizes = jax.tree.leaves(jaxmc.diagnostics.ess(natural(draws)))
        ess = float(np.min([np.min(each) for each in sizes]))
        clock.progress = {"ess": ess, "note": f"{len(draws)} × {draws.shape[1]:,} draws"}
        return target / ess

    if library == "nutpie":
        return natural(with_nutpie(density, dense, starts, key, clock, shortfall))
    sampler = {"numpyro": with_numpyro, "blackjax": with_blackjax}[library](density, dense)
    return natural(in_blocks(sampler, keys, starts, clock, shortfall))


def by_jaxmc(model: posteriors.Posterior, key: int, target: float, clock: Clock) -> PyTree:
    made = jax.random.key(key)  # this starts JAX's runtime, which is off a peer's clock too
    with clock.timing("fixed"), contextlib.redirect_stdout(None):
        result = jaxmc.fit(
            made,
            model.logdensity,
            model.init(),
            constraints=model.constraints,
            target_ess=target,
        )
        draws = jax.block_until_ready(result.draws)
    chains, count = jax.tree.leaves(draws)[0].shape[:2]
    verdict = "trusted" if result.summary().trustworthy else "flagged"
    clock.progress["note"] = f"{chains:,} × {count:,} draws, {verdict}"
    return draws


def main(
    library: str,
    name: str,
    key: int,
    limit: float,
    dense: bool,
    float32: bool,
    target: float,
    saved: str,
) -> None:
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", not float32 and jax.default_backend() != "tpu")
    jax.config.update("jax_default_matmul_precision", "highest")  # as jaxmc does for itself
    importlib.import_module(library)
    model, clock = posteriors.load(name), Clock(limit)
    if library == "jaxmc":
        draws = by_jaxmc(model, key, target, clock)
    else:
        draws = by_peer(library, model, key, dense, target, clock)
    found = {f"{part}_seconds": seconds for part, seconds in clock.seconds.items()}
    found |= {"megabytes": peak_megabytes(), "note": clock.progress["note"]}
    reported = columns(for_each_draw(model.report)(draws))
    np.savez(
        saved,
        position=np.stack(list(columns(draws).values()), axis=-1, dtype=float),
        reported=np.stack([reported[label] for label in model.reference], axis=-1, dtype=float),
    )
    reference = [[row["mean"], row["sd"], row["se"]] for row in model.reference.values()]
    print(json.dumps(found | {"reference": reference}))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
