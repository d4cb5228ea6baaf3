"""Which equations of a jaxpr matter, and which of its values differ between chains."""

from collections.abc import Sequence

from jax.extend.core import JaxprEqn

from jaxmc.backend import jaxprs
from jaxmc.backend.batching.rules import batched_results
from jaxmc.backend.jaxprs import (
    Flags,
    Program,
    called,
    control_flow,
    opened,
    scan_sections,
    while_sections,
)


def either(first: Sequence[bool], second: Sequence[bool]) -> Flags:
    return tuple(a or b for a, b in zip(first, second, strict=True))


class Analysis:
    """Memoises both questions for the duration of one trace."""

    def __init__(self) -> None:
        self._live: dict[Program, dict[int, Flags]] = {}
        self._batched: dict[tuple[Program, Flags], Flags] = {}
        self._results: dict[tuple[int, Flags], Flags] = {}  # `_live` keeps the equations alive

    def live(self, program: Program) -> dict[int, Flags]:
        if (jaxpr := opened(program)) not in self._live:
            self._live[jaxpr] = jaxprs.live(jaxpr)
        return self._live[jaxpr]

    def outputs(self, program: Program, inputs: Flags) -> Flags:
        """Which outputs are batched, given which inputs are."""
        if (name := (opened(program), inputs)) not in self._batched:
            used = self.live(program)

            def rule(eqn: JaxprEqn, *batched: bool) -> Flags:
                return self.results(eqn, batched, used[id(eqn)])

            found = jaxprs.interpret(program, inputs, rule, lambda *_: False, only=used)
            self._batched[name] = tuple(found)
        return self._batched[name]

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
