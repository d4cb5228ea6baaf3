"""Work in float64 for the length of one call, whatever JAX is set to, and leave no trace of it."""

import contextlib
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxmc.backend import jaxprs, widening
from jaxmc.backend.fallback import falling_back
from jaxmc.backend.machine import on_cpu
from jaxmc.backend.pytree import PyTree
from jaxmc.backend.versions import enable_x64

Prepared = TypeVar("Prepared")


class _Choice(NamedTuple):
    """Whether the user has 64-bit types on; and if not, which functions may be traced with them."""

    is_users_own: bool
    takes_64_bits: dict[Hashable, bool]


_choice: ContextVar[_Choice | None] = ContextVar("choice", default=None)


@contextlib.contextmanager
def setting(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def has_64_bits() -> bool:
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


def is_widening() -> bool:
    """Whether the user's functions are to compute in float64, whatever their data's types."""
    return _choice.get() is not None


@contextlib.contextmanager
def in_float64(wanted: bool = True) -> Iterator[None]:
    if not wanted or is_widening():
        yield
        return
    with setting(_choice, _Choice(has_64_bits(), {})), enable_x64(True):
        yield


@contextlib.contextmanager
def most_precisely(
    prepare: Callable[[], Prepared], wanted: bool = True
) -> Iterator[tuple[Prepared, list[str]]]:
    """In float64 on a CPU, unless `prepare()` fails in it. Yields what that returns, and any note
    on why the work goes on in float32."""
    notes, can_fall_back = [], not has_64_bits()
    if wanted and on_cpu():
        with in_float64():
            try:
                prepared = prepare()
            except TypeError as error:  # if the fault is not in the types, it is raised again below
                if not can_fall_back:
                    raise
                cause = str(error).strip().partition("\n")[0]
                notes = [f"The model does not run in float64, so this is in float32: {cause}"]
            else:
                yield prepared, notes
                return
    yield prepare(), notes


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) and isinstance(
        leaf.dtype, np.dtype
    )


def is_float64(tree: PyTree) -> bool:
    """Whether it has floats, and all of them have 64 bits."""
    dtypes = {x.dtype for x in jax.tree.leaves(tree) if _is_array(x) and x.dtype.kind == "f"}
    return dtypes == {np.dtype(np.float64)}


def widened(tree: PyTree) -> PyTree:
    """Its float32 arrays as float64 ones, while we work in float64. NumPy's are copied, since JAX
    may remember them as narrowed. The user's functions see to their own data."""

    def of_leaf(leaf: Any) -> Any:
        if _is_array(leaf) and leaf.dtype == np.float32:
            return np.array(leaf, float)
        return leaf.copy() if isinstance(leaf, np.ndarray) else leaf

    if not is_widening():
        return tree
    if type(tree) is dict:  # JAX would sort its keys, and constraints come in an order
        return {name: widened(entry) for name, entry in tree.items()}

    def is_leaf(node: Any) -> bool:
        return getattr(node, "is_foreign", False) is True

    return jax.tree.map(lambda x: x if is_leaf(x) else of_leaf(x), tree, is_leaf=is_leaf)


def for_user(tree: PyTree) -> PyTree:
    """With NumPy arrays in place of JAX's 64-bit ones, which it mishandles with those types off."""
    if (choice := _choice.get()) is None or choice.is_users_own:
        return tree
    return jax.tree.map(lambda x: np.asarray(x) if _is_array(x) and _is_wide(x) else x, tree)


def _is_wide(array: Any) -> bool:
    return array.dtype.itemsize == 8 and array.dtype.kind in "fiu"


def _traced(call: Callable[..., Any], inputs: Sequence[Any], wide: bool) -> jaxprs.Program:
    kinds = list(map(jax.typeof, inputs))
    with setting(_choice, None), enable_x64(wide), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype")  # it is widened afterwards
        types = [
            jax.ShapeDtypeStruct(
                x.shape,
                jax.dtypes.canonicalize_dtype(x.dtype, allow_extended_dtype=True),
                weak_type=x.weak_type,
            )
            for x in kinds
        ]
        # A new function each time, so that JAX does not keep the trace.
        return jax.make_jaxpr(lambda *args: call(*args))(*types)


def _leaves_arrays_alone(call: Callable[..., Any], inputs: Sequence[Any], arrays: Any) -> bool:
    """JAX converts a NumPy array once for as long as any trace holds the result, whatever the
    setting is later. A function under the user's own `jit` keeps its traces, so one with 64-bit
    types on would break the user's later calls, as theirs would break ours."""
    if not (arrays := [x for x in arrays if isinstance(x, np.ndarray) and _is_wide(x) and x.ndim]):
        return True
    with falling_back("trace a function in 32 bits"):
        _traced(call, inputs, False)
    return all(map(_is_wide, jax.make_jaxpr(lambda: arrays)().out_avals))


def _is_callback(eqn: Any) -> bool:
    return eqn.primitive.name in ("pure_callback", "io_callback")


def _has_fixed_noise(program: jaxprs.Program) -> bool:
    """Whether it draws from a key of its own, which gives other numbers in another type."""
    kinds = [x.dtype for x in program.in_avals]
    takes_key = any(x == np.uint32 or jax.dtypes.issubdtype(x, jax.dtypes.prng_key) for x in kinds)
    draws = ("random_bits", "random_gamma", "jaxmc_threefry")
    return not takes_key and bool(jaxprs.find(program, lambda eqn: eqn.primitive.name in draws))


def _refuse_callbacks(program: jaxprs.Program) -> None:
    """JAX narrows their results by the setting of whichever thread they run on. One in a branch,
    as for Equinox's errors, is there to raise."""
    branches = jaxprs.find(program, lambda eqn: eqn.primitive.name == "cond")
    inner = (body for eqn in branches for body in jaxprs.inner_programs(eqn))
    guarded = {id(eqn) for body in inner for eqn in jaxprs.find(body, _is_callback)}
    if jaxprs.find(program, lambda eqn: _is_callback(eqn) and id(eqn) not in guarded):
        raise TypeError("It has a JAX callback, whose types are fixed.")


def called_in_float64(
    call: Callable[..., Any], inputs: Sequence[Any], name: Hashable, kept: Any, copied: Any
) -> list[Any]:
    """`call(*inputs)`, traced with 64-bit types if it takes them, and else as the user would.

    Either trace is then replayed in float64. The function, known by its `name`, reads the arrays
    that are `kept` as they are, and the others as copies.
    """
    choice, program = _choice.get(), None
    assert choice is not None
    if not choice.is_users_own:
        if name not in choice.takes_64_bits:
            choice.takes_64_bits[name] = _leaves_arrays_alone(call, inputs, kept)
        if choice.takes_64_bits[name]:
            with falling_back("trace a function with 64-bit types"):
                program = _traced(call, inputs, True)
            if program is not None and _has_fixed_noise(program):
                program = None
        choice.takes_64_bits[name] = program is not None
    originals = []
    if program is None:
        program = _traced(call, inputs, choice.is_users_own)
        originals = [x for x in (*kept, *copied) if x.dtype == np.float64]
    if not choice.is_users_own:
        _refuse_callbacks(program)
    return widening.in_float64(program, inputs, originals)
