"""Where particles move: on the device, or by NumPy, which spends no evaluation on waiting."""

from functools import partial

from jaxmc.backend.machine import on_cpu
from jaxmc.particles import moves, on_device
from jaxmc.particles.mixture import Mixture
from jaxmc.particles.model import FlatModel
from jaxmc.particles.path import Path
from jaxmc.particles.population import Generator, Particles


def move(
    rng: Generator,
    model: FlatModel,
    path: Path,
    mixture: Mixture,
    particles: Particles,
    steps: float,
    thoroughness: int = 1,
) -> tuple[Particles, float]:
    """On a CPU, NumPy moves a small model's particles in less time than a program compiles in."""
    if model.takes_gradients or not (model.on_host or on_cpu()):
        return on_device.move(rng, model, path, mixture, particles, steps, thoroughness)
    evaluate = partial(path.evaluate, model, mixture)
    return moves.move(rng, evaluate, path.level, mixture, particles, steps, thoroughness)
