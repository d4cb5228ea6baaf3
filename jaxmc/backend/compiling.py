"""Compile the library's programs, and reuse one only while it computes the same thing.

A function's identity says nothing of the globals, attributes and helpers that it reads. So each
top-level call traces the user's functions anew (`lifting`), which is quick. A program is reused if
they trace to the same code as when it was made, and takes their present data as arguments.

Some code cannot be traced on its own: a user's subclass, a custom derivative, a function that
defines others. Then the whole program is traced again, and compiled only if it came out different.
"""

import contextlib
import functools
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.backend.calls import (
    NewCall,
    Signature,
    Slot,
    Standin,
    building,
    is_inlined,
    lifted,
    name_of_function,
    one_call,
    outline,
    remembered,
    without_collections,
)
from jaxmc.backend.executable import Compilation, Executable, Program
from jaxmc.backend.fallback import falling_back
from jaxmc.backend.fingerprint import Fingerprint, digest, fingerprint
from jaxmc.backend.function import Function, is_foreign, tracing_settings
from jaxmc.backend.lifting import KEPT_PROGRAMS
from jaxmc.backend.machine import on_cpu
from jaxmc.backend.pytree import Node, is_traced, under_trace

# XLA gains by seeing the values of small constants, such as masks and counters.
_LARGEST_EMBEDDED = 16


@jax.jit
def _probe() -> int:
    return 0


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _executables(identity: Fingerprint) -> list[Executable]:
    return []


class _Entry(NamedTuple):
    """A program, and for each call of a foreign function what it traced to."""

    calls: tuple[tuple[int, Signature | None, Fingerprint], ...]
    program: Program


_recent: OrderedDict[tuple[Fingerprint, Hashable], _Entry] = OrderedDict()


def _reused(key: Fingerprint, functions: list[Function]) -> Program | None:
    for name, (calls, found) in reversed([x for x in _recent.copy().items() if x[0][0] == key]):
        # The entry may be another model's, whose calls this one cannot answer.
        with falling_back("reuse a program"):
            if all(lifted(functions[i], call).identity == was for i, call, was in calls):
                _recent.move_to_end(name)
                data = [x for i, call, _ in calls for x in lifted(functions[i], call).arrays]
                return found._replace(data=data)
    return None


def _traced(function: Callable[..., Any], nodes: list[Any], slots: list[Slot]) -> Any:
    """The jaxpr of `function(leaves)` and its results' shapes. It takes the `nodes` that are
    arrays, and then the data of the others, which are the functions in `slots`."""
    standins = [
        Standin(data=(), structure=Fingerprint(), constants=(), is_foreign=True, slot=slot)
        for slot in slots
    ]

    def call(inputs: list[Any], data: list[list[Any]]) -> Any:
        for slot, arrays in zip(slots, data, strict=True):
            slot.arrays = dict(zip(slot.calls, arrays, strict=True))
        given, held = iter(inputs), iter(standins)
        return function([next(held if isinstance(x, Function) else given) for x in nodes])

    while True:
        data = [[x.arrays for x in slot.calls.values()] for slot in slots]
        # A new function each time, since JAX remembers the traces of an old one.
        trace = jax.make_jaxpr(lambda *inputs: call(*inputs), return_shape=True)
        restart = contextlib.suppress(NewCall)
        with restart, building(), tracing_settings():
            arrays = [x for x in nodes if not isinstance(x, Function)]
            return trace(arrays, data)


