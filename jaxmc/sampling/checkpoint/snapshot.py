"""A run's progress as a pytree of arrays, and back."""

import jax

from jaxmc.backend.pytree import PyTree
from jaxmc.sampling.loop import Settings
from jaxmc.sampling.progress import Progress, end_warmup, zeros


def arrays_of(progress: Progress) -> dict[str, PyTree]:
    _, _, chains, events, tuner, warmup = progress
    return {"chains": chains(), "events": events, "tuner": tuner, "warmup": warmup}


def template(settings: Settings, start: Progress, phase: str, step: int) -> dict[str, PyTree]:
    """Arrays like those at this step of this phase, made from the progress before any step."""
    if start.warmup:
        row = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), start.warmup["trace"]
        )
        trace = zeros(row, step if phase == "warmup" else settings.warmup)
        start = start._replace(warmup={**start.warmup, "trace": trace})
    return arrays_of(start if start.phase == phase else end_warmup(settings, start))


def restored(phase: str, step: int, arrays: dict[str, PyTree]) -> Progress:
    history = arrays["warmup"]
    if history and "tuned" in history:
        history = {**history, "tuned": jax.device_put(history["tuned"])}
    return Progress(
        phase, step, lambda: arrays["chains"], arrays["events"], arrays["tuner"], history
    )
