"""A user's callable held as a pytree: its arrays are leaves, and the rest is static."""

import contextlib
import copy
import functools
import types
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.backend import captured, precision
from jaxmc.backend.captured import reachable
from jaxmc.backend.fingerprint import Constant, Fingerprint
from jaxmc.backend.pytree import Node, PyTree, instance_of, static, under_trace
from jaxmc.random.arguments import promotion

Order = tuple[str, ...]

_TRACER_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_TRACED = (
    "jaxmc traces your function with JAX. On anything that depends on the position, use jax.numpy "
    "in place of numpy and math, and jnp.where in place of if."
)


# The user's dtype and rank promotion, while jaxmc's own code is traced.
_promotion: ContextVar[tuple[str, str] | None] = ContextVar("promotion", default=None)


@contextlib.contextmanager
def tracing_settings(foreign: bool = False) -> Iterator[None]:
    """JAX's settings for tracing jaxmc's own code, or with `foreign` the user's.

    GPUs and TPUs round the factors of a matrix product unless asked not to. The user's own setting
    of `jax_default_matmul_precision`, or a product's own `precision=`, comes first. Strict dtype
    and rank promotion check the user's functions alone: ours and optax's rely on the defaults.
    """
    config: Any = jax.config
    chosen = _promotion.get() or (config.jax_numpy_dtype_promotion, config.jax_numpy_rank_promotion)
    precision = jax.default_matmul_precision(config.jax_default_matmul_precision or "highest")
    token = _promotion.set(None if foreign else chosen)
    try:
        with precision, promotion(*chosen) if foreign else promotion():
            yield
    finally:
        _promotion.reset(token)


def is_tracing_own_code() -> bool:
    return _promotion.get() is not None


def _map_dicts(function: Callable[[dict[Any, Any]], dict[Any, Any]], tree: PyTree) -> PyTree:
    """Apply `function` to each dict, in an order that does not depend on how they are ordered."""

    def visit(node: Any) -> Any:
        if type(node) is not dict:
            return node
        return function({**node, **{key: _map_dicts(function, node[key]) for key in sorted(node)}})

    return jax.tree.map(visit, tree, is_leaf=instance_of(dict, Function))


def dict_orders(tree: PyTree) -> tuple[Order, ...]:
    """The keys of each dict in `tree` as they stand. JAX sorts them whenever it flattens one."""
    orders: list[Order] = []
    _map_dicts(lambda node: orders.append(tuple(node)) or node, tree)  # type: ignore[func-returns-value]
    return tuple(orders)


def _is_jaxmc(value: Any) -> bool:
    return str(getattr(value, "__module__", "")).startswith("jaxmc.")


def _is_ours(value: Any, may_hold_foreign: bool) -> bool:
    """Whether `value` is made of numbers and jaxmc's own code, which cannot change."""
    if isinstance(value, types.FunctionType):
        return _is_jaxmc(value) and not value.__closure__
    if isinstance(value, Function):
        return may_hold_foreign or (not value.is_foreign and _is_ours(value.data, False))
    if isinstance(value, functools.partial):
        may_hold_foreign &= isinstance(value, jax.tree_util.Partial)  # else they are no subtrees
        return _is_ours(value.func, False) and _is_ours(
            [value.args, value.keywords], may_hold_foreign
        )
    if isinstance(value, dict | list | tuple) or (isinstance(value, Node) and _is_jaxmc(value)):
        children = jax.tree.leaves(value, is_leaf=lambda node: node is not value)
        return all(x is not value and _is_ours(x, may_hold_foreign) for x in children)
    return isinstance(value, str | int | float | np.generic | np.ndarray | jax.Array | None)


def _copied(leaf: Any) -> Any:
    """The function is traced more than once, so what it changes in place must not last."""
    if isinstance(leaf, np.ndarray):
        return leaf.copy()
    return copy.copy(leaf) if hasattr(type(leaf), "to_numpy") else leaf


def _as_jax(leaf: Any) -> Any:
    return (
        jnp.asarray(leaf) if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc" else leaf
    )


