"""What `fit` needs to know of a model, whether it came as a log density or from `jaxmc.interop`."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, Protocol, cast

import jax
import numpy as np
from jax.tree_util import Partial

from jaxmc.automatic.integers import check_integers
from jaxmc.backend.compiling import jaxpr_of, program, shapes_from
from jaxmc.backend.function import with_orders
from jaxmc.backend.host import HostFunction
from jaxmc.backend.jaxprs import find, name_of
from jaxmc.backend.precision import widened
from jaxmc.backend.pytree import PyTree, is_float
from jaxmc.core.function import Function, as_function, evaluated
from jaxmc.core.kernel import State
from jaxmc.core.position import as_position
from jaxmc.core.types import Key, LogDensity, Position
from jaxmc.kernels.dispersed import dispersed
from jaxmc.kernels.entries import entries_of
from jaxmc.kernels.space import Constraints, FreeDensity, as_space, by_entry
from jaxmc.results import assembly
from jaxmc.results import model as results
from jaxmc.results.result import Result
from jaxmc.sampling.initialise import HalfAt, PerChain, is_start_function, key_orders, start_shapes
from jaxmc.sampling.recording import Recording, as_recording

_ALWAYS_STORED = 100  # numbers in an entry


class Target(results.Model, Protocol):
    """A model from another library: see `jaxmc.interop.target.Target`."""

    logdensity: LogDensity
    constraints: Constraints
    record: Callable[..., PyTree]
    prior: LogDensity
    draw_prior: Callable[[Key], Position]
    remarks: tuple[str, ...]

    @property
    def init(self) -> Callable[[Key], Position]: ...

    @property
    def parameters(self) -> tuple[str, ...]: ...

    def starting_at(self, values: Mapping[str, PyTree]) -> "Target": ...

    def normalised(self) -> "Target": ...

    def noncentred(self) -> "Target | None": ...

    def summed_out(self) -> "Target": ...

    def widened(self) -> "Target": ...


def _without(names: tuple[str, ...], record: Function, state: State) -> PyTree:
    return {name: x for name, x in record(state).items() if name not in names}


class Model(NamedTuple):
    """`init` is as `sample` takes it. The `deferred` entries of its `record` are not stored. In
    other coordinates than the user's, it has the model `as_given`."""

    logdensity: Function
    example: Position
    constraints: Constraints
    init: PyTree
    record: PyTree = None
    target: Target | None = None
    deferred: tuple[str, ...] = ()
    as_given: "Model | None" = None

    @property
    def recording(self) -> Recording:
        record = Partial(_without, self.deferred, self.record) if self.deferred else self.record
        return as_recording(record).replace(keeps_statistics=True)

    def keeping(self, keep: Collection[str] | None) -> "Model":
        """Derived entries are stored if they are to be kept. By default they are unless they
        outnumber the parameters, as one with a value for each observation does."""
        entries = self.example
        if self.record is not None:
            entries = shapes_from(evaluated, self.record, State(position=self.example))
        if keep is not None:
            drawn_back = (
                (*self.target.summed_sites, *self.target.generated_sites) if self.target else ()
            )
            names = [*(entries if isinstance(entries, Mapping) else ()), *drawn_back]
            if not keep or not set(keep) <= set(names):
                raise ValueError(
                    f"keep must list entries of a dict, among {names}, but it is {keep}."
                )
        if self.record is None:
            return self
        most = max(_ALWAYS_STORED, sum(x.size for x in jax.tree.leaves(self.example)))
        # A Stan program's parameters are not entries of its position, and can outnumber that.
        own = self.target.parameters if self.target else ()
        derived = {k: x.size * (k not in own) for k, x in entries.items() if k not in self.example}
        left_out = (k for k, x in derived.items() if (x > most if keep is None else k not in keep))
        return self._replace(deferred=tuple(left_out))

    @property
    def density(self) -> FreeDensity:
        """In the free coordinates of its floats."""
        declared, entries = by_entry(self.constraints), entries_of(self.example)
        if isinstance(declared, Mapping) and entries is not None:
            floats = {k for k, x in entries.items() if all(map(is_float, jax.tree.leaves(x)))}
            declared = {k: x for k, x in declared.items() if k in floats}
        if declared is None or not floats_in(self):
            declared = {}
        return FreeDensity(logdensity=self.logdensity, space=as_space(declared))

    def attached_to(self, result: Result, key: Key) -> Result:
        if (target := (self.as_given or self).target) is None:
            return result
        return assembly.with_deferred(result.with_model(target, key), self.deferred)


