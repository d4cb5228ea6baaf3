"""The driver: it feeds the sampling loop chunk by chunk, and yields the progress after each.

Progress bars, stopping rules and checkpoints look at that progress, and never reach inside.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxmc.backend.compiling import program
from jaxmc.backend.executable import Program
from jaxmc.backend.layout import Layout
from jaxmc.backend.machine import cores
from jaxmc.backend.pytree import PyTree, one_chain
from jaxmc.core import tally
from jaxmc.core.kernel import Events
from jaxmc.random.bits import Stream
from jaxmc.results.run import Chains
from jaxmc.sampling import devices, loop
from jaxmc.sampling.loop import Settings
from jaxmc.sampling.pacing import Pacer
from jaxmc.sampling.progress import Progress, draw_shapes, tuned_kernel
from jaxmc.sampling.storage import Store
from jaxmc.sampling.sums import RunningSums, Sums


def on_devices(layout: Layout, made: Program) -> Program:
    return made._replace(data=layout.replicate(made.data))


class Sampler:
    """The sampling program, for chains like these, in groups that suit the machine."""

    def __init__(
        self,
        settings: Settings,
        stream: Stream,
        chains: Chains,
        draws: int = 0,
        sums: RunningSums | None = None,
    ) -> None:
        self._thin, self._draw = settings.thin, draw_shapes(settings, chains.states)
        self._chain, self._sums = one_chain(chains), sums
        self.settings = settings.for_loop(stream, optimizer=None)
        self._made: dict[Any, Program] = {}
        trips = (1, 1) if settings.fixes_trips else None
        self.layout, self.is_grouped = devices.arranged(
            settings.layout, settings.kernel, chains.states, lambda x: self.program(x, trips)
        )
        self.blocks = devices.Blocks(self.layout, self._draw, self._thin, draws)
        self.settings = self.layout.replicate(self.settings.replace(layout=self.layout))

    def _summed(self, layout: Layout) -> tuple[list[Sums], ...]:
        """The last argument of an accelerator's program. Chains in groups keep no sums."""
        if devices.on_cpu():
            return ()
        return (self._sums.latest if self._sums and layout.groups == 1 else [],)

    def program(self, layout: Layout, trips: tuple[int, int] | None) -> Program:
        if (name := (layout.groups, trips)) not in self._made:
            group = jax.tree.map(lambda x: x.update(shape=(*x.shape, layout.size)), self._chain)
            block = devices.Blocks(layout, self._draw, self._thin, 0).shapes()
            settings = self.settings.replace(layout=layout, trips=trips)
            args = block, settings, np.int32(0), np.int32(0), np.uint32(0), group
            busy = 1 < cores() <= layout.threads
            chunk = loop.sampling_chunk if devices.on_cpu() else loop.chunk_in_pieces
            made = program(chunk, *args, *self._summed(layout), donates=True, one_core=busy)
            self._made[name] = on_devices(layout, made)
        return self._made[name]

    def chunk(
        self, groups: list[Chains], step: int, stop: int, in_turn: bool = False, **changes: Any
    ) -> tuple[int, Any]:
        """Start a chunk that ends by `stop`: its end, and each group's chains, events and block.

        Groups that go `in_turn` use no threads, which changes no result.
        """
        thin, rows, trips = self._thin, self.blocks.rows, None
        stop = min(stop, (step // thin + rows) * thin)
        if self.settings.fixes_trips:
            trips = devices.sampling_trips(step, stop, thin, rows)
            stop = step + trips[0] * trips[1]
        made, settings = self.program(self.layout, trips), self.settings.replace(**changes)

        def of_group(first: int, chains: Chains) -> tuple[Chains, Events, PyTree]:
            limits = np.int32(step), np.int32(stop), np.uint32(first)
            own = *limits, chains, *self._summed(self.layout)
            chains, events, block = made(self.blocks.to_fill(), settings, *own)
            if self._sums and self.layout.groups == 1:
                self._sums.update(stop // thin, block[-1])
            return chains, events, self.blocks.filled(block, stop // thin - step // thin)

        layout = self.layout.replace(threads=1) if in_turn else self.layout
        return stop, layout.each(of_group, groups)


def keep_draws(
    settings: Settings,
    progress: Progress,
    stop: int,
    store: Store,
    pause: Callable[[int], float] = lambda step: math.inf,
    sums: RunningSums | None = None,
) -> Iterator[Progress]:
    """Sample up to the step numbered `stop`. A chunk ends at each step that `pause(step)` names."""
    settings = settings.replace(kernel=tuned_kernel(settings, progress.warmup))
    chains, step, thin = progress.chains(), progress.step, settings.thin
    draws = int(min(stop, pause(step)) - step) // thin
    sampler = Sampler(settings, Stream.RUN, chains, draws, sums)
    layout, blocks, pacer = sampler.layout, sampler.blocks, Pacer(sampler.layout.groups)
    groups, start, pending = layout.place(chains), progress, None
    del chains

    def collect(end: int, results: list[tuple[Chains, Events, PyTree]]) -> Progress:
        assert progress.events is not None
        groups, events, filled = zip(*results, strict=True)
        first, last = (x // thin - settings.first_step // thin for x in (progress.step, end))
        store.write(first, last, layout, list(map(blocks.on_host, filled)))
        for block in filled:
            blocks.give_back(block)
        events = tally.add(progress.events, tally.widened(layout.gather(events)), np)
        jax.block_until_ready(groups)
        return progress._replace(step=end, chains=lambda: layout.gather(groups), events=events)

    while step < stop or pending:
        started = None
        if step < stop:  # this chunk computes while the host copies the last one
            end = int(min(stop, step + pacer.steps, pause(step)))
            step, results = started = sampler.chunk(groups, step, end)
            groups = [chains for chains, _, _ in results]
        # A chunk in threads is over already, and the first tells how long the others may be.
        if layout.threads > 1 or (progress is start and not pending):
            pending, started = started, None
        if pending:
            before, progress = progress.step, collect(*pending)
            pacer.lap()
            yield progress
            pacer.finished(progress.step - before)
        pending = started
