"""The protocol: a kernel is a pure function `(key, state) -> state` for one chain."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self, TypeVar, cast

import jax
import numpy as np

from jaxmc.backend.compiling import compiled
from jaxmc.backend.function import tracing_settings
from jaxmc.backend.pytree import Node, PyTree, static, under_trace
from jaxmc.core.checks import describe
from jaxmc.core.function import as_function
from jaxmc.core.position import On, as_position, check_on, take
from jaxmc.core.types import KernelState, Key, Position, StateT
from jaxmc.random.bits import check_key
from jaxmc.random.varying import vary_like

Events = dict[str, PyTree]  # counts, by name
Tree = dict[str, PyTree]  # tunables, their values or their signals, by field name

Method = TypeVar("Method", bound=Callable[..., KernelState])


def _at_full_precision(method: Method) -> Method:
    """GPUs and TPUs round the operands of a matrix product, which biases an accept step."""

    @functools.wraps(method)
    def precise(*args: PyTree, **kwargs: PyTree) -> KernelState:
        with tracing_settings():
            return method(*args, **kwargs)

    vars(precise)["at_full_precision"] = True
    return cast(Method, precise)


class State(Node):
    """The state of one chain: a frozen dataclass and a pytree.

    A subclass adds fields for its kernel's caches and for what the last step learned.

    Attributes:
        position: where the chain is, in the user's own terms.
    """

    position: Position


class Kernel(Node):
    """The base of every kernel: a frozen dataclass, a pytree, and a function of `(key, state)`.

    A subclass lists its settings as fields and writes `step`. Every other method has a default.
    Fields are pytree leaves unless declared `static()`, and may hold plain functions. `start`,
    `step` and `refresh` multiply matrices at the highest precision, unless
    `jax_default_matmul_precision` is set. What is no part of stepping goes in `Traits`.

    Attributes:
        on: the entries of a dict position that the kernel moves; by default all.

    >>> import jax, jaxmc
    >>> class Autoregression(jaxmc.Kernel):  # leaves N(0, 1) invariant
    ...     rho: float
    ...     def step(self, key, state):
    ...         noise = (1 - self.rho**2) ** 0.5 * jaxmc.random.normal(key)
    ...         return state.replace(position=self.rho * state.position + noise)
    >>> kernel = Autoregression(rho=1.0)
    >>> float(kernel(jax.random.key(0), kernel.init(2.0)).position)
    2.0
    """

    on: On = static(default=None)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in ("start", "step", "refresh"):
            if not hasattr(method := getattr(cls, name), "at_full_precision"):
                setattr(cls, name, _at_full_precision(method))

    def __post_init__(self) -> None:
        fields = vars(self)
        fields["on"] = check_on(self.on)
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            name, value = field.name, fields[field.name]
            if field.metadata.get("static"):
                continue
            if isinstance(value, str):
                raise TypeError(
                    f"{type(self).__name__}.{name} is {value!r}, which JAX cannot trace. Declare "
                    f"the field as `{name}: str = jaxmc.static()`."
                )
            if callable(value) and jax.tree_util.all_leaves([value]):
                fields[name] = as_function(name, value)

    def init(self, position: Position) -> KernelState:
        """The state of one chain at `position`, which is checked first. Do not override it."""
        position = self.prepare(as_position(position))
        if under_trace(position, self):
            return vary_like(_start(self, position), position)
        self.validate(jax.tree.map(lambda leaf: np.asarray(leaf)[None], position))
        state = _compiled_start(self, position)
        if hasattr(state, "check_start"):
            alone = jax.tree.map(lambda leaf: np.asarray(leaf)[None], state)
            alone.check_start(alone.position)
        return state

    def __call__(self, key: Key, state: StateT) -> StateT:
        """The state of one chain after one step. Do not override it."""
        check_key(key)
        if not _is_state(state):
            raise TypeError(
                f"state must come from kernel.init(position), but it is {describe(state)}."
            )
        if under_trace(key, state, self):
            return vary_like(_step(self, key, state), key, state)
        return _compiled_step(self, key, state)

    # Stepping

    @_at_full_precision
    def start(self, position: Position) -> KernelState:
        """The state at `position`, with all its caches."""
        return State(position=position)

    @_at_full_precision
    def step(self, key: Key, state: KernelState) -> KernelState:
        """The next state, with the same structure, shapes and types as `state`."""
        raise NotImplementedError(f"{type(self).__name__} must define step(self, key, state).")

    @_at_full_precision
    def refresh(self, state: KernelState, position: Position) -> KernelState:
        """The state at `position`, after another kernel moved the chain or the target changed.

        The default starts afresh. Override it to carry over what is not a function of the
        position, such as a `Clock`. Like `events` and `signals`, it must not read
        `state.position`, which combinators drop from their parts' states.
        """
        return self.start(position)

    def prepare(self, position: Position) -> Position:
        """Check the structure of a start, and return it in the types that this kernel works in."""
        take(position, self.on)
        return position

    def validate(self, positions: Position) -> None:
        """Refuse bad values among concrete starts: NumPy arrays with a leading chain axis."""

    # Tuning

    def tunables(self, position: Position) -> Tree:
        """For each field that warmup may change, its kind from `jaxmc.tunables`."""
        return {}

    def signals(self, state: KernelState) -> Tree:
        """For each of the tunables, what the step that led to `state` observed."""
        return {}

    def tuned(self, values: Tree) -> Self:
        """A copy with new values for its tunables."""
        return self.replace(**values)

    # Reporting

    def events(self, state: KernelState) -> Events:
        """Counts from the step that led to `state`. A run adds them up in `result.events`."""
        return {}

    def concerns(self, totals: Events) -> list[str]:
        """Reasons to distrust a run, from its summed events, which have a leading chain axis."""
        return []


def _is_state(state: object) -> bool:
    return isinstance(state, Node) and hasattr(state, "position")


def _returned_state(kernel: Kernel, method: str, state: StateT) -> StateT:
    if not _is_state(state):
        raise TypeError(
            f"{type(kernel).__name__}.{method} must return a jaxmc.State or a subclass of it, but "
            f"it returned {describe(state)}. In a step, use state.replace(position=...)."
        )
    return state


def _start(kernel: Kernel, position: Position) -> KernelState:
    return _returned_state(kernel, "start", kernel.start(position))


def _step(kernel: Kernel, key: Key, state: StateT) -> StateT:
    return _returned_state(kernel, "step", kernel.step(key, state))


# Outside a trace, one compiled program is far quicker than hundreds of single operations.
_compiled_start, _compiled_step = compiled(_start), compiled(_step)


def without_position(state: KernelState) -> KernelState:
    """A part's state without its copy of the position, which would cost a loop time to carry."""
    return state.replace(position=None) if "position" in vars(state) else state


def with_position(state: KernelState, position: Position) -> KernelState:
    """The inverse of `without_position`."""
    return state.replace(position=position) if "position" in vars(state) else state
