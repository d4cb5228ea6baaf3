"""Move the logarithms of all `Scale` dials at once, with the user's optax optimizer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxmc.adaptation.schedule import Moment
from jaxmc.backend.layout import Layout
from jaxmc.core.tunables import Mean, Scale

Named = dict[str, Any]

# e^±40 squared still fits a float32, so a target that always or never accepts breaks nothing.
_LOG_LIMIT = 40.0


class ScaleMemory(NamedTuple):
    logs: Named
    averages: Named
    optimizer_state: Any


def pool(signal: Mean, layout: Layout, like: Array) -> Mean:
    """Sum a signal over chains, leaving out any chain's that is not finite."""
    total, count = (jnp.asarray(x, like.dtype) for x in signal)
    count = jnp.expand_dims(count, range(count.ndim - 1, total.ndim - 1))  # one for a whole vector
    usable = jnp.isfinite(total) & layout.real()
    return Mean(*(layout.total(jnp.where(usable, x, 0)) for x in (total, count)))


def _spread(setting: Any, dial: Scale) -> Array:
    """A dial's target or limit may have its value's leading axes alone."""
    setting = jnp.asarray(setting, dial.value.dtype)
    return jnp.expand_dims(setting, range(setting.ndim, dial.value.ndim))


def start(dials: dict[str, Scale], optimizer: Any) -> ScaleMemory:
    logs = {name: jnp.log(dial.value) for name, dial in dials.items()}
    return ScaleMemory(logs, logs, optimizer.init(logs))


def update(
    memory: ScaleMemory,
    dials: dict[str, Scale],
    pooled: dict[str, Mean],
    shifts: Named,
    optimizer: Any,
    moment: Moment,
) -> tuple[ScaleMemory, Named]:
    """One optimizer step, plus the `shifts` that a new metric asks for. Returns the scales."""
    seen = {name: signal.count > 0 for name, signal in pooled.items()}
    gradients = {}
    for name, signal in pooled.items():
        error = _spread(dials[name].target, dials[name]) - signal.total / signal.count
        gradients[name] = jnp.where(seen[name], jnp.clip(error, -1, 1), 0)

    def loss(logs: Named) -> Any:
        # Optimizers that search along a line get the quadratic with this gradient.
        residuals = [logs[name] - memory.logs[name] + gradients[name] for name in logs]
        return 0.5 * sum(jnp.sum(residual**2) for residual in residuals)

    updates, optimizer_state = optax.with_extra_args_support(optimizer).update(
        gradients,
        memory.optimizer_state,
        memory.logs,
        value=loss(memory.logs),
        grad=gradients,
        value_fn=loss,
    )
    logs, averages, values = {}, {}, {}
    for name, old in memory.logs.items():
        change = jnp.where(seen[name] & jnp.isfinite(updates[name]), updates[name], 0)
        lowest = jnp.maximum(jnp.log(_spread(dials[name].floor, dials[name])), -_LOG_LIMIT)
        highest = jnp.minimum(jnp.log(_spread(dials[name].ceiling, dials[name])), _LOG_LIMIT)
        logs[name] = jnp.clip(old + change + shifts.get(name, 0), lowest, highest).astype(old.dtype)
        weight = moment.averaging_weight().astype(old.dtype)
        averages[name] = (1 - weight) * memory.averages[name] + weight * logs[name]
        values[name] = jnp.exp(jnp.where(moment.is_last(), averages[name], logs[name]))
    optimizer_state = jax.tree.map(
        lambda new, old: jnp.asarray(new, old.dtype), optimizer_state, memory.optimizer_state
    )
    return ScaleMemory(logs, averages, optimizer_state), values
