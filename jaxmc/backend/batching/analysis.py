"""Which equations of a jaxpr matter, and which of its values differ between chains."""

from collections.abc import Sequence
from typing import Any, TypeVar

from jax.extend.core import JaxprEqn, Literal, Var

from jaxmc.backend.batching.rules import Flags, Value, batched_results, name_of

Program = Any  # a jaxpr, open or closed: JAX releases disagree on which an equation holds

_Operands = TypeVar("_Operands", list[Value], Flags)

CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}


# JAX transforms this many equations in about the time that it takes to set up a call around them.
SHORT_CALL = 32


def opened(program: Program) -> Program:
    return getattr(program, "jaxpr", program)


def either(first: Sequence[bool], second: Sequence[bool]) -> Flags:
    return tuple(a or b for a, b in zip(first, second, strict=True))


def called(eqn: JaxprEqn) -> Program | None:
    """The body of a plain call."""
    return eqn.params.get(CALLS.get(name_of(eqn), ""))


def scan_sections(eqn: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants and carries; the ranks show it."""
    body = opened(eqn.params["jaxpr"])
    carries, unsliced = (
        sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((eqn.outvars, body.outvars), (eqn.invars, body.invars))
    )
    return unsliced - carries, carries


def while_sections(eqn: JaxprEqn, operands: _Operands) -> tuple[_Operands, _Operands, _Operands]:
    """The test's constants, the body's constants and the carries."""
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]
    return operands[:first], operands[first:second], operands[second:]


def control_flow(eqn: JaxprEqn) -> str | None:
    """The name of a loop or branch that we enter. Any other is left to `jax.vmap`."""
    name = name_of(eqn)
    if name not in ("scan", "while", "cond") or eqn.params.get("branches_platforms"):
        return None
    if name == "scan":
        body = opened(eqn.params["jaxpr"])
        if (len(body.invars), len(body.outvars)) != (len(eqn.invars), len(eqn.outvars)):
            return None
    return None if eqn.effects else name


class Analysis:
    """Memoises both questions for the duration of one trace."""

    def __init__(self) -> None:
        self._live: dict[Program, list[tuple[JaxprEqn, Flags]]] = {}
        self._batched: dict[tuple[Program, Flags], Flags] = {}
        self._results: dict[tuple[int, Flags], Flags] = {}  # `_live` keeps the equations alive

    def live(self, program: Program) -> list[tuple[JaxprEqn, Flags]]:
        """The equations that reach an output or have an effect, and which results are read."""
        jaxpr = opened(program)
        if jaxpr not in self._live:
            needed = {var for var in jaxpr.outvars if not isinstance(var, Literal)}
            kept = []
            for eqn in reversed(jaxpr.eqns):
                used = tuple(var in needed for var in eqn.outvars)
                if any(used) or eqn.effects:
                    kept.append((eqn, used))
                    needed.update(var for var in eqn.invars if not isinstance(var, Literal))
            self._live[jaxpr] = kept[::-1]
        return self._live[jaxpr]

    def outputs(self, program: Program, inputs: Flags) -> Flags:
        """Which outputs are batched, given which inputs are."""
        jaxpr = opened(program)
        if (jaxpr, inputs) not in self._batched:
            batched = {var for var, flag in zip(jaxpr.invars, inputs, strict=True) if flag}

            def read(atoms: Sequence[Var | Literal]) -> Flags:
                return tuple(not isinstance(x, Literal) and x in batched for x in atoms)

            for eqn, used in self.live(program):
                results = self.results(eqn, read(eqn.invars), used)
                batched.update(var for var, flag in zip(eqn.outvars, results, strict=True) if flag)
            self._batched[jaxpr, inputs] = read(jaxpr.outvars)
        return self._batched[jaxpr, inputs]

    def results(self, eqn: JaxprEqn, inputs: Flags, used: Flags) -> Flags:
        """Which results of one equation are batched."""
        kind = control_flow(eqn)
        if not any(inputs):
            return (False,) * len(used)
        if (body := called(eqn)) is not None:
            return self.outputs(body, inputs)
        if kind == "scan":
            return self._scan(eqn, inputs)
        if kind == "while":
            return self._while(eqn, inputs, used)
        if kind == "cond" and not inputs[0]:
            branches = [self.outputs(branch, inputs[1:]) for branch in eqn.params["branches"]]
            return tuple(map(any, zip(*branches, strict=True)))
        if kind == "cond":
            return (True,) * len(used)
        if (id(eqn), inputs) not in self._results:
            self._results[id(eqn), inputs] = batched_results(eqn, inputs)
        return self._results[id(eqn), inputs]

    def _scan(self, eqn: JaxprEqn, inputs: Flags) -> Flags:
        constants, carries = scan_sections(eqn)
        carry = inputs[constants : constants + carries]
        while True:
            flags = inputs[:constants] + carry + inputs[constants + carries :]
            outputs = self.outputs(eqn.params["jaxpr"], flags)
            if (grown := either(carry, outputs[:carries])) == carry:
                return carry + outputs[carries:]
            carry = grown

    def _while(self, eqn: JaxprEqn, inputs: Flags, used: Flags) -> Flags:
        for_test, for_body, carry = while_sections(eqn, inputs)
        while True:
            grown = either(carry, self.outputs(eqn.params["body_jaxpr"], for_body + carry))
            if self.outputs(eqn.params["cond_jaxpr"], for_test + carry)[0]:
                # Chains stop at different times, so results differ. A counter that nobody reads
                # afterwards is still the same in every chain that goes on.
                grown = either(grown, used)
            if grown == carry:
                return carry
            carry = grown
