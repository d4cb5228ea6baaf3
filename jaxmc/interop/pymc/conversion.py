"""Turn expressions of a PyMC model into JAX functions, by PyTensor's JAX backend.

The steps are those of `pymc.sampling.jax`. That module is not imported: it would give JAX 100 CPU
devices, and drop the checks that make a density −inf where its parameters are invalid.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc import random
from jaxmc.backend.derivatives import with_finite_slopes
from jaxmc.backend.precision import has_64_bits, setting
from jaxmc.core.extras import require
from jaxmc.core.types import Key

# The classes of PyMC and PyTensor, which cannot be named without importing them.
Model: TypeAlias = Any
Transform: TypeAlias = Any
Variable: TypeAlias = Any

Data: TypeAlias = Mapping[Variable, np.ndarray]

# What PyTensor and JAX raise for an expression that JAX cannot compute.
_NO_JAX_FORM = (NotImplementedError, TypeError, ValueError, IndexError)

# Operations whose slopes are always 0 or ±1.
_LINEAR = ("Add", "Sub", "Neg", "Switch", "Cast", "Identity", "Second", "Abs")

# Others in the process may use PyTensor's JAX backend too, and get it as it was.
_is_converting: ContextVar[bool] = ContextVar("is_converting", default=False)


def module(name: str) -> ModuleType:
    return require(name, "pymc")


@functools.cache
def backend() -> ModuleType:
    """PyTensor's JAX backend, whose import turns JAX's 64-bit types on or off. They stay on."""
    had_64_bits = has_64_bits()
    dispatch = module("pytensor.link.jax.dispatch")
    if had_64_bits and not has_64_bits():
        jax.config.update("jax_enable_x64", True)
    kind = module("pytensor.tensor.elemwise").Elemwise
    dispatch.jax_funcify.register(
        kind, functools.partial(_elementwise, dispatch.jax_funcify.dispatch(kind))
    )
    # The one operation of PyMC 5 that only `pymc.sampling.jax` converts.
    if op := getattr(module("pymc.distributions.multivariate"), "PosDefMatrix", None):
        dispatch.jax_funcify.register(op, lambda *_, **__: _is_positive_definite)
    # PyTensor gives JAX the log odds where it takes log probabilities, so its mixtures are wrong.
    samplers = module("pytensor.link.jax.dispatch.random").jax_sample_fn
    samplers.register(
        module("pytensor.tensor.random.basic").CategoricalRV, lambda *_, **__: _choose
    )
    return dispatch


def _elementwise(
    usual: Callable[..., Any], op: Any, node: Any, **kwargs: Any
) -> Callable[..., Any]:
    """PyTensor's gradient ignores an overflow in the unused side of a `switch`, as ours must."""
    function, (result, *others) = usual(op, node, **kwargs), node.outputs
    is_linear = type(op.scalar_op).__name__ in _LINEAR
    if not _is_converting.get() or is_linear or others or np.dtype(result.dtype).kind != "f":
        return function
    if type(op.scalar_op).__name__ == "BetaInc":
        return _incomplete_beta
    return functools.partial(with_finite_slopes, function)


def _incomplete_beta(a: Array, b: Array, x: Array) -> Array:
    """From its smaller tail. JAX has no slopes in `a` and `b`, and differences near 1 are noise."""
    upper = x * (a + b) > a
    args = jnp.where(upper, b, a), jnp.where(upper, a, b), jnp.where(upper, 1 - x, x)
    tail = with_finite_slopes(jax.scipy.special.betainc, *args)
    return jnp.where(upper, 1 - tail, tail)


def _choose(key: Key, size: tuple[int, ...] | None, dtype: str, probabilities: Array) -> Array:
    return jax.random.categorical(key, jnp.log(probabilities), shape=size)


def _is_positive_definite(matrix: Array) -> Array:
    return ~jnp.isnan(jnp.linalg.cholesky(matrix)).any()


@contextlib.contextmanager
def without_compilers() -> Iterator[None]:
    """What is evaluated while a graph is built is small, and a C compiler would take seconds."""
    flags = module("pytensor").config.change_flags(mode="FAST_COMPILE", cxx="")
    with flags, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Skipping .* as JAX tracing would remove it")
        yield


