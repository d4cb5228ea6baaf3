"""The `record=` argument: a function whose values are kept, streaming recorders, or both."""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.pytree import Node, PyTree, named_leaves, static
from jaxmc.core.checks import describe
from jaxmc.core.function import Function, hold
from jaxmc.core.kernel import Kernel
from jaxmc.core.plain import outer_state
from jaxmc.diagnostics.table import QUANTILES
from jaxmc.results.statistics import with_statistics
from jaxmc.results.summary import Streamed
from jaxmc.sampling.recorders import sums
from jaxmc.sampling.recorders.base import Watcher
from jaxmc.sampling.recorders.histogram import Histogram
from jaxmc.sampling.recorders.moments import Moments


@runtime_checkable
class Recorder(Protocol):
    """A statistic of one chain in constant memory. Any object with these methods is one."""

    def init(self, state: Any) -> PyTree:
        """The memory of a chain about to start from `state`, which is not itself a draw."""

    def update(self, memory: PyTree, state: Any, count: Array) -> PyTree:
        """The memory after one more kept step; `count` came before it."""

    def finish(self, memory: PyTree, count: int) -> Any:
        """What the user gets, from every chain's memory (on a leading axis) after `count` draws."""


class SampleStats:
    """For `record=`: also keep what the sampler did at each draw, for `result.to_arviz()`.

    That is `lp`, `acceptance_rate`, `diverging`, `energy`, `n_steps` and `step_size`, as far as
    the kernel has them. They are not among `result.draws`, which holds the position unless
    `record=` also has a function. `jaxmc.fit` always keeps them.

    >>> import jax, jaxmc
    >>> kernel, record = jaxmc.random_walk(lambda x: -0.5 * x**2), jaxmc.SampleStats()
    >>> result = jaxmc.sample(jax.random.key(0), kernel, 0.0, 4, 0, 100, record=record)
    >>> sorted(result.sample_stats)
    ['acceptance_rate', 'lp']
    """


class Recording(Node):
    """`structure` is how the user nested the recorders, and so how `result.recorded` is."""

    function: Function | None = None
    recorders: tuple[Function, ...] = ()
    structure: Any = static(default=jax.tree.structure(None))  # never None, which it cannot equal
    keeps_position: bool = static(default=False)
    keeps_statistics: bool = static(default=False)

    @property
    def keeps_draws(self) -> bool:
        return self.keeps_position or self.function is not None

    @property
    def is_built_in(self) -> bool:
        return all(isinstance(held.wrapped, Watcher) for held in self.recorders)

    def draw(self, kernel: Kernel, state: Any) -> PyTree:
        if self.function is None:
            draw = state.position if self.keeps_position else None
        else:
            draw = jax.tree.map(jnp.asarray, self.function(outer_state(kernel, state)))
        return with_statistics(draw, kernel, state) if self.keeps_statistics else draw

    def _views(self, kernel: Kernel, state: Any) -> Iterator[tuple[Any, Any]]:
        """Each recorder, and the state as it expects it: a plain function's has no `.position`."""
        for recorder in (held.wrapped for held in self.recorders):
            of_position = isinstance(recorder, Watcher) and recorder.of is None
            yield recorder, state if of_position else outer_state(kernel, state)

    def averaged(self, kernel: Kernel, state: Any) -> list[PyTree]:
        """What each `Moments` watches."""
        return [x._values(seen) for x, seen in self._views(kernel, state) if isinstance(x, Moments)]

    def init(self, kernel: Kernel, state: Any, chains: int) -> tuple[PyTree, ...]:
        memories = []
        for recorder, seen in self._views(kernel, state):
            sized: Any = recorder._for_chains(chains) if isinstance(recorder, Watcher) else recorder
            memories.append(sized.init(seen))
        return jax.tree.map(jnp.asarray, tuple(memories))

    def update(self, kernel: Kernel, memories: tuple[PyTree, ...], state: Any, count: Array) -> Any:
        pairs = zip(self._views(kernel, state), memories, strict=True)
        return tuple(recorder.update(memory, seen, count) for (recorder, seen), memory in pairs)

    def finish(self, memories: tuple[PyTree, ...], count: int) -> Any:
        pairs = zip(self.recorders, memories, strict=True)
        values = [recorder.wrapped.finish(memory, count) for recorder, memory in pairs]
        return jax.tree.unflatten(self.structure, values)

    def streamed(
        self, memories: tuple[PyTree, ...], count: int, earlier: PyTree
    ) -> dict[str, Streamed]:
        """The entries of each `Moments`, for the summary. `earlier` may hold old positions."""
        pairs = [(held.wrapped, x) for held, x in zip(self.recorders, memories, strict=True)]
        entries: dict[str, Streamed] = {}
        for recorder, memory in pairs:
            if not isinstance(recorder, Moments):
                continue
            twins = [
                other.finish(counts, count)
                for other, counts in pairs
                if isinstance(other, Histogram)
                and (other.of and other.of.wrapped) is (recorder.of and recorder.of.wrapped)
            ]
            columns = [named_leaves(twins[0].quantile(p)) for p in QUANTILES] if twins else []
            before = named_leaves(earlier) if recorder.of is None else {}
            for name, kept in recorder.finish(memory, count).sums_by_name().items():
                known = before.get(name), [x[name] for x in columns] or None
                while name in entries:
                    name += "'"
                entries[name] = Streamed(sums.batches(kept, count), kept.centre.dtype, *known)
        return entries


def as_recording(record: Any) -> Recording:
    """`record` is None, a function, a recorder, `SampleStats()`, or a tuple or dict of those."""
    if record is None:
        return Recording(keeps_position=True)

    def is_item(node: Any) -> bool:
        return not isinstance(node, tuple | list | Mapping) or isinstance(node, Recorder)

    items = jax.tree.leaves(record, is_leaf=is_item)
    functions = [item for item in items if not isinstance(item, Recorder | SampleStats)]
    statistics = any(isinstance(item, SampleStats) for item in items)
    for item in functions:
        if not callable(item):
            raise TypeError(
                "record must be a function of the state, a recorder such as jaxmc.Moments(), or a "
                f"tuple or dict of those, but it has {describe(item)}."
            )
    if classes := [item for item in items if isinstance(item, type)]:
        raise TypeError(f"record needs an instance: write {classes[0].__name__}().")
    if len(functions) > 1:
        raise ValueError("record takes one function. Let it return a dict of all that you keep.")
    recorders, structure = jax.tree.flatten(
        jax.tree.map(lambda x: x if isinstance(x, Recorder) else None, record, is_leaf=is_item),
        is_leaf=lambda node: isinstance(node, Recorder),
    )
    return Recording(
        function=hold(functions[0]) if functions else None,
        recorders=tuple(map(hold, recorders)),
        structure=structure,
        keeps_position=statistics and not functions,
        keeps_statistics=statistics,
    )