@without_collections()
def _made(
    call: Callable[..., Any],
    nodes: list[Any],
    is_opaque: bool,
    key: Fingerprint,
    name: str,
    how: Compilation,
) -> Program:
    """A program traced anew, which is remembered unless it ran code that we cannot see into."""
    slots = [Slot(node) for node in nodes if isinstance(node, Function)]
    traced, shapes = _traced(call, nodes, slots)
    is_opaque = is_opaque or any(slot.is_opaque for slot in slots) or is_traced(traced.consts)
    constants = {
        var: x if isinstance(x, jax.Array) else np.array(x)
        for var, x in zip(traced.jaxpr.constvars, traced.consts, strict=True)
    }
    embedded = {
        var: x
        for var, x in constants.items()
        if not is_opaque or (x.size <= _LARGEST_EMBEDDED and not is_traced(x))
    }
    values = tuple(digest(embedded[var]) if var in embedded else None for var in constants)
    if not (kept := _executables(Fingerprint(fingerprint(traced, rules=False), values, how))):
        kept.append(Executable(traced.jaxpr, embedded, name, how))
    made = Program(kept[0], [], shapes, jax.tree.structure(shapes))
    calls = [(i, *call) for i, slot in enumerate(slots) for call in slot.calls.items()]
    if not is_opaque:
        entry = _Entry(tuple((i, call, x.identity) for i, call, x in calls), made)
        _recent[key, entry.calls] = entry
        while len(_recent) > KEPT_PROGRAMS:
            _recent.popitem(last=False)
    data = [x for _, _, call in calls for x in call.arrays]
    return made._replace(data=data + [x for var, x in constants.items() if var not in embedded])


def program(
    function: Callable[..., Any],
    *args: Any,
    donates: bool = False,
    one_core: bool = False,
) -> Program:
    """`function` for arguments like these, which are pytrees of arrays or of their shapes.

    If it `donates`, it takes over the buffers of its first argument. It keeps
    to `one_core` if the others are busy.
    """
    subclasses = []

    def is_leaf(node: object) -> bool:
        if isinstance(node, Node) and not type(node).__module__.startswith("jaxmc."):
            subclasses.append(node)
        return is_foreign(node)

    def call(leaves: list[Any]) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    nodes, structure = jax.tree.flatten(args, is_leaf=is_leaf)
    functions = [node for node in nodes if isinstance(node, Function)]
    donated, name = len(jax.tree.leaves(args[0])) if donates else 0, function.__name__.strip("_")
    how = Compilation(donated, on_cpu(), under_trace(args))
    types = tuple(None if isinstance(x, Function) else outline(x) for x in nodes)
    # The probe is traced anew under each of JAX's settings that could change a trace.
    key = Fingerprint(function, structure, types, how, _probe.trace().jaxpr)
    with one_call():
        if key not in (known := remembered((key, *map(name_of_function, functions)), functions)):
            made = _reused(key, functions) or _made(call, nodes, bool(subclasses), key, name, how)
            # An accept step has no useful pathwise derivative, so draws are constants to autodiff.
            data = [jax.lax.stop_gradient(x) if is_traced(x) else x for x in made.data]
            is_input = [not is_foreign(x) for x in nodes for _ in jax.tree.leaves(x)]
            known[key] = made._replace(data=data, is_input=is_input)
    return known[key]._replace(executable=known[key].executable.on_one_core(one_core))


def compiled(function: Callable[..., Any], *, once: bool = False) -> Callable[..., Any]:
    """Like `jax.jit` with every argument a pytree; static settings go in `static` fields.

    With `once`, for a function that a run calls once, NumPy may do the work and return its arrays.
    """

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if is_inlined():
            return function(*args)
        if once:
            return program(function, *args).for_calls()(*args)
        return program(function, *args)(*args)

    return call


called_once = functools.partial(compiled, once=True)


def shapes_from(function: Callable[..., Any], *args: Any) -> Any:
    """`jax.eval_shape`, but remembered: tracing takes longer than a short run does."""
    if is_inlined():
        return jax.eval_shape(lambda: function(*jax.tree.map(_zeros, args, is_leaf=is_foreign)))
    return program(function, *args).shapes


def jaxpr_of(function: Callable[..., Any], *args: Any) -> Any:
    """What `function` traces to, remembered likewise."""
    if is_inlined():
        return jax.make_jaxpr(lambda: function(*args))()
    return program(function, *args).executable.jaxpr


def _zeros(leaf: Any) -> Any:
    return (
        jax.numpy.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf
    )
