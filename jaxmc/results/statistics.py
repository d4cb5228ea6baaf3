"""What the sampler did at each kept step, under the names of ArviZ's `sample_stats`."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxmc.backend.compiling import shapes_from
from jaxmc.backend.pytree import PyTree, one_chain
from jaxmc.core import traits
from jaxmc.core.kernel import Events, Kernel
from jaxmc.core.types import KernelState
from jaxmc.kernels.combinators import Cycle
from jaxmc.kernels.gradient.base import GradientKernel

_FIELDS = {"lp": "logdensity", "acceptance_rate": "acceptance", "energy": "energy"}


def prefix_of(path: str) -> str:
    """What the names of a combinator's part begin with."""
    return path.replace("/", ".") + "." * bool(path)


def _found(state: KernelState, events: Events, path: str) -> Iterator[tuple[str, Array]]:
    while hasattr(state, "inner") and not hasattr(state, "logdensity"):
        state = state.inner
    own = {name: getattr(state, field, None) for name, field in _FIELDS.items()}
    if own["acceptance_rate"] is None and "proposed" in events:
        own["acceptance_rate"] = jnp.divide(events["accepted"], events["proposed"])
    # Events, unlike states, add up over a `repeat` and are zero for a part that was not chosen.
    own |= {"diverging": events.get("diverged"), "n_steps": events.get("leapfrogs")}
    for name, value in own.items():
        if value is not None and jnp.ndim(value) == 0:
            yield prefix_of(path) + name, value
    for name, counts in events.get("parts", {}).items():
        part = getattr(state, "parts", {}).get(name)
        yield from _found(part, counts, f"{path}/{name}" if path else name)


def _of_step(kernel: Kernel, state: KernelState) -> dict[str, Array]:
    return dict(sorted(_found(state, kernel.events(state), ""), key=lambda item: item[0]))


def with_statistics(draw: PyTree, kernel: Kernel, state: KernelState) -> dict[str, PyTree]:
    """A draw with its statistics, which are one vector since XLA compiles a loop for each array.

    The empty key leaves the draw's entries their own names, as in a checkpoint's folders.
    """
    values = [jnp.asarray(x, float) for x in _of_step(kernel, state).values()]
    return {"": draw, "sample_stats": jnp.stack(values) if values else None}


def apart(kept: dict[str, PyTree]) -> tuple[PyTree, PyTree]:
    """The draws and the statistics, from rows of `with_statistics`."""
    return kept[""], kept["sample_stats"]


def names_in(state: KernelState, events: Events) -> list[str]:
    """Those of the statistics of a chain with such a state and such events."""
    return sorted(name for name, _ in _found(state, events, ""))


def names_of(kernel: Kernel, state: KernelState) -> list[str]:
    """The same, from the shapes of a state."""
    return list(shapes_from(_of_step, kernel, state))


def columns(names: list[str], rows: np.ndarray) -> dict[str, np.ndarray]:
    types = {"diverging": bool, "n_steps": int}
    return {
        name: column.astype(types.get(name.rpartition(".")[2], rows.dtype))
        for name, column in zip(names, np.moveaxis(rows, -1, 0), strict=True)
    }


def by_name(
    kernel: Kernel, states: KernelState, events: Events, rows: ArrayLike
) -> dict[str, np.ndarray]:
    """Arrays `(chains, draws)`. ArviZ reads only plain names, so a combinator gets those too."""
    rows = np.asarray(rows)
    found = columns(names_of(kernel, one_chain(states)), rows)
    gradient = []
    for path, part, _ in traits.walk(kernel, events):
        if f"{prefix_of(path)}diverging" in found:
            gradient.append(prefix_of(path))
        inner = traits.unwrapped(part)
        if isinstance(inner, GradientKernel) and f"{prefix_of(path)}energy" in found:
            found[f"{prefix_of(path)}step_size"] = np.full(
                rows.shape[:2], jax.device_get(inner.scale)
            )
    whole = {}
    if gradient:
        whole["diverging"] = np.any([found[f"{x}diverging"] for x in gradient], axis=0)
        whole["n_steps"] = sum(found.get(f"{x}n_steps", 0) for x in gradient)
    if len(gradient) == 1:
        whole |= {x: found.get(gradient[0] + x) for x in ("acceptance_rate", "energy", "step_size")}
    if isinstance(outer := traits.unwrapped(kernel), Cycle):  # its last part ends at the draw
        whole["lp"] = found.get(f"{prefix_of(outer.names[-1])}lp")
    return {name: x for name, x in whole.items() if x is not None} | found
