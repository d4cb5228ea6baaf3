"""What the driver and the summary ask about a kernel, apart from stepping it."""

from collections.abc import Iterator, Mapping

from jax import Array

from jaxmc.backend.pytree import PyTree
from jaxmc.core.kernel import Events, Kernel
from jaxmc.core.position import Position


def parts(kernel: Kernel) -> Mapping[str, Kernel]:
    return kernel.named_parts()


def walk(kernel: Kernel, totals: Events, path: str = "") -> Iterator[tuple[str, Kernel, Events]]:
    """A kernel and all those inside it, each with its path and its events."""
    yield path, kernel, totals
    for name, part in parts(kernel).items():
        yield from walk(part, totals["parts"][name], f"{path}/{name}" if path else name)


def updated_entries(kernel: Kernel) -> frozenset[str] | None:
    return kernel.entries()


def stays_finite(kernel: Kernel) -> bool:
    return kernel.stays_finite()


def for_restarts(kernel: Kernel, states: PyTree) -> tuple[Array, PyTree] | None:
    """Each chain's log density and its gradient, if warmup may restart stranded chains."""
    return kernel.standing(states)


def presence(kernel: Kernel, positions: Position) -> Position | None:
    return kernel.presence(positions)


def concerns(kernel: Kernel, totals: Events) -> list[str]:
    return kernel.concerns(totals)


def remarks(kernel: Kernel, totals: Events) -> list[str]:
    return kernel.remarks(totals)


def unwrapped(kernel: Kernel) -> Kernel:
    return kernel.reporter()