class Function(Node):
    """Calls what it wraps. It is *foreign* if it is the user's code, which may read anything.

    `argument_orders` are the orders in which the user wrote the dicts that it will be called with.
    """

    data: tuple[Any, ...]
    structure: Fingerprint = static()
    constants: tuple[Constant | None, ...] = static()
    orders: tuple[Order, ...] = static(default=())
    argument_orders: tuple[Order, ...] = static(default=())
    is_foreign: bool = static(default=False)

    def as_given(self, convert: Callable[[Any], Any] = lambda leaf: leaf) -> Any:
        """The callable as the user gave it, with `convert` applied to each leaf."""
        data, orders = iter(self.data), iter(self.orders)
        leaves = [convert(next(data) if x is None else x.value) for x in self.constants]
        value = jax.tree.unflatten(self.structure.parts[0], leaves)
        if not self.orders:
            return value
        return _map_dicts(lambda node: {key: node[key] for key in next(orders)}, value)

    @property
    def wrapped(self) -> Any:
        """The callable, for a caller that uses more of it than a call."""
        return self.as_given()

    @tracing_settings(foreign=True)
    def _called(self, args: Any, kwargs: Any) -> Any:
        try:
            return self.as_given(_copied)(*args, **kwargs)
        except (TypeError, IndexError, AttributeError) as error:
            if not any(isinstance(leaf, np.ndarray) for leaf in self.data):
                raise
            first = error
        # NumPy data cannot be indexed by a traced value, and has no `.at`.
        try:
            return self.as_given(lambda leaf: _as_jax(_copied(leaf)))(*args, **kwargs)
        except _TRACER_ERRORS:
            raise first from None

    def _in_float64(self, args: Any, kwargs: Any, arrays: dict[str, Any]) -> Any:
        leaves, structure = jax.tree.flatten((self, hold((args, kwargs))))
        returned: list[Function] = []

        def call(*inputs: Any) -> tuple[Any, ...]:
            given = iter(inputs)
            function, arguments = jax.tree.unflatten(
                structure, [next(given) if isinstance(x, jax.Array) else x for x in leaves]
            )
            with captured.without_resolution_check():
                held = hold_result(function._called(*arguments.wrapped))
            returned[:] = [held.replace(data=())]
            return held.data

        inputs = [x for x in leaves if isinstance(x, jax.Array)]
        own = {id(x) for x in leaves} | {id(x.value) for x in self.constants if x}
        kept, copied = ([x for x in arrays.values() if (id(x) in own) == k] for k in (False, True))
        name = self.structure, self.constants
        results = precision.called_in_float64(call, inputs, name, kept, copied)
        return returned[0].replace(data=tuple(results)).wrapped

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not self.is_foreign:
            return self.as_given(_as_jax)(*args, **kwargs)
        if orders := {frozenset(order): order for order in self.argument_orders[::-1]}:
            args = _map_dicts(lambda x: {k: x[k] for k in orders.get(frozenset(x), x)}, args)
        arrays = captured.reachable(self)
        try:
            if precision.is_widening() and under_trace(args) and is_plain(hold((args, kwargs))):
                value = self._in_float64(args, kwargs, arrays)
            else:
                captured.check_resolution(arrays, lambda: self._called(args, kwargs))
                value = self._called(args, kwargs)
        except _TRACER_ERRORS as error:
            if _TRACED not in getattr(error, "__notes__", ()):
                error.add_note(_TRACED)
            raise
        return with_orders(value, self.argument_orders) if isinstance(value, Node) else value

    def __reduce__(self) -> tuple[Callable[..., "Function"], tuple[Any, ...]]:
        return _unpickled, (self.as_given(), self.argument_orders)

    def __repr__(self) -> str:
        given = self.as_given()
        return getattr(given, "__name__", type(given).__name__)


is_function = instance_of(Function)


def is_foreign(node: object) -> bool:
    return isinstance(node, Function) and node.is_foreign


def _is_data(leaf: Any) -> bool:
    # Python integers and booleans stay static: functions use them as sizes and switches. So does
    # an array that JAX would spoil by taking it as an argument.
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc" and not captured.unresolved(leaf)
    return isinstance(leaf, jax.Array | float | Function)


def hold(value: Any, is_data: Callable[[Any], bool] = _is_data) -> Function:
    """Wrap any object, so that it can be passed to a compiled function."""
    leaves, structure = jax.tree.flatten(value, is_leaf=is_function)
    constants = tuple(None if is_data(leaf) else Constant(leaf) for leaf in leaves)
    orders = dict_orders(value)
    return Function(
        data=tuple(leaf for leaf, fixed in zip(leaves, constants, strict=True) if fixed is None),
        structure=Fingerprint(structure),
        constants=constants,
        orders=orders if any(list(order) != sorted(order) for order in orders) else (),
        is_foreign=not _is_ours(value, may_hold_foreign=True),
    )


def hold_result(value: Any) -> Function:
    """What a function returned, with its arrays alone as leaves."""
    return hold(value, is_data=lambda leaf: hasattr(leaf, "dtype") and leaf.dtype != object)


def is_plain(arguments: Function) -> bool:
    """Whether they hold numbers and strings, and no function."""
    return not any(map(is_function, arguments.data)) and all(
        x is None or isinstance(x.value, int | str) for x in arguments.constants
    )


def _unpickled(value: Any, argument_orders: tuple[Order, ...]) -> Function:
    return hold(value).replace(argument_orders=argument_orders)


def with_orders(tree: PyTree, orders: tuple[Order, ...]) -> PyTree:
    """`tree`, whose foreign functions will see dicts with these keys in these orders."""
    if not (orders := tuple(order for order in orders if list(order) != sorted(order))):
        return tree

    def visit(node: Any) -> Any:
        if not isinstance(node, Function):
            return node
        if node.is_foreign:
            return node.replace(argument_orders=orders)
        return node.replace(data=with_orders(node.data, orders))

    return jax.tree.map(visit, tree, is_leaf=is_function)


def arrays_of(tree: PyTree) -> Iterator[tuple[str, Any]]:
    """Each array that the functions in `tree` can reach, with its name."""
    for function in filter(is_function, jax.tree.leaves(tree, is_leaf=is_function)):
        yield from reachable(function).items()