def summed_out(model: LogDensity | Target, init: PyTree) -> tuple[LogDensity | Target, PyTree]:
    """The model with its discrete sites summed out, except those that `init` starts, and what is
    then left of `init`."""
    if callable(model) or not hasattr(model, "summed_out") or not isinstance(init, Mapping | None):
        return model, init
    return (model.starting_at(init) if init else model).summed_out(), None


def _widened(init: PyTree) -> PyTree:
    if isinstance(init, PerChain):
        return PerChain(widened(init.positions), init.orders)
    return widened(as_function("init", init) if is_start_function(init) else init)


def refuse_bare_model(model: object) -> None:
    """Name the call that another library's model goes through."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    code = getattr(model, "__code__", None)
    if code and {"numpyro", "sample"} <= {*code.co_names, *code.co_freevars}:
        raise TypeError(
            "Pass jaxmc.interop.from_numpyro(model, data) in place of the model itself."
        )
    for library in libraries & {"pymc", "bambi"}:
        raise TypeError(f"Pass jaxmc.interop.from_{library}(model) in place of the model itself.")


def as_model(model: LogDensity | Target, init: PyTree, constraints: Constraints) -> Model:
    refuse_bare_model(model)
    if not callable(model) and hasattr(model, "logdensity"):
        if constraints is not None:
            raise ValueError("A model declares its own supports, so drop constraints=.")
        if isinstance(init, Mapping):
            model, init = model.starting_at(init), None
        init = _widened(model.init if init is None else init)
        logdensity = as_function("logdensity", model.logdensity)
        return Model(logdensity, model.example, model.constraints, init, model.record, model)
    logdensity = widened(as_function("logdensity", cast(LogDensity, model)))
    if init is None:
        raise TypeError(
            "fit needs init: a position, which gives the parameters' names and shapes, or a "
            "function key -> position. For a NumPyro model, pass "
            "jaxmc.interop.from_numpyro(model, data) in place of the log density."
        )
    orders, written, init = key_orders(init), init, _widened(init)
    logdensity, constraints = with_orders(logdensity, orders), widened(constraints)
    if isinstance(init, PerChain):
        example = jax.tree.map(lambda x: np.asarray(x)[0], init.positions)
    elif is_start_function(init):
        init = as_function("init", init)
        example = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), start_shapes(init))
    else:
        example = init = as_position(init)
        check_integers(logdensity, written, constraints)
    return Model(logdensity, example, constraints, init)


def noncentred(model: Model) -> Model | None:
    """The model with its hierarchical sites non-centred, if it has any."""
    if model.target is None or (other := model.target.noncentred()) is None:
        return None
    return as_model(other, None, None)._replace(deferred=model.deferred, as_given=model)


def host_functions_of(model: Model) -> frozenset[HostFunction]:
    return program(evaluated, model.logdensity, model.example).executable.host_functions


def may_hold_a_solver(model: Model) -> bool:
    """Whether the time of an evaluation can depend on the position."""
    jaxpr = jaxpr_of(evaluated, model.logdensity, model.example)
    return bool(host_functions_of(model) or find(jaxpr, lambda eqn: name_of(eqn) == "while"))


def floats_in(model: Model) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(model.example) if is_float(leaf))


def refusals_of(model: Model) -> tuple[type[Exception], ...]:
    """Code outside JAX may raise anything at a point that no chain proposed."""
    return (Exception,) if host_functions_of(model) else ()


def spread_out(model: Model, chains: int) -> PyTree:
    """Starts for a model that came with one position: half of the chains begin around it.

    Chains that all begin at one point agree whether or not they have found the whole target.
    """
    point = model.init
    if isinstance(point, PerChain) or is_start_function(point):
        return point
    if not all(map(is_float, jax.tree.leaves(point))):
        return dispersed(
            point, constraints=model.constraints, logdensity=model.logdensity, integers=True
        )
    draw = as_function("init", dispersed(point, constraints=model.constraints))
    return HalfAt(point=point, draw=draw, count=np.array(chains - chains // 2, np.uint32))
