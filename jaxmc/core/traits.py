"""What the driver and the summary ask about a kernel, apart from stepping it.

A kernel declares only what is true of itself, and which kernels it holds. The functions here
combine that with the traits of those inside, so a combinator cannot forget to pass one on.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from jax import Array

from jaxmc.backend.pytree import PyTree
from jaxmc.core.kernel import Events, Kernel
from jaxmc.core.position import entry_names
from jaxmc.core.types import KernelState, Position

# From the states of all chains to each chain's log density and its gradient, and perhaps its
# last move.
Restarts = Callable[[KernelState], tuple[PyTree, ...] | None]


class Judged(NamedTuple):
    """What a kernel's `restarts` speak of, if not of its own density at the chains' positions."""

    kernel: Kernel
    positions: Position


@dataclass(frozen=True, kw_only=True)
class Traits:
    """Facts about a kernel that play no part in a step. Most kernels need none of them.

    A kernel for which a default is wrong defines a method `traits(self)` that returns one.

    Attributes:
        label: its name in a summary. By default the entries that it moves, or else its class.
        stays_finite: False if a finite position can become NaN or infinite, as it can without
            an accept step. The driver then watches every step, and reports the first failure.
        memoryless: False if the position alone is not a Markov chain.
        shift_invariant: True if it moves in the same way wherever the origin is, given the same of
            any kernels inside it. Only then may it move an angle past the ends of its range.
        restarts: a function from the states of all chains to each chain's log density and its
            gradient, and optionally its last `Move`. With one, warmup may restart stranded chains
            from others.
        remarks: a function from a run's summed events to sentences for its summary that are no
            reason for distrust.
        presence: where entries can be padding, a function from draws to a mask for each leaf,
            which is true for the draws that have it.
        parts: the kernels inside it, whose events it lists under `events["parts"][name]`.
        wraps: instead of `parts`, the one kernel inside it, whose events it gives as its own.
        moved_by: the kernels whose `on=` tell which entries can change, if its own does not.
    """

    label: str | None = None
    stays_finite: bool = True
    memoryless: bool = True
    shift_invariant: bool = False
    restarts: Restarts | None = None
    remarks: Callable[[Events], list[str]] | None = None
    presence: Callable[[Position], Position] | None = None
    parts: Mapping[str, Kernel] = field(default_factory=dict)
    wraps: Kernel | None = None
    moved_by: Sequence[Kernel] = ()


def _declared(kernel: Kernel) -> Traits:
    return kernel.traits() if hasattr(kernel, "traits") else Traits()


def _inside(own: Traits) -> list[Kernel]:
    return list(own.parts.values()) if own.wraps is None else [own.wraps]


def _nested(kernel: Kernel) -> Iterator[Traits]:
    """The traits of a kernel and of all those inside it."""
    yield (own := _declared(kernel))
    for inner in _inside(own):
        yield from _nested(inner)


def layers(kernel: Kernel) -> Iterator[tuple[Kernel, Traits]]:
    """A kernel, the one that it wraps, and so on. All of them share one set of events."""
    yield kernel, (own := _declared(kernel))
    if own.wraps is not None:
        yield from layers(own.wraps)


def unwrapped(kernel: Kernel) -> Kernel:
    """The kernel whose events these are: this one, unless it only wraps another."""
    return list(layers(kernel))[-1][0]


def parts(kernel: Kernel) -> Mapping[str, Kernel]:
    """The kernels whose events are under `events["parts"]`, by name."""
    return list(layers(kernel))[-1][1].parts


def walk(kernel: Kernel, totals: Events, path: str = "") -> Iterator[tuple[str, Kernel, Events]]:
    """A kernel and all those inside it, each with its path and its events."""
    yield path, kernel, totals
    for name, part in parts(kernel).items():
        yield from walk(part, totals["parts"][name], f"{path}/{name}" if path else name)


def label(kernel: Kernel) -> str:
    """What a summary calls the kernel when the user gave it no name."""
    kind = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(kernel).__name__).lower()
    return _declared(kernel).label or "+".join(entry_names(kernel.on)) or kind


def updated_entries(kernel: Kernel) -> frozenset[str] | None:
    """The entries of a dict position that a step can change; None if it can change any."""
    if not (movers := _declared(kernel).moved_by):
        return None if kernel.on is None else frozenset(entry_names(kernel.on))
    each = [updated_entries(mover) for mover in movers]
    return None if None in each else frozenset().union(*filter(None, each))


def stays_finite(kernel: Kernel) -> bool:
    """Whether a finite position is sure to stay so."""
    return all(each.stays_finite for each in _nested(kernel))


def is_memoryless(kernel: Kernel) -> bool:
    """Whether the position alone is a Markov chain, as a ladder's cold rung is not."""
    return all(each.memoryless for each in _nested(kernel))


def is_shift_invariant(kernel: Kernel) -> bool:
    """Whether shifting the target and the position shifts each step likewise."""
    return all(each.shift_invariant for each in _nested(kernel))


def offers_restarts(kernel: Kernel) -> bool:
    """Whether `for_restarts` has an answer. This evaluates nothing."""
    return _declared(kernel).restarts is not None


def for_restarts(kernel: Kernel, states: KernelState) -> tuple[Array, PyTree] | None:
    """Each chain's log density and its gradient, if warmup may restart stranded chains."""
    restarts = _declared(kernel).restarts
    return None if restarts is None else restarts(states)


def presence(kernel: Kernel, positions: Position) -> Position | None:
    """Where some entries can be padding: for each leaf, a mask of the draws that have it."""
    return next((each.presence(positions) for each in _nested(kernel) if each.presence), None)


def concerns(kernel: Kernel, totals: Events) -> list[str]:
    """The kernel's own reasons to distrust a run. `walk` reaches those of its parts."""
    return [text for layer, _ in layers(kernel) for text in layer.concerns(totals)]


def remarks(kernel: Kernel, totals: Events) -> list[str]:
    """What else a summary should say of the kernel. `walk` reaches its parts."""
    found = []
    for layer, own in layers(kernel):
        found += own.remarks(totals) if own.remarks else []
        if own.restarts is None and any(map(offers_restarts, _inside(own))):
            found.append(
                f"Warmup cannot restart stranded chains through {label(layer)}: the densities "
                "that the kernels inside it see are not comparable between chains."
            )
    return found
