"""Trace a user's function into its code, which a program can share, and its data, which it takes.

Whatever depends on the data alone, such as `lgamma(counts + 1)`, is computed here once. XLA does
that for constants, but it would repeat it in every step for arguments.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr

from jaxmc.backend import captured
from jaxmc.backend.derivatives import bind_quickly
from jaxmc.backend.fallback import falling_back
from jaxmc.backend.fingerprint import Fingerprint, cost_of, digest, fingerprint, has_foreign_rule
from jaxmc.backend.function import Function, dict_orders, hold, hold_result, is_foreign
from jaxmc.backend.indices import IndexCheck
from jaxmc.backend.jaxprs import (
    Program,
    evaluate,
    find,
    opened,
    with_body,
    with_equations,
    with_inner,
)
from jaxmc.backend.pytree import is_traced
from jaxmc.backend.uncompiled import quickest
from jaxmc.random.bits import is_key

KEPT_PROGRAMS = 64


def _place(atom: Any) -> Hashable:
    return id(atom) if isinstance(atom, Literal) else atom


def _is_worth_folding(eqn: Any) -> bool:
    """A broadcast costs nothing where it is used, and would cost memory here."""
    room = sum(getattr(x.aval, "size", 0) for x in eqn.invars)
    return not eqn.effects and all(x.aval.size <= room and not is_key(x.aval) for x in eqn.outvars)


class Code:
    """A jaxpr in two stages: `fold` takes the data to arrays, and a call takes those."""

    def __init__(self, jaxpr: Any, literals: list[Any], concrete: Sequence[bool]) -> None:
        self.jaxpr, self.cost, self.eqns = jaxpr, cost_of(jaxpr), []
        self._sources = [*jaxpr.constvars, *literals]
        self._concrete = [*concrete, *[True] * len(literals)]
        known = {_place(x) for x, flag in zip(self._sources, self._concrete, strict=True) if flag}
        pairs = zip(self._sources, self._concrete, strict=True)
        self._check = IndexCheck(jaxpr, {_place(x): x for x, flag in pairs if flag})
        self._folded: list[JaxprEqn] = []
        for eqn in jaxpr.eqns:
            places = [_place(x) for x in eqn.invars if not isinstance(x, Literal) or id(x) in known]
            if places and known.issuperset(places) and _is_worth_folding(eqn):
                self._folded.append(eqn)
                known.update(eqn.outvars)
            else:
                self.eqns.append(eqn)
        used = {_place(x): x for eqn in self.eqns for x in eqn.invars}
        used |= {_place(x): x for x in jaxpr.outvars}
        # Scalars travel as one vector of each type: a loop pays for every array that it carries.
        self._groups: dict[Hashable, list[Any]] = {}
        for place, atom in used.items():
            if place in known:
                self._groups.setdefault(place if atom.aval.ndim else atom.aval.dtype, []).append(
                    atom
                )

    @functools.cached_property
    def _fold(self) -> Callable[[list[Any]], list[Any]]:
        sources = [x for x, flag in zip(self._sources, self._concrete, strict=True) if flag]

        def fold(data: list[Any]) -> list[Any]:
            values = dict(zip(map(_place, sources), data, strict=True))
            wanted = [x for group in self._groups.values() for x in group]
            results = iter(evaluate(self._folded, values, wanted))
            groups = [[next(results) for _ in group] for group in self._groups.values()]
            return [group[0] if group[0].ndim else jnp.stack(group) for group in groups]

        return quickest(fold, [x.aval for x in sources])

    def check_indices(self, data: list[Any], function: Function) -> None:
        known = list(compress(data, self._concrete))
        self._check(known, lambda: captured.reachable(function))

    def fold(self, data: list[Any]) -> list[Any]:
        pairs = list(zip(data, self._concrete, strict=True))
        with jax.ensure_compile_time_eval():
            folded = self._fold([x for x, flag in pairs if flag]) if self._groups else []
            return [*jax.device_put(folded), *(x for x, flag in pairs if not flag)]

    def __call__(self, arrays: Sequence[Any], args: Sequence[Any]) -> list[Any]:
        values = dict(zip(self.jaxpr.invars, args, strict=True))
        for group, array in zip(self._groups.values(), arrays, strict=False):
            for index, atom in enumerate(group):
                scalar = not atom.aval.ndim
                values[_place(atom)] = lax.index_in_dim(array, index, 0, False) if scalar else array
        rest = [x for x, flag in zip(self._sources, self._concrete, strict=True) if not flag]
        values.update(zip(rest, arrays[len(self._groups) :], strict=True))
        return evaluate(self.eqns, values, self.jaxpr.outvars, bind_quickly)


class Lifted(NamedTuple):
    """One call of a function. Equal `identity` means the same computation on `arrays`.

    `code` is None if a derivative rule in it may read data that the trace does not show.
    """

    identity: Fingerprint
    code: Code | None
    arrays: list[Any]
    returned: Function
    orders: Any
    cost: int


@functools.lru_cache(maxsize=4 * KEPT_PROGRAMS)
def _shared(identity: Fingerprint) -> list[Code]:
    return []


def _data_literals(jaxpr: Any, every: bool) -> list[Any]:
    """The floats that may have come from the data, as `y.mean()` does. XLA gains by seeing the
    plainest numbers, and any exponent."""
    return [
        atom
        for eqn in jaxpr.eqns
        for atom in eqn.invars[: 1 if eqn.primitive.name == "pow" else None]
        if isinstance(atom, Literal)
        and np.ndim(atom.val) == 0
        and np.asarray(atom.val).dtype.kind == "f"
        if np.isfinite(atom.val) and (every or abs(float(atom.val)) not in (0, 0.5, 1, 2))
    ]


def _current(constants: Sequence[Any], function: Function) -> list[Any]:
    """Copies of the NumPy constants. JAX remembers how it narrowed a 64-bit array for as long as
    anything holds the result, and so misses a change made in place: those are narrowed anew."""
    hosted = [x for x in constants if not isinstance(x, jax.Array) and hasattr(x, "__array__")]
    shapes = {x.shape for x in hosted}
    wide = [
        x
        for x in (captured.reachable(function).values() if shapes else ())
        if isinstance(x, np.ndarray) and x.shape in shapes and x.dtype in (np.float64, np.int64)
    ]
    originals = {}
    if wide and len(narrowed := jax.make_jaxpr(lambda: wide)().consts) == len(wide):
        originals = dict(zip(map(id, narrowed), wide, strict=True))
    copies = {id(x): np.array(originals.get(id(x), x), x.dtype) for x in hosted}
    return [copies.get(id(x), x) for x in constants]


def _pruned(program: Program) -> Program:
    """Without what no result needs, such as the key that NumPyro carries through every scan."""
    if not find(program, lambda eqn: eqn.primitive.name == "scan"):
        return program
    # JAX leaves a while loop as it is.
    jaxpr = with_equations(
        opened(program), lambda x: with_inner(x, _pruned) if x.primitive.name == "while" else x
    )
    return with_body(program, dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0])


def lift(function: Function, arguments: Function) -> Lifted:
    """Trace `function(*args, **kwargs)`, where `arguments` holds `(args, kwargs)` or its shapes."""
    seen: dict[str, Any] = {}

    def call(*leaves: Any) -> tuple[Any, ...]:
        args, kwargs = arguments.replace(data=leaves).wrapped
        value = function(*args, **kwargs)
        held = hold_result(value)
        seen.update(returned=held.replace(data=(), orders=()), orders=dict_orders(value))
        return held.data

    traced = jax.make_jaxpr(call)(*arguments.data)
    jaxpr, constants = _pruned(traced.jaxpr), _current(traced.consts, function)
    has_scalars = any(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(function))
    literals = _data_literals(jaxpr, has_scalars) if constants or function.data else []
    literals = list({id(atom): atom for atom in literals}.values())
    concrete = tuple(not is_traced(x) and isinstance(x.dtype, np.dtype) for x in constants)
    code = fingerprint(jaxpr, rules=True, ignored=frozenset(map(id, literals)))
    identity = Fingerprint(code, concrete, jax.tree.structure(seen["returned"]))
    data = [*constants, *(np.asarray(atom.val, atom.aval.dtype) for atom in literals)]
    shared = kept[0] if (kept := _shared(identity)) else Code(jaxpr, literals, concrete)
    shared.check_indices(data, function)
    if not kept:
        if find(jaxpr, has_foreign_rule):
            return Lifted(identity, None, [], cost=shared.cost, **seen)
        kept.append(shared)
    return Lifted(identity, shared, shared.fold(data), cost=shared.cost, **seen)


def _placeholder(*args: object) -> None:
    raise TypeError("This stands for a function, and cannot be called.")


def lift_builder(function: Function) -> Lifted:
    """What a function builds around another, as `lambda density: random_walk(density, 0.5)` does.

    The identity is empty if that takes more than jaxmc's own code and numbers to say.
    """
    identity = Fingerprint()
    with falling_back("see what kernel a function builds"):
        if not (built := hold(function(hold(_placeholder)))).is_foreign:
            leaves, structure = jax.tree.flatten(built, is_leaf=is_foreign)
            if not any(map(is_foreign, leaves)):
                identity = Fingerprint(structure, *map(digest, leaves))
    return Lifted(identity, None, [], function.replace(data=()), (), 0)
