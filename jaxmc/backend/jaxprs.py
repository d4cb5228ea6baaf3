"""The one way through a traced program: to read its equations, or to replay them in another form.

Other modules give these functions a rule for one equation, and do not loop over a jaxpr themselves.
"""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, primitives

Program = Any  # a jaxpr, open or closed: JAX releases disagree on which an equation holds
Value = Any  # an array, a tracer or a literal; or whatever a rule keeps in place of one
Values = dict[Any, Value]  # by a jaxpr's variable, or by the `id` of a literal that is replaced
Flags = tuple[bool, ...]  # one for each operand or result
Rule = Callable[..., Sequence[Value]]  # from an equation and its operands to its results

BUILT_IN = {
    primitive.name: primitive
    for module in (primitives, lax, lax.linalg)
    for name, primitive in vars(module).items()
    if name.endswith("_p") and isinstance(primitive, Primitive)
}

ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp clz
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le lgamma log log1p logistic lt max min mul mulhi ne neg nextafter not or
    population_count pow rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor
    jaxmc_threefry
""".split()  # noqa: SIM905

CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}

# JAX transforms this many equations in about the time that it takes to set up a call around them.
_SHORT_CALL = 32

# A guess for a loop of unknown length, such as an adaptive solver's.
_ROUNDS = 16


def name_of(eqn: JaxprEqn) -> str:
    """The name of its primitive, or "" if that is another library's namesake of one in JAX."""
    name = eqn.primitive.name
    return name if BUILT_IN.get(name, eqn.primitive) is eqn.primitive else ""


def bind(eqn: JaxprEqn, *operands: Value, **changes: object) -> list[Value]:
    """Apply an equation's primitive, with some of its parameters changed."""
    params = eqn.primitive.get_bind_params({**eqn.params, **changes})
    functions: list[Callable[..., Any]] = []
    if isinstance(params, tuple):  # older releases of JAX pass a call's functions by position
        functions, params = params
    results = eqn.primitive.bind(*functions, *operands, **params)
    return list(results) if eqn.primitive.multiple_results else [results]


def opened(program: Program) -> Program:
    return getattr(program, "jaxpr", program)


def called(eqn: JaxprEqn) -> Program | None:
    """The body of a plain call."""
    return eqn.params.get(CALLS.get(name_of(eqn), ""))


def is_short(program: Program) -> bool:
    """Whether a call of it is better opened than kept."""
    return len(opened(program).eqns) <= _SHORT_CALL


