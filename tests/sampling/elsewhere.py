"""A program that the tests start with several devices, as several processes, or to kill it."""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxmc
from jaxmc.backend.layout import Layout
from jaxmc.random.bits import Stream
from jaxmc.sampling.driver import Sampler
from jaxmc.sampling.loop import Settings
from jaxmc.sampling.progress import start_sampling
from jaxmc.sampling.recording import as_recording


def logdensity(x):
    return -0.5 * (x[0] ** 2 + (x[1] - x[0]) ** 2)


KERNEL = jaxmc.random_walk(logdensity)


def sample(draws, checkpoint=None, **options):
    """With a warmup too long to be tuned on the host, so that the devices share it."""
    key = jax.random.key(0)
    result = jaxmc.sample(key, KERNEL, [0.0, 0.0], 32, 501, draws, checkpoint=checkpoint, **options)
    return {
        "draws": result.draws,
        "scale": result.kernel.scale,
        "position": result.state.position,
        "acceptance": result.acceptance,
    }


def uneven(on_host):
    """Five chains, with tuning and a recorder."""
    kernel = jaxmc.random_walk(lambda x: -0.5 * x**2)
    record = (lambda state: state.position, jaxmc.Moments())
    with mock.patch("jaxmc.sampling.tuning._SHORT_WARMUP_BYTES", 2**27 * on_host):
        result = jaxmc.sample(jax.random.key(0), kernel, 0.0, 5, 3, 8, record=record)
    return {f"five_{on_host}": result.draws, f"mean_{on_host}": result.recorded[1].mean.value}


def collectives():
    """The operations between devices in the sampling program."""
    states = jax.jit(jax.vmap(KERNEL.init))(np.zeros((32, 2), np.float32))
    layout, recording = Layout.over_devices(32), as_recording(None)
    settings = Settings(key=jax.random.key(0), kernel=KERNEL, layout=layout, recording=recording)
    chains = start_sampling(settings, states).chains()
    sampler = Sampler(settings, Stream.RUN, chains)
    moved = sampler.chunk(layout.place(chains), 0, 1)[1][0][0]
    text = sampler.program(layout, None).executable.lowered().as_text()
    return {
        "devices": len(moved.states.position.sharding.device_set),
        "collectives": len(re.findall("all_gather|all_reduce|all_to_all|collective_", text)),
    }


def start(*arguments, devices=1):
    # Without proxies, a connection to the loopback address goes nowhere else.
    environment = {name: x for name, x in os.environ.items() if "proxy" not in name.lower()}
    environment.update(JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES=str(devices))
    command = [sys.executable, "-m", "tests.sampling.elsewhere", *map(str, arguments)]
    return subprocess.Popen(command, cwd=Path(__file__).parents[2], env=environment)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("task", choices=["devices", "hosts", "endless"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--port")
    parser.add_argument("--process", type=int, default=0)
    task, folder, port, process = vars(parser.parse_args()).values()
    if task == "endless":
        jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        found = sample(10**6, folder / "run", checkpoint_seconds=0, max_seconds=120)
    elif task == "devices":
        found = {**sample(30, folder / "run"), **uneven(True), **uneven(False), **collectives()}
    else:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            2,
            process,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
            initialization_timeout=120,
        )
        sample(10, folder / "run")
        found = {**sample(30, folder / "run"), **uneven(True)}
        try:
            sample(30, folder / "occupied")
        except (ValueError, RuntimeError) as error:
            found["refusal"] = str(error)
    np.savez(folder / f"{process}.npz", **found)


if __name__ == "__main__":
    main()
