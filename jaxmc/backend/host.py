"""Call Python from a compiled program: one call for a whole batch, however it was batched.

`jax.pure_callback` would copy every argument to a device and back, call the function on rows whose
result is not wanted, and turn its exceptions into XLA's.
"""

import contextlib
import dataclasses
import functools
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from jaxmc.backend.function import hold
from jaxmc.backend.jaxprs import find
from jaxmc.backend.pytree import PyTree, is_float
from jaxmc.random.varying import vary_like

# From one array for each leaf, the argument as the caller built it.
Rebuild = Callable[[Sequence[np.ndarray]], PyTree]

_call, _NO_LOCK = Primitive("host_callback"), contextlib.nullcontext()


class HostFunction:
    """A function of a pytree with a real result, which `evaluate` computes for many at once.

    Attributes:
        workers: how many rows it evaluates side by side.
        has_gradient: whether it has the method `with_gradients`.
        is_thread_safe: whether threads may call it at once, and gain by that.
        cost: about how many numbers it computes for a row, if that is known.
        identity: what a checkpoint should compare, by name, since no trace shows it.
        dropped_constants: why its value is only known up to a constant, if we know that it is.
    """

    workers, has_gradient, is_thread_safe, cost = 1, False, False, 0
    identity: Mapping[str, str] = {}
    dropped_constants: str | None = None

    def __init__(self) -> None:
        self._lock = threading.RLock()  # devices call from threads of their own
        self._watchers = 0
        self._failure: BaseException | None = None
        self._float_errors = np.geterr()

    def evaluate(self, leaves: list[np.ndarray], rebuild: Rebuild) -> np.ndarray:
        """One number for each row of the `leaves`, which must not be changed or kept."""
        raise NotImplementedError

    def with_gradients(self, leaves: list[np.ndarray], rebuild: Rebuild) -> np.ndarray:
        """For each row that number, and then its gradient in all the numbers of the `leaves`."""
        raise NotImplementedError

    def call(self, method: str, size: int, argument: PyTree, where: ArrayLike = True) -> Array:
        """The `size` floats that a method like `evaluate` gives for one row, as a JAX value.

        They are −inf, with no evaluation, unless `where` is true.
        """
        leaves, structure = jax.tree.flatten(hold(argument, lambda leaf: True))
        leaves = list(map(jnp.asarray, leaves))
        operands = vary_like(jnp.asarray(where, bool), leaves), *leaves
        dtype = jax.dtypes.canonicalize_dtype(float)
        how = _How(self, method, structure, size, dtype.itemsize // 4)
        words = _call.bind(*operands, how=how, cost=self.cost)
        return lax.bitcast_convert_type(words, dtype).reshape(size)

    def traced(self, argument: PyTree, where: ArrayLike) -> Array:
        """The result as a JAX value; −inf, with no evaluation, unless `where` is true."""
        if not self.has_gradient:
            return self.call("evaluate", 1, argument, where)[0]
        held = hold(argument, lambda leaf: True)
        sizes = [np.size(x) for x in held.data]

        @jax.custom_jvp
        def value(wanted: Array, leaves: tuple[Array, ...]) -> Array:
            return self.call("evaluate", 1, held.replace(data=leaves).wrapped, wanted)[0]

        @value.defjvp
        def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
            wanted, leaves = primals
            both = self.call(
                "with_gradients", 1 + sum(sizes), held.replace(data=leaves).wrapped, wanted
            )
            slopes = jnp.split(jnp.where(wanted, both[1:], 0), np.cumsum(sizes)[:-1])
            moving = [(g, x) for g, x in zip(slopes, tangents[1], strict=True) if is_float(x)]
            terms = (jnp.sum(g * x.ravel().astype(g.dtype)) for g, x in moving)
            return both[0], sum(terms, jnp.zeros_like(both[0]))

        return value(jnp.asarray(where, bool), tuple(map(jnp.asarray, held.data)))

    def on_host(self, how: "_How", rebuild: Rebuild, wanted: Any, *leaves: Any) -> np.ndarray:
        """The results as 32-bit words, since JAX narrows floats by the calling thread's setting."""
        wanted = np.asarray(wanted)
        count, values = np.count_nonzero(wanted), None
        if is_whole := wanted.ndim == 1 and count == len(wanted):
            rows = list(map(np.asarray, leaves))
        else:
            rows = [np.asarray(leaf)[wanted] for leaf in leaves]
        with _NO_LOCK if self.is_thread_safe else self._lock, np.errstate(**self._float_errors):
            if self._failure is None and count:
                try:
                    values = getattr(self, how.method)(rows, rebuild).reshape(count, how.size, 1)
                except BaseException as failure:
                    if not self._watchers:
                        raise
                    self._failure = failure
        if values is None or not is_whole:
            found, values = values, np.full((*wanted.shape, how.size, 1), -np.inf)
            values[wanted] = np.nan if found is None else found
        if how.words == 2:
            return np.ascontiguousarray(values, np.float64).view(np.uint32)
        with np.errstate(all="ignore"):
            return np.ascontiguousarray(values, np.float32).view(np.uint32)

    @contextlib.contextmanager
    def _watched(self) -> Iterator[None]:
        with self._lock:
            self._watchers += 1
        try:
            yield
        finally:
            with self._lock:
                failure, self._watchers = self._failure, self._watchers - 1
                self._failure = failure if self._watchers else None
        if failure is not None:
            raise failure


@dataclasses.dataclass(frozen=True)
class _How:
    """Which method to call, on what structure, for `size` floats of so many 32-bit `words`."""

    function: HostFunction
    method: str
    structure: Any
    size: int
    words: int

    def on_host(self) -> Callable[..., np.ndarray]:
        def rebuild(arrays: Sequence[Any]) -> PyTree:
            return jax.tree.unflatten(self.structure, arrays).wrapped

        marks = [np.zeros(())] * self.structure.num_leaves
        is_array = len(marks) == 1 and rebuild(marks) is marks[0]
        return functools.partial(
            self.function.on_host, self, operator.itemgetter(0) if is_array else rebuild
        )


def host_functions(jaxpr: Jaxpr) -> frozenset[HostFunction]:
    """Those that a traced program calls."""
    return frozenset(x.params["how"].function for x in find(jaxpr, lambda x: x.primitive is _call))


def calls_host(function: Callable[..., PyTree], *args: PyTree) -> bool:
    """Whether `function` calls the host anywhere, for arguments of these shapes and types."""
    return bool(host_functions(jax.make_jaxpr(lambda *xs: function(*xs))(*args).jaxpr))


def watching(functions: Iterable[HostFunction], work: Callable[[], PyTree]) -> PyTree:
    """`work()`, which raises the first exception of these functions as they raised it.

    Until the work ends, a function that has failed gives NaN and is not called. Raising at once
    would lose the exception's type, and leave the other devices waiting.
    """
    if not functions:
        return work()
    with contextlib.ExitStack() as stack:
        for function in functions:
            stack.enter_context(function._watched())
        return jax.block_until_ready(work())


@_call.def_impl
def _eagerly(*operands: ArrayLike, how: _How, cost: int) -> Array:
    return jnp.asarray(how.on_host()(*operands))


@_call.def_abstract_eval
def _result(wanted: ShapedArray, *leaves: ShapedArray, how: _How, cost: int) -> ShapedArray:
    return wanted.update(shape=(*wanted.shape, how.size, how.words), dtype=np.dtype(np.uint32))


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], **params: PyTree
) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return _call.bind(*(batching.bdim_at_front(*pair, size) for pair in pairs), **params), 0


def _no_derivative(*args: PyTree, how: _How, cost: int) -> None:
    if how.function.has_gradient:
        raise ValueError(f"{how.function!r} has a gradient, and JAX can take no other derivative.")
    raise ValueError(
        "A log density from jaxmc.interop.from_numpy has no gradient. Use jaxmc.fit or a kernel "
        "that needs none, such as differential_evolution or random_walk; or supply one, with "
        "gradient=True."
    )


def _lowered(
    context: mlir.LoweringRuleContext, *operands: PyTree, how: _How, cost: int
) -> Sequence[PyTree]:
    on_host = how.on_host()
    return mlir.emit_python_callback(
        context,
        lambda *arrays: (on_host(*arrays),),
        None,
        list(operands),
        context.avals_in,  # type: ignore[arg-type]
        context.avals_out,
        has_side_effect=False,
    )[0]


batching.primitive_batchers[_call] = _batched
ad.primitive_jvps[_call] = _no_derivative
mlir.register_lowering(_call, _lowered, cacheable=False)
