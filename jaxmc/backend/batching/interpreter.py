"""Replay a jaxpr with a trailing chain axis, entering calls, loops and branches."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from jaxmc.backend import jaxprs
from jaxmc.backend.batching import analysis, rules
from jaxmc.backend.jaxprs import Flags, Program, Value

Values = list[Value]


class Interpreter:
    """A value is either batched, with the chains on its last axis, or as it was traced."""

    def __init__(self, chains: int) -> None:
        self.chains = chains
        self.analysis = analysis.Analysis()
        self._calls: dict[tuple[Program, Flags], Callable[..., Values]] = {}

    def replay(
        self,
        program: Program,
        args: Sequence[Value],
        batched: Sequence[bool],
        wanted: Sequence[bool],
    ) -> Values:
        """Evaluate `program`. The outputs marked in `wanted` are always batched."""
        used = self.analysis.live(program)

        def apart(pairs: Sequence[tuple[Value, bool]]) -> tuple[Values, Flags]:
            return [value for value, _ in pairs], tuple(flag for _, flag in pairs)

        def rule(eqn: JaxprEqn, *pairs: tuple[Value, bool]) -> list[tuple[Value, bool]]:
            operands, inputs = apart(pairs)
            outputs = self.analysis.results(eqn, inputs, used[id(eqn)])
            return list(zip(self._evaluate(eqn, operands, inputs, outputs), outputs, strict=True))

        pairs = list(zip(args, batched, strict=True))
        results = jaxprs.interpret(program, pairs, rule, lambda x, _: (x, False), only=used)
        return self._promote(*apart(results), wanted)

    def _promote(self, values: Sequence[Value], batched: Flags, wanted: Sequence[bool]) -> Values:
        return [
            rules.with_chains(value, self.chains) if want and not flag else value
            for value, flag, want in zip(values, batched, wanted, strict=True)
        ]

    def _evaluate(self, eqn: JaxprEqn, operands: Values, inputs: Flags, outputs: Flags) -> Values:
        if not any(inputs):
            return jaxprs.bind(eqn, *operands)
        if (body := jaxprs.called(eqn)) is not None:
            if jaxprs.is_short(body):
                return self.replay(body, operands, inputs, outputs)
            # One traced copy serves every call of a jitted function.
            if (body, inputs) not in self._calls:
                replay = partial(self.replay, body, batched=inputs, wanted=outputs)
                self._calls[body, inputs] = jax.jit(replay)
            return self._calls[body, inputs](operands)
        match jaxprs.control_flow(eqn):
            case "scan":
                return self._scan(eqn, operands, inputs, outputs)
            case "while":
                return self._while(eqn, operands, inputs, outputs)
            case "cond":
                return self._cond(eqn, operands, inputs, outputs)
        return rules.apply(eqn, operands, inputs, outputs, self.chains)

    def _scan(self, eqn: JaxprEqn, operands: Values, inputs: Flags, outputs: Flags) -> Values:
        start, carries = jaxprs.scan_sections(eqn)
        stop = start + carries
        flags = inputs[:start] + outputs[:carries] + inputs[stop:]

        def step(carry: Values, sliced: Values) -> tuple[Values, Values]:
            args = [*operands[:start], *carry, *sliced]
            results = self.replay(eqn.params["jaxpr"], args, flags, outputs)
            return results[:carries], results[carries:]

        initial = self._promote(operands[start:stop], inputs[start:stop], outputs[:carries])
        settings = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
        final, stacked = lax.scan(step, initial, operands[stop:], **settings)
        return [*final, *stacked]

    def _while(self, eqn: JaxprEqn, operands: Values, inputs: Flags, outputs: Flags) -> Values:
        for_test, for_body, initial = jaxprs.while_sections(eqn, operands)
        test_flags, body_flags, initial_flags = jaxprs.while_sections(eqn, inputs)
        test_program, body_program = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
        initial = self._promote(initial, initial_flags, outputs)

        def test(carry: Values) -> Value:
            return self.replay(test_program, [*for_test, *carry], test_flags + outputs, [False])[0]

        def body(carry: Values) -> Values:
            return self.replay(body_program, [*for_body, *carry], body_flags + outputs, outputs)

        # A loop that was itself vmapped has one test for each of its carries' leading indices.
        rank = jaxprs.opened(test_program).outvars[0].aval.ndim
        per_chain = self.analysis.outputs(test_program, test_flags + outputs)[0]
        if not per_chain and rank == 0:
            return lax.while_loop(test, body, initial)

        def masked(active: Value, new: Value, old: Value, flag: bool) -> Value:
            if per_chain and not flag:
                return new
            axes = [*range(rank), *[jnp.ndim(new) - 1] * per_chain]
            return lax.select(lax.broadcast_in_dim(active, jnp.shape(new), axes), new, old)

        def masked_body(loop: tuple[Value, Values]) -> tuple[Value, Values]:
            active, carry = loop
            carry = list(map(partial(masked, active), body(carry), carry, outputs))
            return active & test(carry), carry

        return lax.while_loop(lambda loop: loop[0].any(), masked_body, (test(initial), initial))[1]

    def _cond(self, eqn: JaxprEqn, operands: Values, inputs: Flags, outputs: Flags) -> Values:
        index, *args = operands
        branches = [
            partial(self.replay, branch, batched=inputs[1:], wanted=outputs)
            for branch in eqn.params["branches"]
        ]
        if not inputs[0]:
            return lax.switch(index, branches, args)
        chosen = branches[0](args)
        for number, branch in enumerate(branches[1:], start=1):
            chosen = [
                old if new is old else jnp.where(index >= number, new, old)
                for new, old in zip(branch(args), chosen, strict=True)
            ]
        return chosen
