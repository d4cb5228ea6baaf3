"""A billion steps in constant memory, killed on the way and resumed.

4096 random walks on a 10-dimensional standard normal take 250,000 steps each, whose draws would
fill 41 GB. `Moments` averages |x|², which is chi-square with 10 degrees of freedom, and the rare
event |x|² > 50. The run is started in a process that is killed without warning, resumed from its
checkpoint, and compared with a run that was never stopped. Needs the extra `checkpoint`.
"""

import json
import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import compare
from scipy import stats

import jaxmc

CHAINS, SIZE, FAR = 4096, 10, 50


def logdensity(x):
    return -0.5 * jnp.sum(x**2)


def watched(state):
    squared = -2 * state.logdensity
    return jnp.array([squared, squared > FAR])


def sample(steps, **options):
    kernel = jaxmc.random_walk(logdensity, metric="fixed")
    record = jaxmc.Moments(watched)
    key, start = jax.random.key(0), np.zeros(SIZE)
    return jaxmc.sample(key, kernel, start, CHAINS, draws=steps, record=record, **options)


def saved_draws(path):
    saves = sorted(path.glob("saves/*/zarr.json"), key=lambda file: int(file.parent.name))
    return json.loads(saves[-1].read_text())["attributes"]["jaxmc"]["draws"] if saves else 0


def kill_part_way(steps, path):
    options = {"checkpoint": path, "checkpoint_seconds": steps / 250_000, "progress": False}
    job = multiprocessing.get_context("spawn").Process(target=sample, args=(steps,), kwargs=options)
    job.start()
    while job.is_alive() and saved_draws(path) < steps // 4:
        time.sleep(0.02)
    job.kill()
    job.join()
    return saved_draws(path)


def main(steps=250_000):
    with tempfile.TemporaryDirectory() as folder:
        killed_at = kill_part_way(steps, Path(folder))
        print(f"Killed with {killed_at:,} of {steps:,} steps saved; resuming.")
        resumed = sample(steps, checkpoint=folder)
    unbroken = sample(steps)
    numbers = (jax.tree.leaves((run.state, run.recorded.mean)) for run in (resumed, unbroken))
    same = all(map(np.array_equal, *numbers))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    square, far = map(jaxmc.Estimate, *resumed.recorded.mean)
    compare("E|x|²", square, SIZE)
    compare(f"P(|x|² > {FAR})", far, stats.chi2.sf(FAR, SIZE))
    print(f"{CHAINS * steps:,} steps in at most {peak / 1e9:.2f} GB of memory.")
    print(f"Identical to the unbroken run: {same}")
    return {"square": square, "same": same, "killed_at": killed_at}


if __name__ == "__main__":
    main()
