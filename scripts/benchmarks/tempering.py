"""Tempering on the two-modes problem: ladders of 8 rungs, 256 of them on a CPU.

For the row against Eryn, set ERYN_PYTHON to the Python of an environment with `eryn "numpy<2.3"`.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tensorflow_probability.substrates import jax as tfp

import jaxmc
from experiments.two_modes import logdensity
from scripts.benchmarks.harness import Row, race, suited

LADDERS, RUNGS, STEPS = suited(256, 4096), 8, 4000
KEY = jax.random.key(0)


def replica_exchange(betas: np.ndarray) -> Any:
    def batched(x: jax.Array) -> jax.Array:
        return jnp.vectorize(logdensity, signature="(d)->()")(x)

    scales = (1 / np.sqrt(betas))[:, None, None]
    kernel = tfp.mcmc.ReplicaExchangeMC(
        batched,
        betas,
        lambda density: tfp.mcmc.RandomWalkMetropolis(
            density, tfp.mcmc.random_walk_normal_fn(scale=[scales])
        ),
        tfp.mcmc.even_odd_swap_proposal_fn(1.0),
    )
    return jax.jit(
        lambda key: tfp.mcmc.sample_chain(
            STEPS, jnp.zeros((LADDERS, 2)), kernel=kernel, trace_fn=None, seed=key
        )
    )


def effective_draws(far: np.ndarray) -> float:
    """Walkers of an ensemble interact, so both sides use the series of the mean over chains."""
    share = far.mean(axis=0)
    return far.mean() * (1 - far.mean()) / jaxmc.diagnostics.mcse(share[None]) ** 2


def rows() -> Iterator[Row]:
    ladder = jaxmc.tempering(logdensity, jaxmc.random_walk, RUNGS, smallest_beta=0.01)
    ladder, ladders = jaxmc.warmup(KEY, ladder, jax.vmap(ladder.init)(jnp.zeros((LADDERS, 2))), 500)
    walk = jaxmc.random_walk(logdensity)
    walk, chains = jaxmc.warmup(
        KEY, walk, jax.vmap(walk.init)(jnp.zeros((LADDERS * RUNGS, 2))), 100
    )
    peer = replica_exchange(np.float32(ladder.betas))

    def tempered() -> jax.Array:
        return jaxmc.run(KEY, ladder, ladders, STEPS, progress=False).draws

    seconds = race(
        tempered,
        lambda: peer(KEY),
        lambda: jaxmc.run(KEY, walk, chains, STEPS, RUNGS, progress=False).draws,
    )
    ours, theirs, plain = (each / (LADDERS * RUNGS * STEPS) * 1e9 for each in seconds)
    yield Row("two modes", "ns a rung-step", ours, "TensorFlow Probability", theirs, 15)
    yield Row("two modes", "ns a rung-step", ours, "as many plain chains", plain, 1 / 1.5)

    if "ERYN_PYTHON" not in os.environ:
        print("Skipped Eryn: ERYN_PYTHON is not set.", file=sys.stderr)
        return
    with tempfile.TemporaryDirectory() as folder:
        saved, script = Path(folder, "eryn.npz"), Path(__file__).with_name("eryn_peer.py")
        subprocess.run([os.environ["ERYN_PYTHON"], "-P", script, saved], check=True)
        eryn = dict(np.load(saved))
    ours = seconds[0] / effective_draws(np.asarray(tempered())[..., 0] > 2.5)
    theirs = eryn["seconds"] / effective_draws(eryn["far"])
    yield Row(
        "two modes, the mode indicator",
        "µs an effective draw",
        ours * 1e6,
        "Eryn",
        theirs * 1e6,
        20,
    )
