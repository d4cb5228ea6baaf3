"""Compile the library's programs, and reuse one only while it computes the same thing.

A function's identity says nothing of the globals, attributes and helpers that it reads. So each
top-level call traces the user's functions anew (`lifting`), which is quick. A program is reused if
they trace to the same code as when it was made, and takes their present data as arguments.

Some code cannot be traced on its own: a user's subclass, a custom derivative, a function that
defines others. Then the whole program is traced again, and compiled only if it came out different.
"""

import contextlib
import functools
import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from itertools import compress
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxmc.backend.evaluation import evaluate, read
from jaxmc.backend.fingerprint import Fingerprint, digest, equations, fingerprint, results_of
from jaxmc.backend.function import Function, dict_orders, hold, is_foreign, tracing_settings
from jaxmc.backend.host import HostFunction, host_functions, watching
from jaxmc.backend.lapack import with_batches_in_pieces
from jaxmc.backend.lifting import KEPT_PROGRAMS, Lifted, lift, lift_builder
from jaxmc.backend.machine import on_cpu, with_room_for_frames
from jaxmc.backend.options import Effort, cpu_options
from jaxmc.backend.pytree import Node, PyTree, is_traced, size_of, static
from jaxmc.backend.quicker_forms import with_quicker_forms
from jaxmc.backend.small_loops import with_small_loops_marked
from jaxmc.backend.uncompiled import ONE_CALL_SECONDS, Routine, is_quick, translate
from jaxmc.backend.versions import enable_x64

# What NumPy may take in place of compiling an equation: about a fifth of what XLA would.
_SECONDS_AN_EQUATION = 2e-4

# A thread that compiles needs the interpreter's lock for this long, or waits ten times as long.
_SECONDS_TO_REACH_XLA = 3e-3

# XLA gains by seeing the values of small constants, such as masks and counters.
_LARGEST_EMBEDDED = 16

# What this top-level call has traced, and beside it the objects whose `id` names it.
_memory: ContextVar[dict[Hashable, Any] | None] = ContextVar("memory", default=None)
_building: ContextVar[bool] = ContextVar("building", default=False)


@jax.jit
def _probe() -> int:
    return 0


def under_trace(*args: PyTree) -> bool:
    """Whether work on these arguments would be staged into a user's transformation."""
    return is_traced(args) or is_traced(jax.device_put(np.int32(0)))