def inputs_of(outputs: Sequence[Variable], stops: Sequence[Variable] = ()) -> list[Variable]:
    """What the outputs are computed from, going back no further than the `stops`."""
    found = module("pytensor.graph.traversal").ancestors(outputs, stops)
    return [x for x in found if x.owner is None or x in stops]


def _is_generator(variable: Variable) -> bool:
    return isinstance(variable.type, module("pytensor.tensor.random.type").RandomType)


def data_of(outputs: Sequence[Variable]) -> Data:
    """The present value of each `pm.Data`, and each dimension's length, that they depend on."""
    shared = module("pytensor.compile").SharedVariable
    found = (x for x in inputs_of(outputs) if isinstance(x, shared) and not _is_generator(x))
    return {x: x.get_value() for x in found}


def _substituted(
    outputs: Sequence[Variable], data: Data, replacements: Mapping[Variable, Variable]
) -> list[Variable]:
    """With the data as constants, so that JAX knows every shape."""
    replace = {
        x: replacements[x] if x in replacements else x.type.make_constant(data[x])
        for x in inputs_of(outputs, list(replacements))
        if x in replacements or x in data
    }
    clone = module("pytensor.graph.replace").clone_replace
    return clone(list(outputs), replace, rebuild_strict=False)


def known(expressions: Sequence[Variable], data: Data) -> list[np.ndarray]:
    """The values of expressions that depend on the data alone."""
    if not expressions:
        return []
    with without_compilers():
        rewrite = module("pytensor.graph").rewrite_graph
        plain = rewrite(_substituted(expressions, data, {}), ["lower_xtensor"], clone=True)
        values = module("pymc.pytensorf").constant_fold(plain)
    return list(map(np.asarray, values))


def drawn_once(expressions: Sequence[Variable], data: Data) -> list[np.ndarray]:
    """The values of expressions that may draw random numbers, the same at every call."""
    fresh = {x: x.type() for x in inputs_of(expressions) if _is_generator(x)}
    with without_compilers():
        outputs = _substituted(expressions, data, fresh)
        function = module("pytensor").function([*fresh.values()], outputs, on_unused_input="ignore")
        return function(*np.random.default_rng(0).spawn(len(fresh)))


def _on_host(inputs: list[Variable], outputs: list[Variable]) -> Callable[..., list[Array]]:
    """PyMC's own sampler, for the many distributions that have a density in JAX but no sampler."""
    generators = [x for x in inputs if _is_generator(x)]
    function = module("pytensor").function(inputs, outputs, on_unused_input="ignore")
    shapes = module("pymc.pytensorf").constant_fold([x.shape for x in outputs])
    types = [
        jax.ShapeDtypeStruct(tuple(shape), jax.dtypes.canonicalize_dtype(x.dtype))
        for x, shape in zip(outputs, shapes, strict=True)
    ]

    def draw(seeds: np.ndarray, *values: np.ndarray) -> list[np.ndarray]:
        """A whole batch at once, since a callback costs far more than a draw."""
        seeds, arrays = np.asarray(seeds), list(map(np.asarray, values))
        drawn = [np.empty((*seeds.shape[:-1], *x.shape), x.dtype) for x in types]
        for at in np.ndindex(seeds.shape[:-1]):
            streams = [np.random.default_rng([*seeds[at], n]) for n in range(len(generators))]
            results = function(*(x[*at, ...] for x in arrays), *streams)
            for room, result in zip(drawn, results, strict=True):
                room[at] = result
        return drawn

    def call(key: Key, *values: Array) -> list[Array]:
        seed = random.randint(key, (4,), 0, 2**31 - 1)
        return jax.pure_callback(draw, types, seed, *values, vmap_method="broadcast_all")

    return call


