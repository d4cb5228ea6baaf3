"""Stochastic approximation for step sizes and other scales (Andrieu and Thoms 2008).

The optimizer moves log(scale) with the gradient target − signal, and the last iterates are averaged
(Polyak and Juditsky 1992).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmc.adaptation.optimizer import Named
from jaxmc.adaptation.schedule import Schedule
from jaxmc.backend.pytree import PyTree
from jaxmc.core.function import Function
from jaxmc.core.tunables import Mean, Scale

# e^±40 squared still fits a float32, so a target that always or never accepts breaks nothing.
_LOG_LIMIT = 40.0


class ScaleMemory(NamedTuple):
    logs: Named
    averages: Named
    optimizer_state: PyTree


def spread(setting: ArrayLike, scale: Scale) -> Array:
    """A scale's target or limit may have its value's leading axes alone."""
    setting = jnp.asarray(setting, scale.value.dtype)
    return jnp.expand_dims(setting, range(setting.ndim, scale.value.ndim))


def start(scales: dict[str, Scale], optimizer: Function) -> ScaleMemory:
    logs = {name: jnp.log(scale.value) for name, scale in scales.items()}
    return ScaleMemory(logs, logs, optimizer(logs))


def update(
    memory: ScaleMemory,
    scales: dict[str, Scale],
    pooled: dict[str, Mean],
    shifts: Named,
    optimizer: Function,
    schedule: Schedule,
) -> tuple[ScaleMemory, Named]:
    """One optimizer step, plus the `shifts` that a new metric asks for. Returns the scales."""
    seen = {name: pooled[name].count > 0 for name in scales}
    gradients = {}
    for name, scale in scales.items():
        error = spread(scale.target, scale) - pooled[name].total / pooled[name].count
        gradients[name] = jnp.where(seen[name], jnp.clip(error, -1, 1), 0)
    updates, optimizer_state = optimizer(memory.logs, gradients, memory.optimizer_state)
    logs, averages, values = {}, {}, {}
    for name, scale in scales.items():
        old = memory.logs[name]
        change = jnp.where(seen[name] & jnp.isfinite(updates[name]), updates[name], 0)
        lowest = jnp.maximum(jnp.log(spread(scale.floor, scale)), -_LOG_LIMIT)
        highest = jnp.minimum(jnp.log(spread(scale.ceiling, scale)), _LOG_LIMIT)
        if scale.early_ceiling is not None:
            early = jnp.minimum(highest, jnp.log(spread(scale.early_ceiling, scale)))
            highest = jnp.where(schedule.is_early(), early, highest)
        logs[name] = jnp.clip(old + change + shifts.get(name, 0), lowest, highest).astype(old.dtype)
        weight = schedule.averaging_weight().astype(old.dtype)
        averages[name] = (1 - weight) * memory.averages[name] + weight * logs[name]
        values[name] = jnp.exp(jnp.where(schedule.is_last(), averages[name], logs[name]))
    return ScaleMemory(logs, averages, optimizer_state), values