@contextlib.contextmanager
def _setting(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def _unchecked() -> Iterator[None]:
    """Our programs return NaN and −inf on purpose, as for a rejected proposal, and count them."""
    with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
        yield


@contextlib.contextmanager
def one_call() -> Iterator[None]:
    """Inside this, which also decorates, each function of the user's is traced just once."""
    with _setting(_memory, {} if _memory.get() is None else _memory.get()), _unchecked():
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


def _type_of(leaf: Any) -> jax.ShapeDtypeStruct:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    kind = leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _outline(leaf: Any) -> Hashable:
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


class Signature(NamedTuple):
    """The structure, shapes and types of a call's `(args, kwargs)`."""

    structure: Any
    types: tuple[jax.ShapeDtypeStruct, ...]


def _name(function: Function) -> Hashable:
    leaves, structure = jax.tree.flatten(function)
    return structure, tuple(map(id, leaves))


def _remembered(name: Hashable, *kept_alive: object) -> dict[Any, Any]:
    memory = _memory.get()
    return {} if memory is None else memory.setdefault(name, ({}, kept_alive))[0]


def _calls_of(function: Function) -> dict[Signature | None, Lifted]:
    return _remembered(_name(function), function)


def _lift(function: Function, signature: Signature | None) -> Lifted:
    if signature not in (calls := _calls_of(function)):
        with _setting(_building, False), _setting(_memory, None):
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
    return _lift(function, _signature(hold((args, {}), lambda leaf: True))).orders


def _signature(arguments: Function) -> Signature:
    leaves, structure = jax.tree.flatten(arguments)
    return Signature(structure, tuple(map(_type_of, leaves)))


class _NewCall(BaseException):
    """The program needs the data of a call that was not foreseen, so its tracing starts over."""


class _Slot:
    """A foreign function while a program is traced, and what the program does with it."""

    def __init__(self, function: Function) -> None:
        self.function, self.is_opaque = function, False
        self.calls: dict[Any, Lifted] = dict(_calls_of(function))
        self.arrays: dict[Any, Sequence[Any]] = {}

    def __call__(self, args: Any, kwargs: Any) -> Any:
        arguments = hold((args, kwargs))
        plain = not any(isinstance(leaf, Function) for leaf in arguments.data) and all(
            x is None or isinstance(x.value, int | str) for x in arguments.constants
        )
        if plain and jax.sharding.get_abstract_mesh().empty:
            if (signature := _signature(arguments)) not in self.calls:
                self.calls[signature] = _lift(self.function, signature)
                if self.calls[signature].arrays:
                    raise _NewCall
            _, code, _, returned, *_ = self.calls[signature]
            if code is not None and not any(x and callable(x.value) for x in returned.constants):
                results = code(self.arrays.get(signature, ()), arguments.data)
                return returned.replace(data=tuple(results)).wrapped
        if len(args) == 1 and callable(args[0]) and not plain and not kwargs:
            self.calls[None] = _lift(self.function, None)
            self.is_opaque |= not self.calls[None].identity.parts
        else:
            self.is_opaque = True
        return self.function(*args, **kwargs)


class _Standin(Function):
    slot: _Slot = static()

    def as_given(self, convert: Callable[[Any], Any] = lambda leaf: leaf) -> Any:
        return self.slot.function.as_given(convert)

    @property
    def wrapped(self) -> Any:
        self.slot.is_opaque = True
        return self.as_given()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.slot(args, kwargs)


class Compilation(NamedTuple):
    """How a program is compiled. It takes over the buffers of its first `donated` arguments.

    One that `is_nested` in a user's trace gets no options: JAX takes them on the outermost alone.
    """

    donated: int
    on_cpu: bool
    is_nested: bool
    effort: Effort = "light"
    one_core: bool = False


class Executable:
    """A traced program. Its arguments are flat: those that it takes over, then the rest."""

    def __init__(self, jaxpr: Any, embedded: dict[Any, Any], name: str, how: Compilation) -> None:
        self.name, self.jaxpr, self.embedded, self.how = name, jaxpr, embedded, how
        self.inputs = [*jaxpr.invars, *(var for var in jaxpr.constvars if var not in embedded)]
        self.compiling = cast(threading.Thread | None, None)
        self._variants: dict[Compilation, Executable] = {}

    def compiled_with(self, effort: Effort, one_core: bool) -> "Executable":
        """The same trace, under other options."""
        if (how := self.how._replace(effort=effort, one_core=one_core)) == self.how:
            return self
        return self._variants.setdefault(how, Executable(self.jaxpr, self.embedded, self.name, how))

    def _run(self, jaxpr: Any, donated: list[Any], others: list[Any]) -> list[Any]:
        values = {**self.embedded, **dict(zip(self.inputs, [*donated, *others], strict=True))}
        with without_collections():
            evaluate(jaxpr.eqns, values)
        return [read(values, atom) for atom in jaxpr.outvars]

    @functools.cached_property
    def jitted(self) -> Any:
        how, options = self.how, None
        jaxpr = with_batches_in_pieces(self.jaxpr) if how.on_cpu else self.jaxpr
        if how.on_cpu and not how.is_nested:
            plain = with_quicker_forms(jaxpr) if how.effort == "least" else jaxpr
            jaxpr = with_small_loops_marked(plain)
            options = cpu_options(plain, how.effort, how.one_core, jaxpr is not plain)
        run = functools.partial(self._run, jaxpr)
        run.__name__ = self.name  # type: ignore[attr-defined]
        if how.is_nested:
            return jax.jit(run)
        return jax.jit(run, donate_argnums=0, keep_unused=True, compiler_options=options)

    def parted(self, inputs: list[Any]) -> tuple[list[Any], list[Any]]:
        return inputs[: self.how.donated], inputs[self.how.donated :]

    @without_collections()
    def lowered(self) -> Any:
        types = self.parted([_type_of(var.aval) for var in self.inputs])
        return with_room_for_frames(self.jitted.lower, *types)

    @functools.cached_property
    def host_functions(self) -> frozenset[HostFunction]:
        """Those whose exceptions a call passes on. Inside a user's trace it runs none itself."""
        return frozenset() if self.how.is_nested else host_functions(self.jaxpr)

    @functools.cached_property
    def total_bytes(self) -> int:
        """The size of all its arrays together, which bounds what it needs at any time."""
        return size_of([x for eqn, _ in equations(self.jaxpr) for x in results_of(eqn)])

    @functools.cached_property
    def working_memory(self) -> int:
        """The bytes that XLA will allocate in a call."""
        needs = self.lowered().compile().memory_analysis()
        return 0 if needs is None else needs.temp_size_in_bytes + needs.output_size_in_bytes

    @functools.cached_property
    @without_collections()
    def routine(self) -> Routine:
        if len(self.inputs) == len(self.jaxpr.invars):
            return translate(ClosedJaxpr(self.jaxpr, list(self.embedded.values())))
        run = functools.partial(self._run, self.jaxpr, [])
        return translate(jax.make_jaxpr(run)([var.aval for var in self.inputs]))


class Program(NamedTuple):
    """An executable with the data that the user's functions hold now. A call's arguments must be
    like those that it was made for; their foreign functions are not looked at again."""

    executable: Executable
    data: list[Any]
    shapes: PyTree
    structure: Any
    is_input: Sequence[bool] = ()  # for each leaf of the arguments

    def _flat(self, args: tuple[Any, ...]) -> list[Any]:
        return [*compress(jax.tree.leaves(args), self.is_input), *self.data]

    def __call__(self, *args: Any) -> Any:
        executable, parts = self.executable, self.executable.parted(self._flat(args))
        if executable.compiling is not None:
            executable.compiling.join()
        with _unchecked():  # also in the threads that run groups of chains
            results = watching(executable.host_functions, lambda: executable.jitted(*parts))
        return jax.tree.unflatten(self.structure, results)

    def by_numpy(self, seconds: float) -> Callable[..., Any] | None:
        """The same function with nothing to compile, unless a call would take over `seconds`."""
        how = self.executable.how
        if how.is_nested or not how.on_cpu or not is_quick(self.executable.routine, seconds):
            return None
        apply, functions = self.executable.routine.apply, self.executable.host_functions
        return lambda *args: jax.tree.unflatten(
            self.structure, watching(functions, lambda: apply(self._flat(args)))
        )

    def for_calls(self, count: int = 1) -> Callable[..., Any]:
        """The same function, by NumPy if so few calls would not repay its compilation."""
        size = sum(1 for _ in equations(self.executable.jaxpr))
        seconds = max(ONE_CALL_SECONDS, size * _SECONDS_AN_EQUATION)
        return self.by_numpy(seconds / count) or self.__call__

    def compile_ahead(self) -> None:
        """Fill JAX's cache from another thread, which XLA does without the interpreter's lock."""
        if self.executable.compiling is None:
            lowered = self.executable.lowered()

            def work() -> None:
                with contextlib.suppress(Exception):  # it recurs in the call, for the user to see
                    lowered.compile()

            compiling = threading.Thread(target=in_this_context(work), name="jaxmc-compile")
            compiling.start()
            self.executable.compiling = compiling
            compiling.join(_SECONDS_TO_REACH_XLA)


def in_this_context(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, for another thread: JAX's settings are local to each."""
    wide = jax.dtypes.canonicalize_dtype(float).itemsize > 4
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def call(*args: Any) -> Any:
        with enable_x64(wide), jax.default_device(device):
            return function(*args)

    return call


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
        with contextlib.suppress(Exception):
            if all(_lift(functions[i], call).identity == was for i, call, was in calls):
                _recent.move_to_end(name)
                data = [x for i, call, _ in calls for x in _lift(functions[i], call).arrays]
                return found._replace(data=data)
    return None


def _traced(function: Callable[..., Any], nodes: list[Any], slots: list[_Slot]) -> Any:
    """The jaxpr of `function(leaves)` and its results' shapes. It takes the `nodes` that are
    arrays, and then the data of the others, which are the functions in `slots`."""
    standins = [
        _Standin(data=(), structure=Fingerprint(), constants=(), is_foreign=True, slot=slot)
        for slot in slots
    ]

    def call(inputs: list[Any], data: list[list[Any]]) -> Any:
        for slot, arrays in zip(slots, data, strict=True):
            slot.arrays = dict(zip(slot.calls, arrays, strict=True))
        given, held = iter(inputs), iter(standins)
        return function([next(held if isinstance(x, Function) else given) for x in nodes])

    while True:
        data = [[lifted.arrays for lifted in slot.calls.values()] for slot in slots]
        # A new function each time, since JAX remembers the traces of an old one.
        trace = jax.make_jaxpr(lambda *inputs: call(*inputs), return_shape=True)
        restart = contextlib.suppress(_NewCall)
        with restart, _setting(_building, True), tracing_settings():
            arrays = [x for x in nodes if not isinstance(x, Function)]
            return with_room_for_frames(trace, arrays, data)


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
    slots = [_Slot(node) for node in nodes if isinstance(node, Function)]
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
    data = [x for _, _, lifted in calls for x in lifted.arrays]
    return made._replace(data=data + [x for var, x in constants.items() if var not in embedded])


def program(
    function: Callable[..., Any],
    *args: Any,
    donates: bool = False,
    effort: Effort = "light",
    one_core: bool = False,
) -> Program:
    """`function` for arguments like these, which are pytrees of arrays or of their shapes.

    If it `donates`, it takes over the buffers of its first argument. `effort` is the optimiser's.
    It keeps to `one_core` if the others are busy.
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
    types = tuple(None if isinstance(x, Function) else _outline(x) for x in nodes)
    # The probe is traced anew under each of JAX's settings that could change a trace.
    key = Fingerprint(function, structure, types, how, _probe.trace().jaxpr)
    with one_call():
        if key not in (known := _remembered((key, *map(_name, functions)), functions)):
            made = _reused(key, functions) or _made(call, nodes, bool(subclasses), key, name, how)
            # An accept step has no useful pathwise derivative, so draws are constants to autodiff.
            data = [jax.lax.stop_gradient(x) if is_traced(x) else x for x in made.data]
            is_input = [not is_foreign(x) for x in nodes for _ in jax.tree.leaves(x)]
            known[key] = made._replace(data=data, is_input=is_input)
    return known[key]._replace(executable=known[key].executable.compiled_with(effort, one_core))


def is_inlined() -> bool:
    """Whether a function must be traced in place: inside a program of ours, or a `shard_map`."""
    return _building.get() or not jax.sharding.get_abstract_mesh().empty


def compiled(function: Callable[..., Any], *, once: bool = False) -> Callable[..., Any]:
    """Like `jax.jit` with every argument a pytree; static settings go in `static` fields.

    With `once`, for a function that a run calls once, NumPy may do the work and return its arrays.
    """

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if is_inlined():
            return function(*args)
        if once:
            return program(function, *args, effort="least").for_calls()(*args)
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