def _in_jax(inputs: list[Variable], outputs: list[Variable]) -> Callable[..., list[Array]]:
    graph = module("pytensor.graph").FunctionGraph(inputs, outputs, clone=True)
    # Fused operations would hide from `_elementwise`, and XLA fuses them anyway.
    mode = module("pytensor.compile").get_mode("JAX").excluding("fusion")
    mode.including("local_check_parameter_to_ninf_switch").optimizer.rewrite(graph)
    # Its constants outlive any trace that we are in.
    with jax.ensure_compile_time_eval(), setting(_is_converting, True):
        function = backend().jax_funcify(graph)
    count = sum(map(_is_generator, inputs))

    def call(key: Key, *values: Array) -> list[Array]:
        generators = [{"jax_state": random.fold_in(key, number)} for number in range(count)]
        with setting(_is_converting, True):  # a scan converts its body when it is called
            results = zip(function(*values, *generators), outputs, strict=True)
        return [jnp.asarray(x, jax.dtypes.canonicalize_dtype(like.dtype)) for x, like in results]

    return call


class Converted:
    """Named expressions as a JAX function `(values by name, key=None) -> results by name`.

    Args:
        data: the values of the shared variables.
        traced: values for some of those that take their place, and that JAX may be tracing.
        outputs: the expressions.
        names: for each variable that gets its value in a call, the name of that value.
        what: how a message calls an output, such as `"the density of {!r}"`.
        is_random: whether the outputs may draw random numbers.
    """

    def __init__(
        self,
        data: Data,
        traced: Data,
        outputs: Mapping[str, Variable],
        names: Mapping[Variable, str],
        what: str,
        is_random: bool = False,
    ) -> None:
        self._data, self._outputs, self._names, self._what = data, dict(outputs), names, what
        inputs = inputs_of(list(outputs.values()), list(names))
        self._inputs, self._traced = [x for x in inputs if x in names or x in traced], traced
        self._generators = [x for x in inputs if _is_generator(x)] if is_random else []
        self._by_shapes: dict[Hashable, Callable[..., list[Array]]] = {}

    @property
    def reads(self) -> set[str]:
        return {self._names[x] for x in self._inputs if x in self._names}

    def _made(self, outputs: list[Variable], arrays: list[Array]) -> Callable[..., list[Array]]:
        inputs = [
            x.type.clone(shape=array.shape)() for x, array in zip(self._inputs, arrays, strict=True)
        ]
        inputs += [x.type() for x in self._generators]
        replacements = dict(zip(self._inputs + self._generators, inputs, strict=True))
        outputs = _substituted(outputs, self._data, replacements)
        if any(_is_generator(x) and x not in inputs for x in inputs_of(outputs)):
            raise NotImplementedError(
                "It draws random numbers, as a Minibatch, a Simulator or a .dist() does"
            )
        try:
            function = _in_jax(inputs, outputs)
            jax.eval_shape(lambda xs: function(jax.random.key(0), *xs), arrays)
        except _NO_JAX_FORM:
            if not self._generators:
                raise
            return _on_host(inputs, outputs)
        return function

    def _refusal(self, arrays: list[Array]) -> ValueError | None:
        """About the first output that cannot be converted alone."""
        for name, output in self._outputs.items():
            try:
                self._made([output], arrays)
            except _NO_JAX_FORM as error:
                return ValueError(
                    f"JAX cannot compute {self._what.format(name)}. "
                    f"{str(error).strip().splitlines()[0].rstrip('.')}. Write it with other "
                    "operations, or give that one a JAX form with pytensor.wrap_jax."
                )
        return None

    def __call__(self, values: Mapping[str, ArrayLike], key: Key | None = None) -> dict[str, Array]:
        if not self._outputs:
            return {}
        arrays = [
            jnp.asarray(
                self._traced[x] if x in self._traced else values[self._names[x]],
                jax.dtypes.canonicalize_dtype(x.dtype),
            )
            for x in self._inputs
        ]
        if (shapes := tuple((x.shape, x.dtype) for x in arrays)) not in self._by_shapes:
            with without_compilers():
                try:
                    self._by_shapes[shapes] = self._made(list(self._outputs.values()), arrays)
                except _NO_JAX_FORM as error:
                    raise (self._refusal(arrays) or error) from error
        return dict(zip(self._outputs, self._by_shapes[shapes](key, *arrays), strict=True))