def scan_sections(eqn: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants and carries; the ranks show it."""
    body = opened(eqn.params["jaxpr"])
    carries, unsliced = (
        sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((eqn.outvars, body.outvars), (eqn.invars, body.invars))
    )
    return unsliced - carries, carries


def while_sections(eqn: JaxprEqn, operands: Any) -> tuple[Any, Any, Any]:
    """The test's constants, the body's constants and the carries."""
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]
    return operands[:first], operands[first:second], operands[second:]


def control_flow(eqn: JaxprEqn) -> str | None:
    """The name of a loop or branch whose parts we know how to enter."""
    name = name_of(eqn)
    if name not in ("scan", "while", "cond") or eqn.params.get("branches_platforms"):
        return None
    if name == "scan":
        body = opened(eqn.params["jaxpr"])
        if (len(body.invars), len(body.outvars)) != (len(eqn.invars), len(eqn.outvars)):
            return None
    return None if eqn.effects else name


def results_of(eqn: JaxprEqn) -> list[Any]:
    return [var.aval for var in eqn.outvars if hasattr(var.aval, "shape")]


def inner_programs(eqn: JaxprEqn) -> Iterator[Program]:
    for value in eqn.params.values():
        for inner in value if isinstance(value, tuple) else (value,):
            if isinstance(inner, Jaxpr | ClosedJaxpr):
                yield inner


def equations(program: Program, repeats: int = 1) -> Iterator[tuple[JaxprEqn, int]]:
    """Every equation, those in loops, branches and calls too, and about how often it runs."""
    for eqn in opened(program).eqns:
        yield eqn, repeats
        rounds = _ROUNDS if eqn.primitive.name == "while" else eqn.params.get("length", 1)
        for inner in inner_programs(eqn):
            yield from equations(inner, repeats * rounds)


def find(program: Program, test: Callable[[JaxprEqn], Any]) -> list[JaxprEqn]:
    """The equations, at any depth, that pass the `test`."""
    return [eqn for eqn, _ in equations(program) if test(eqn)]


def total(program: Program, measure: Callable[[JaxprEqn], int]) -> int:
    """The sum of `measure` over the equations that a run of the program goes through."""
    return sum(repeats * measure(eqn) for eqn, repeats in equations(program))


def constants_of(program: Program) -> list[Value]:
    """Its constants and those of the programs inside it, without the literals."""
    inner = (each for eqn, _ in equations(program) for each in inner_programs(eqn))
    return [x for body in (program, *inner) for x in getattr(body, "consts", ())]


def live(program: Program) -> dict[int, Flags]:
    """By `id`, the equations that reach an output or have an effect, and which results are read."""
    jaxpr, found = opened(program), {}
    needed = {var for var in jaxpr.outvars if not isinstance(var, Literal)}
    for eqn in reversed(jaxpr.eqns):
        used = tuple(var in needed for var in eqn.outvars)
        if any(used) or eqn.effects:
            found[id(eqn)] = used
            needed.update(var for var in eqn.invars if not isinstance(var, Literal))
    return found


def _as_it_is(value: Value, atom: Any) -> Value:
    return value


def evaluate(
    eqns: Iterable[JaxprEqn],
    values: Values,
    wanted: Sequence[Any],
    rule: Rule = bind,
    constant: Callable[[Value, Any], Value] = _as_it_is,
) -> list[Value]:
    """The values of the `wanted` variables, from those of the inputs."""

    def read(atom: Any) -> Value:
        if not isinstance(atom, Literal):
            return values[atom]
        return values[id(atom)] if id(atom) in values else constant(atom.val, atom)

    for eqn in eqns:
        values.update(zip(eqn.outvars, rule(eqn, *map(read, eqn.invars)), strict=True))
    return list(map(read, wanted))


def interpret(
    program: Program,
    args: Sequence[Value],
    rule: Rule = bind,
    constant: Callable[[Value, Any], Value] = _as_it_is,
    *,
    given: Values | None = None,
    only: Any = None,
) -> list[Value]:
    """The results of `program`, with `rule(eqn, *operands)` in place of each equation.

    `constant(value, variable)` stands for each literal and constant, except for those that are
    `given`. Equations whose `id` is not in `only`, as `live` returns it, are left out.
    """
    jaxpr, values = opened(program), dict(given or {})
    constants = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=False)
    values.update((var, constant(x, var)) for var, x in constants if var not in values)
    values.update(zip(jaxpr.invars, args, strict=True))
    eqns = jaxpr.eqns if only is None else [eqn for eqn in jaxpr.eqns if id(eqn) in only]
    return evaluate(eqns, values, jaxpr.outvars, rule, constant)


def sources(
    program: Program,
    args: Sequence[frozenset[Any]],
    visit: Callable[..., None] = lambda eqn, *operands: None,
) -> list[frozenset[Any]]:
    """For each result, the union of the `args` that it may be computed from.

    `visit(eqn, *operands)` sees each equation outside loops and branches, with the same of its own.
    """

    def rule(eqn: JaxprEqn, *operands: frozenset[Any]) -> list[frozenset[Any]]:
        if (body := called(eqn)) is not None:
            return sources(body, operands, visit)
        visit(eqn, *operands)
        return [frozenset().union(*operands)] * len(eqn.outvars)

    nothing = dict.fromkeys(opened(program).constvars, frozenset[Any]())
    return interpret(program, args, rule, lambda *_: frozenset(), given=nothing)


def with_inner(eqn: JaxprEqn, rewrite: Callable[[Program], Program]) -> JaxprEqn:
    """The equation with each program among its parameters rewritten; itself, if none changed."""

    def rewritten(value: Any) -> Any:
        if isinstance(value, tuple):
            items = tuple(map(rewritten, value))
            make = getattr(value, "_make", tuple)  # a linear solve has a named tuple of them
            return value if all(map(operator.is_, items, value)) else make(items)
        return rewrite(value) if isinstance(value, Jaxpr | ClosedJaxpr) else value

    changes = {name: y for name, x in eqn.params.items() if (y := rewritten(x)) is not x}
    return eqn.replace(params=eqn.params | changes) if changes else eqn


def with_equations(program: Program, rewrite: Callable[[JaxprEqn], JaxprEqn]) -> Program:
    """The program with each of its own equations rewritten; itself, if none changed."""
    jaxpr = opened(program)
    if all(map(operator.is_, eqns := list(map(rewrite, jaxpr.eqns)), jaxpr.eqns)):
        return program
    return with_body(program, jaxpr.replace(eqns=eqns))


def with_body(program: Program, jaxpr: Jaxpr) -> Program:
    """`jaxpr`, closed over the constants of `program` if that is closed."""
    return jaxpr if isinstance(program, Jaxpr) else program.replace(jaxpr=jaxpr)


def with_replacements(program: Program, replacement: Callable[[JaxprEqn], Any]) -> Program:
    """With another in place of each equation, at any depth, that has a `replacement`: a jitted
    function, or one that binds a single primitive."""

    def replaced(eqn: JaxprEqn) -> JaxprEqn:
        if not (function := replacement(eqn)):
            return with_inner(eqn, lambda inner: with_replacements(inner, replacement))
        (call,) = jax.make_jaxpr(function)(*(atom.aval for atom in eqn.invars)).eqns
        return call.replace(invars=eqn.invars, outvars=eqn.outvars)

    return with_equations(program, replaced)
