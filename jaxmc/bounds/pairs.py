"""Run many pairs of chains, the first of each `lag` steps ahead, until every pair has met."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import random
from jaxmc.backend.batching import map_chains
from jaxmc.backend.compiling import compiled
from jaxmc.backend.pytree import PyTree, all_finite, under_trace
from jaxmc.bounds.couplings import coupled_step, steps_of
from jaxmc.bounds.exchange import Densities, paired, require_true_densities
from jaxmc.core import traits
from jaxmc.core.checks import check_count
from jaxmc.core.clock import is_clock
from jaxmc.core.function import Function, as_function, optional_function
from jaxmc.core.kernel import Kernel
from jaxmc.core.plain import OwnKernel, as_kernel
from jaxmc.core.position import Position, show_chain
from jaxmc.core.types import KernelLike, Key
from jaxmc.kernels.combinators import Mixture, Repeat
from jaxmc.random.bits import Stream, check_key, step_key
from jaxmc.sampling.initialise import first_states

MAX_STEPS = 10_000
LONGEST = 10**7
_APART, _BROKEN = -1, -2


class Plan(NamedTuple):
    """The estimator averages the leading chain over its steps `first` to `last`."""

    stream: Any
    lag: Any
    first: Any
    last: Any
    max_steps: Any


class Pair(NamedTuple):
    """`met` counts coupled steps. `average` plus `correction` is the unbiased estimate."""

    positions: Position
    met: Array
    evidence: Array
    average: PyTree
    correction: PyTree


def _values(f: Function | None, positions: Position) -> PyTree:
    values = () if f is None else jax.vmap(f)(positions)
    return jax.tree.map(lambda x: x.astype(jnp.result_type(x.dtype, np.float32)), values)


def _accumulate(pair: Pair, f: Function | None, plan: Plan, time: Array) -> Pair:
    """Add the terms of X at `time` and of Y at `time − lag`."""
    values, count = _values(f, pair.positions), plan.last - plan.first + 1
    inside = (plan.first <= time) & (time <= plan.last)
    # How many of the averaged steps s have this time among s + lag, s + 2·lag, ...
    uses = (time - plan.first) // plan.lag + jnp.minimum(-1, (plan.last - time) // plan.lag) + 1
    needed = (uses > 0) & (pair.met == _APART)

    def average(mean: Array, value: Array) -> Array:
        seen = (time - plan.first + 1).astype(mean.dtype)
        return jnp.where(inside, mean + (value[0] - mean) / seen, mean)

    def correct(total: Array, value: Array) -> Array:
        share = (uses / count).astype(total.dtype)
        return jnp.where(needed, total + share * (value[0] - value[1]), total)

    return pair._replace(
        average=jax.tree.map(average, pair.average, values),
        correction=jax.tree.map(correct, pair.correction, values),
    )


@compiled
def _run(
    key: Key,
    kernel: Kernel,
    densities: Densities,
    f: Function | None,
    starts: Position,
    plan: Plan,
) -> Pair:
    key = random.fold_in(key, plan.stream)
    numbers = lax.iota(np.uint32, jax.tree.leaves(starts)[0].shape[-1])

    def begin(positions: Position) -> Pair:
        zeros = jax.tree.map(lambda x: jnp.zeros_like(x[0]), _values(f, positions))
        pair = Pair(
            positions, jnp.asarray(_APART, np.int32), jnp.zeros(2, np.float32), zeros, zeros
        )
        return _accumulate(pair, f, plan, jnp.zeros((), np.int32))

    def advance(carry: tuple[Array, Pair]) -> tuple[Array, Pair]:
        time = carry[0] + 1

        def one_pair(number: Array, pair: Pair) -> Pair:
            own_key = step_key(key, np.uint32(Stream.RUN), number, time)
            moved, evidence = coupled_step(kernel, densities, own_key, pair.positions)

            def trailing(new: Array, old: Array) -> Array:
                # The second chain waits at its start, and after meeting it copies the first.
                own = jnp.where(time <= plan.lag, old[1], new[1])
                return paired(new[0], jnp.where(pair.met >= 0, new[0], own))

            moved = jax.tree.map(trailing, moved, pair.positions)
            equal = jnp.all(jnp.array([jnp.all(x[0] == x[1]) for x in jax.tree.leaves(moved)]))
            meets = equal & (time >= plan.lag) & (pair.met == _APART)
            met = jnp.where(all_finite(moved), jnp.where(meets, time - plan.lag, pair.met), _BROKEN)
            pair = pair._replace(positions=moved, met=met, evidence=pair.evidence + evidence)
            return _accumulate(pair, f, plan, time)

        return time, map_chains(one_pair, numbers, carry[1], axis=-1)

    def unfinished(carry: tuple[Array, Pair]) -> Array:
        time, pairs = carry
        waiting = jnp.any(pairs.met == _APART) & (time < plan.lag + plan.max_steps)
        return (waiting | (time < plan.last)) & jnp.all(pairs.met != _BROKEN)

    carry = jnp.zeros((), np.int32), map_chains(begin, starts, axis=-1)
    pairs = lax.while_loop(unfinished, advance, carry)[1]
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), pairs)


def _shares_choices(kernel: Kernel) -> bool:
    if isinstance(kernel, Repeat):
        return _shares_choices(kernel.kernel)
    shared = isinstance(kernel, Mixture) and kernel.shared
    return shared or any(map(_shares_choices, traits.parts(kernel).values()))


def _require_markov(kernel: Kernel, position: Position) -> None:
    steps = [step for _, step in steps_of(kernel)]
    states = jax.eval_shape(lambda: [step.init(position) for step in steps])
    timed = any(map(is_clock, jax.tree.leaves(states, is_leaf=is_clock)))
    hidden = not traits.is_memoryless(kernel) or any(isinstance(step, OwnKernel) for step in steps)
    if timed or hidden or _shares_choices(kernel):
        raise ValueError(
            "A coupling needs a kernel whose step depends on the position alone, but this one has "
            "a state of its own, hidden chains (tempering), or a schedule that all chains share "
            "(mixture with shared=True, hmc)."
        )


def _densities(kernel: Kernel, logdensity: Any, logtransition: Any) -> Densities:
    steps = steps_of(kernel)
    names = [name for name, _ in steps]
    if not isinstance(logtransition, Mapping):
        if logtransition is not None and len(names) > 1:
            raise TypeError(f"logtransition must be a dict with keys among the parts {names}.")
        logtransition = {} if logtransition is None else {names[0]: logtransition}
    for name in logtransition:
        if names.count(name) != 1:
            raise ValueError(f"logtransition names {name!r}, which must be just one of {names}.")
    densities = Densities(
        joint=optional_function("logdensity", logdensity),
        transitions={n: as_function("logtransition", f) for n, f in logtransition.items()},
        reach=1.0,
    )
    # All blocks must meet in one sweep, so the more there are, the surer each must be.
    blocks = sum(densities.of(name, step) is not None for name, step in steps)
    return densities.replace(reach=np.float32(4 / max(blocks, 1) ** 2))


class Pairs:
    """The user's arguments, checked, and the runs that can be made with them."""

    def __init__(
        self,
        key: Key,
        kernel: KernelLike,
        init: Position,
        f: Function | None,
        chains: int,
        max_steps: int,
        logdensity: Any,
        logtransition: Any,
    ) -> None:
        check_key(key)
        self.key, self.kernel, self.f = key, as_kernel(kernel), f
        if under_trace(key, self.kernel, init):
            raise TypeError(
                "Coupled chains run until they meet, so call this outside jit and vmap."
            )
        self.chains = check_count("chains", chains, 2, 2**29)
        self.max_steps = check_count("max_steps", max_steps, maximum=LONGEST)
        self.densities = _densities(self.kernel, logdensity, logtransition)
        # The pilot has starts of its own, so that what it chooses is independent of the run.
        positions = first_states(key, self.kernel, init, 4 * self.chains).position
        self.starts = jax.tree.map(
            lambda x: np.moveaxis(np.asarray(x).reshape(2, self.chains, 2, *x.shape[1:]), 1, -1),
            positions,
        )
        _require_markov(self.kernel, jax.tree.map(lambda x: x[0, 0, ..., 0], self.starts))

    def pilot(self) -> int:
        """The steps within which 99% of pairs meet at lag 1, in a run of its own."""
        return max(1, int(np.quantile(self.run(1, stream=1).met, 0.99, method="higher")))

    def run(self, lag: int, first: int = 0, last: int = 0, stream: int = 0) -> Pair:
        plan = Plan(*np.array([stream, lag, first, last, self.max_steps], np.int32))
        starts = jax.tree.map(lambda x: x[stream], self.starts)
        pairs = jax.device_get(_run(self.key, self.kernel, self.densities, self.f, starts, plan))
        for pair in np.flatnonzero(pairs.met == _BROKEN)[:1]:
            raise FloatingPointError(
                f"Pair {pair} stopped being finite: {show_chain(pairs.positions, int(pair))}. "
                "Check the kernel's draws."
            )
        require_true_densities(pairs.evidence.sum(axis=0, dtype=float))
        if apart := np.count_nonzero(pairs.met == _APART):
            raise RuntimeError(
                f"{apart:,} of {self.chains:,} pairs had not met at the limit of "
                f"max_steps={self.max_steps:,}, and dropping them would bias the result. The chain "
                "may be slow, periodic or stuck in separate modes. Raise max_steps; and for "
                "conditionals pass logdensity=, or for a plain function logtransition=, without "
                "which the chains only share their keys."
            )
        return pairs
