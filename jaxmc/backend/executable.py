"""A traced program, ready to run: compiled by XLA, or by NumPy where that is over sooner."""

import functools
import threading
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple, cast

import jax
from jax.extend.core import ClosedJaxpr

from jaxmc.backend.calls import type_of, unchecked, without_collections
from jaxmc.backend.fallback import falling_back
from jaxmc.backend.host import HostFunction, host_functions, watching
from jaxmc.backend.jaxprs import find, interpret, results_of
from jaxmc.backend.lapack import with_batches_in_pieces
from jaxmc.backend.precision import has_64_bits
from jaxmc.backend.products import with_quick_products
from jaxmc.backend.pytree import PyTree, size_of
from jaxmc.backend.uncompiled import ONE_CALL_SECONDS, Routine, is_quick, translate
from jaxmc.backend.versions import enable_x64

# What NumPy may take in place of compiling an equation: about a fifth of what XLA would.
_SECONDS_AN_EQUATION = 2e-4

# A thread that compiles needs the interpreter's lock for this long, or waits ten times as long.
_SECONDS_TO_REACH_XLA = 3e-3

# XLA stays at 256 bits unless asked. Processors without AVX-512 ignore the request.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}

# XLA would split a loop between threads even while every core has a group of chains.
_ON_ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


class Compilation(NamedTuple):
    """How a program is compiled. It takes over the buffers of its first `donated` arguments.

    One that `is_nested` in a user's trace gets no options: JAX takes them on the outermost alone.
    """

    donated: int
    on_cpu: bool
    is_nested: bool
    one_core: bool = False


class Executable:
    """A traced program. Its arguments are flat: those that it takes over, then the rest."""

    def __init__(self, jaxpr: Any, embedded: dict[Any, Any], name: str, how: Compilation) -> None:
        self.name, self.jaxpr, self.embedded, self.how = name, jaxpr, embedded, how
        self.inputs = [*jaxpr.invars, *(var for var in jaxpr.constvars if var not in embedded)]
        self.compiling = cast(threading.Thread | None, None)
        self._variants: dict[Compilation, Executable] = {}

    def on_one_core(self, one_core: bool) -> "Executable":
        """The same trace, compiled to keep to one core or not."""
        if (how := self.how._replace(one_core=one_core)) == self.how:
            return self
        return self._variants.setdefault(how, Executable(self.jaxpr, self.embedded, self.name, how))

    def _run(self, jaxpr: Any, donated: list[Any], others: list[Any]) -> list[Any]:
        given = {**self.embedded, **dict(zip(self.inputs, [*donated, *others], strict=True))}
        with without_collections():
            return interpret(jaxpr, [given[var] for var in jaxpr.invars], given=given)

    @functools.cached_property
    def jitted(self) -> Any:
        how, options = self.how, None
        jaxpr = with_batches_in_pieces(self.jaxpr) if how.on_cpu else self.jaxpr
        if how.on_cpu and not how.is_nested:
            jaxpr = with_quick_products(jaxpr)
            options = _CPU_OPTIONS | (_ON_ONE_CORE if how.one_core else {})
        run = functools.partial(self._run, jaxpr)
        run.__name__ = self.name  # type: ignore[attr-defined]
        if how.is_nested:
            return jax.jit(run)
        return jax.jit(run, donate_argnums=0, keep_unused=True, compiler_options=options)

    def parted(self, inputs: list[Any]) -> tuple[list[Any], list[Any]]:
        return inputs[: self.how.donated], inputs[self.how.donated :]

    @without_collections()
    def lowered(self) -> Any:
        types = self.parted([type_of(var.aval) for var in self.inputs])
        return self.jitted.lower(*types)

    @functools.cached_property
    def host_functions(self) -> frozenset[HostFunction]:
        """Those whose exceptions a call passes on. Inside a user's trace it runs none itself."""
        return frozenset() if self.how.is_nested else host_functions(self.jaxpr)

    @functools.cached_property
    def total_bytes(self) -> int:
        """The size of all its arrays together, which bounds what it needs at any time."""
        return size_of(list(map(results_of, find(self.jaxpr, results_of))))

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
        with unchecked():  # also in the threads that run groups of chains
            results = watching(executable.host_functions, lambda: executable.jitted(*parts))
        return jax.tree.unflatten(self.structure, results)

    def by_numpy(self, seconds: float) -> Callable[..., Any] | None:
        """The same function with nothing to compile, unless a call would take over `seconds`."""
        if self.executable.how.is_nested or not is_quick(self.executable.routine, seconds):
            return None
        apply, functions = self.executable.routine.apply, self.executable.host_functions
        return lambda *args: jax.tree.unflatten(
            self.structure, watching(functions, lambda: apply(self._flat(args)))
        )

    def for_calls(self, count: int = 1) -> Callable[..., Any]:
        """The same function, by NumPy if so few calls would not repay its compilation."""
        size = len(find(self.executable.jaxpr, results_of))
        seconds = max(ONE_CALL_SECONDS, size * _SECONDS_AN_EQUATION)
        return self.by_numpy(seconds / count) or self.__call__

    def compile_ahead(self) -> None:
        """Fill JAX's cache from another thread, which XLA does without the interpreter's lock."""
        if self.executable.compiling is None:
            lowered = self.executable.lowered()

            def work() -> None:
                with falling_back("compile ahead"):
                    lowered.compile()

            compiling = threading.Thread(target=in_this_context(work), name="jaxmc-compile")
            compiling.start()
            self.executable.compiling = compiling
            compiling.join(_SECONDS_TO_REACH_XLA)


def in_this_context(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, for another thread: JAX's settings are local to each."""
    wide = has_64_bits()
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def call(*args: Any) -> Any:
        with enable_x64(wide), jax.default_device(device):
            return function(*args)

    return call
