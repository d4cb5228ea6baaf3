"""Call Python from a compiled program: one call for a whole batch, however it was batched.

`jax.pure_callback` would copy every argument to a device and back, call the function on rows whose
result is not wanted, and turn its exceptions into XLA's.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence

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
from jaxmc.backend.pytree import PyTree
from jaxmc.random.varying import vary_like

# From one array for each leaf, the argument as the caller built it.
Rebuild = Callable[[Sequence[np.ndarray]], PyTree]

_call = Primitive("host_callback")


class HostFunction:
    """A function of a pytree with a real result, which `evaluate` computes for many at once."""

    workers = 1  # how many rows it evaluates side by side

    def __init__(self) -> None:
        self._lock = threading.RLock()  # devices call from threads of their own
        self._watchers = 0
        self._failure: BaseException | None = None
        self._float_errors = np.geterr()

    def evaluate(self, leaves: list[np.ndarray], rebuild: Rebuild) -> np.ndarray:
        """One number for each row of the `leaves`, which are copies."""
        raise NotImplementedError

    def traced(self, argument: PyTree, where: ArrayLike) -> Array:
        """The result as a JAX value; −inf, with no evaluation, unless `where` is true."""
        leaves, structure = jax.tree.flatten(hold(argument, lambda leaf: True))
        leaves = list(map(jnp.asarray, leaves))
        operands = vary_like(jnp.asarray(where, bool), leaves), *leaves
        dtype = jax.dtypes.canonicalize_dtype(float)
        words = _call.bind(*operands, function=self, structure=structure, words=dtype.itemsize // 4)
        return lax.bitcast_convert_type(words, dtype).reshape(())

    def _on_host(
        self, wanted: ArrayLike, *leaves: ArrayLike, structure: PyTree, words: int
    ) -> np.ndarray:
        """The results as 32-bit words, since JAX narrows floats by the calling thread's setting."""

        def rebuild(arrays: Sequence[np.ndarray]) -> PyTree:
            return arrays[0] if is_array else jax.tree.unflatten(structure, arrays).wrapped

        is_array = jax.tree.unflatten(structure, leaves).wrapped is leaves[0]
        wanted = np.asarray(wanted)
        values = np.where(wanted, np.nan, -np.inf)
        with self._lock, np.errstate(**self._float_errors):
            if self._failure is None and wanted.any():
                try:
                    rows = [np.asarray(leaf)[wanted] for leaf in leaves]
                    values[wanted] = self.evaluate(rows, rebuild)
                except BaseException as failure:
                    if not self._watchers:
                        raise
                    self._failure = failure
        with np.errstate(all="ignore"):
            return values[..., None].astype(f"f{4 * words}").view(np.uint32)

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


def host_functions(jaxpr: Jaxpr) -> frozenset[HostFunction]:
    """Those that a traced program calls."""
    return frozenset(x.params["function"] for x in find(jaxpr, lambda x: x.primitive is _call))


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
def _eagerly(*operands: ArrayLike, function: HostFunction, **params: PyTree) -> Array:
    return jnp.asarray(function._on_host(*operands, **params))


@_call.def_abstract_eval
def _result(wanted: ShapedArray, *leaves: ShapedArray, words: int, **params: PyTree) -> ShapedArray:
    return wanted.update(shape=(*wanted.shape, words), dtype=np.dtype(np.uint32))


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], **params: PyTree
) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return _call.bind(*(batching.bdim_at_front(*pair, size) for pair in pairs), **params), 0


def _no_derivative(*args: PyTree, **params: PyTree) -> None:
    raise ValueError(
        "A log density from jaxmc.interop.from_numpy has no gradient. Use jaxmc.fit or a kernel "
        "that needs none, such as differential_evolution or random_walk; or write it in jax.numpy."
    )


def _lowered(
    context: mlir.LoweringRuleContext, *operands: PyTree, function: HostFunction, **params: PyTree
) -> Sequence[PyTree]:
    on_host = functools.partial(function._on_host, **params)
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
