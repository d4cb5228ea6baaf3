"""The fields of a result: what a run left behind."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax

from jaxmc.backend import precision
from jaxmc.backend.pytree import Node, PyTree, is_traced, static
from jaxmc.core.kernel import Events, Kernel
from jaxmc.core.types import Key
from jaxmc.results.model import Model
from jaxmc.results.per_draw import for_each_draw
from jaxmc.results.summary import Streamed


class Chains(NamedTuple):
    """What each chain carries from step to step.

    `memories` are the streaming recorders'. `failed` has, for each entry of the position, the
    first step at which it was NaN or infinite.
    """

    states: PyTree
    memories: tuple[PyTree, ...]
    failed: dict[str, jax.Array]


class Recording(Protocol):
    """What a result asks of the `record=` argument that made it."""

    @property
    def keeps_draws(self) -> bool: ...

    @property
    def keeps_position(self) -> bool: ...

    @property
    def keeps_statistics(self) -> bool: ...

    @property
    def is_built_in(self) -> bool: ...

    def finish(self, memories: tuple[PyTree, ...], count: int) -> PyTree: ...

    def streamed(
        self, memories: tuple[PyTree, ...], count: int, earlier: PyTree
    ) -> dict[str, Streamed]: ...


class Run(Node):
    """See `Result`. The private members are for this package alone."""

    events: Events
    tuning: PyTree = None
    steps: int = static()
    stopped_by: str = static(default="steps")
    evaluations: int | None = static(default=None)
    _kernel: Kernel
    _recording: Recording
    _chains: Chains
    _draws: PyTree
    _statistics: jax.Array | None = None
    _key: Key | None = None  # draws back the sites that the model summed out
    _starts: PyTree = None  # the positions before the warmup
    _halfway: PyTree = None  # the positions in the middle of the warmup
    _failed_in_warmup: dict[str, jax.Array] | None = None
    _restarted: jax.Array | None = None  # which chains warmup restarted
    _notes: tuple[str, ...] = static(default=())  # lines for the summary
    _warnings: tuple[str, ...] = static(default=())  # each makes the run untrusted
    _model: Model | None = static(default=None)
    _known: dict[str, Any] | None = static(default=None)  # in place of a kernel; see `Info`
    _deferred: tuple[str, ...] = static(default=())  # derived entries that the model computes
    _kept: tuple[str, ...] | None = static(default=None)  # if the other entries were dropped
    _modes: tuple["Run", ...] = ()  # if the chains settled in several
    _share: tuple[float, float] = static(default=(1.0, 0.0))  # of the mass, if this is one of them
    _is_aligned: bool = static(default=False)
    _count: int = static()
    _rank: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of the draws that each kept."""
        return jax.tree.leaves(self._chains.states)[0].shape[-self._rank], self._count

    def _precision(self) -> contextlib.AbstractContextManager[None]:
        """Float64, if that is what the draws were made in."""
        return precision.in_float64(self._is_float64)

    @property
    def _is_float64(self) -> bool:
        states = self._chains.states
        return precision.is_float64(states) and not is_traced(states)

    def _for_each(
        self, function: Callable[..., PyTree], draws: PyTree, *args: Any, **kwargs: Any
    ) -> PyTree:
        def work() -> PyTree:
            return for_each_draw(function, draws, self.shape, *args, **kwargs)

        with precision.most_precisely(work, self._is_float64) as (values, _):
            return values

    def _require_one_run(self, method: str) -> None:
        if is_traced(self):
            raise TypeError(f"{method} runs on the host. Return the result, then ask for it.")
        if jax.tree.leaves(self._chains.states)[0].ndim != self._rank:
            raise ValueError(
                f"This result holds several runs, from jax.vmap, and {method} needs one. "
                "Pick it with jax.tree.map(lambda x: x[i], result)."
            )
