"""What one top-level call remembers of the user's functions, and how a program calls them.

Each function is traced once for each kind of argument (`lifting`). While a program is traced, a
stand-in replays that trace on data which the program takes as arguments.
"""

import contextlib
import gc
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.backend.function import Function, dict_orders, hold, is_foreign, is_plain
from jaxmc.backend.lifting import Lifted, lift, lift_builder
from jaxmc.backend.precision import has_64_bits, is_widening, setting
from jaxmc.backend.pytree import PyTree, static, under_trace

# What this top-level call has traced, and beside it the objects whose `id` names it.
_memory: ContextVar[dict[Hashable, Any] | None] = ContextVar("memory", default=None)
_building: ContextVar[bool] = ContextVar("building", default=False)


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """Our programs return NaN and −inf on purpose, as for a rejected proposal, and count them."""
    with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
        yield


def _outside_a_mesh() -> contextlib.AbstractContextManager[Any]:
    """We spread chains over devices ourselves, whatever `jax.set_mesh` has said."""
    if jax.sharding.get_abstract_mesh().empty or under_trace():
        return contextlib.nullcontext()
    return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))


@contextlib.contextmanager
def one_call() -> Iterator[None]:
    """Inside this, which also decorates, each function of the user's is traced just once."""
    memory = {} if _memory.get() is None else _memory.get()
    with setting(_memory, memory), unchecked(), _outside_a_mesh():
        yield


@contextlib.contextmanager
def without_collections() -> Iterator[None]:
    """Tracing makes so many objects that Python would stop to walk its whole heap."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def type_of(leaf: Any) -> jax.ShapeDtypeStruct:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    kind = leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def outline(leaf: Any) -> Hashable:
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


class Signature(NamedTuple):
    """The structure, shapes and types of a call's `(args, kwargs)`."""

    structure: Any
    types: tuple[jax.ShapeDtypeStruct, ...]


def name_of_function(function: Function) -> Hashable:
    leaves, structure = jax.tree.flatten(function)
    return structure, tuple(map(id, leaves))


def remembered(name: Hashable, *kept_alive: object) -> dict[Any, Any]:
    memory = _memory.get()
    name = name, has_64_bits(), is_widening()
    return {} if memory is None else memory.setdefault(name, ({}, kept_alive))[0]


def _calls_of(function: Function) -> dict[Signature | None, Lifted]:
    return remembered(name_of_function(function), function)


def lifted(function: Function, signature: Signature | None) -> Lifted:
    if signature not in (calls := _calls_of(function)):
        with setting(_building, False), setting(_memory, None):
            calls[signature] = (
                lift(function, jax.tree.unflatten(*signature))
                if signature
                else lift_builder(function)
            )
    return calls[signature]


def foreign_cost(tree: PyTree) -> int:
    """About how many numbers the foreign functions in `tree` computed, in their calls so far."""
    functions = filter(is_foreign, jax.tree.leaves(tree, is_leaf=is_foreign))
    return sum(max((x.cost for x in _calls_of(f).values()), default=0) for f in functions)


def returned_orders(function: Function, *args: PyTree) -> Any:
    """The order of the keys in each dict that `function` returns for such arguments."""
    if not function.is_foreign:  # it returns what it was given, such as the centre of `dispersed`
        return dict_orders(function.wrapped)
    return lifted(function, _signature(hold((args, {}), lambda leaf: True))).orders


def _signature(arguments: Function) -> Signature:
    leaves, structure = jax.tree.flatten(arguments)
    return Signature(structure, tuple(map(type_of, leaves)))


class NewCall(BaseException):
    """The program needs the data of a call that was not foreseen, so its tracing starts over."""


class Slot:
    """A foreign function while a program is traced, and what the program does with it."""

    def __init__(self, function: Function) -> None:
        self.function, self.is_opaque = function, False
        self.calls: dict[Any, Lifted] = dict(_calls_of(function))
        self.arrays: dict[Any, Sequence[Any]] = {}

    def __call__(self, args: Any, kwargs: Any) -> Any:
        arguments = hold((args, kwargs))
        plain = is_plain(arguments)
        if plain and jax.sharding.get_abstract_mesh().empty:
            if (signature := _signature(arguments)) not in self.calls:
                self.calls[signature] = lifted(self.function, signature)
                if self.calls[signature].arrays:
                    raise NewCall
            _, code, _, returned, *_ = self.calls[signature]
            if code is not None and not any(x and callable(x.value) for x in returned.constants):
                results = code(self.arrays.get(signature, ()), arguments.data)
                return returned.replace(data=tuple(results)).wrapped
        if len(args) == 1 and callable(args[0]) and not plain and not kwargs:
            self.calls[None] = lifted(self.function, None)
            self.is_opaque |= not self.calls[None].identity.parts
        else:
            self.is_opaque = True
        return self.function(*args, **kwargs)


class Standin(Function):
    slot: Slot = static()

    def as_given(self, convert: Callable[[Any], Any] = lambda leaf: leaf) -> Any:
        return self.slot.function.as_given(convert)

    @property
    def wrapped(self) -> Any:
        self.slot.is_opaque = True
        return self.as_given()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.slot(args, kwargs)


def is_inlined() -> bool:
    """Whether a function must be traced in place: inside a program of ours, or a `shard_map`."""
    return _building.get() or not jax.sharding.get_abstract_mesh().empty


def building() -> contextlib.AbstractContextManager[None]:
    """While a program of ours is traced."""
    return setting(_building, True)
