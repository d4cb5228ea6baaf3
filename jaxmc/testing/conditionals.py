"""Does each conditional of a Gibbs sampler agree with the joint log density?"""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.batching import map_chains
from jaxmc.backend.calls import one_call
from jaxmc.backend.compiling import compiled
from jaxmc.backend.layout import Layout
from jaxmc.backend.memory import check_room
from jaxmc.backend.pytree import PyTree, all_finite, is_float, select, size_of
from jaxmc.core import traits
from jaxmc.core.checks import check_count, check_fraction, returned_scalar
from jaxmc.core.function import Function, as_function
from jaxmc.core.kernel import Kernel
from jaxmc.core.loops import loop_for
from jaxmc.core.plain import as_kernel
from jaxmc.core.position import Position, entry_names, show_chain, take, to_vector
from jaxmc.core.types import KernelLike, Key, LogDensity
from jaxmc.kernels.combinators import Repeat
from jaxmc.kernels.gibbs import Conditional
from jaxmc.random.bits import check_key
from jaxmc.sampling.initialise import first_states
from jaxmc.testing.invariance import InvarianceReport, compare, share_moved
from jaxmc.testing.reference import Reference, reference_for, widened

_POOL = 2048
# Past this size, the rounding of a float32 log density starts to show in the test.
_LARGEST_LOG = 1e4


@dataclass(frozen=True)
class ConditionalsReport:
    """`reports` has the result for each conditional, under its name in the kernel."""

    reports: dict[str, InvarianceReport]

    @property
    def wrong(self) -> list[str]:
        """The names of the conditionals that failed."""
        return [name for name, report in self.reports.items() if not report.passed]

    @property
    def passed(self) -> bool:
        return not self.wrong

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return "\n".join(f"{name}: {report}" for name, report in self.reports.items())


def _conditionals(kernel: Kernel, path: str = "") -> Iterator[tuple[str, Conditional]]:
    if isinstance(kernel, Repeat):
        yield from _conditionals(kernel.kernel, path)
    elif isinstance(kernel, Conditional):
        yield path or traits.label(kernel), kernel
    else:
        for name, part in traits.parts(kernel).items():
            yield from _conditionals(part, f"{path}/{name}" if path else name)


@compiled
def _wander(key: Key, kernel: Kernel, logdensity: Function, starts: Position) -> PyTree:
    """Context i is i steps from its start: a start such as all ones can hide a mistake."""

    def one_context(index: Array, start: Position) -> tuple[Position, Array]:
        first = returned_scalar("logdensity", logdensity(start))

        def step(number: Array, position: Position) -> Position:
            own_key = random.fold_in(random.fold_in(key, index), number)
            moved = kernel(own_key, kernel.init(position)).position
            sound = jnp.abs(logdensity(moved)) <= jnp.maximum(jnp.abs(first), _LARGEST_LOG)
            return select(sound & all_finite(moved), moved, position)

        return loop_for(index, step, start, key), first

    return map_chains(one_context, jnp.arange(len(jax.tree.leaves(starts)[0])), starts)


@compiled
def _draws(key: Key, part: Conditional, context: Position, layout: Layout) -> Array:
    def one_draw(index: Array) -> Array:
        moved = part(random.fold_in(key, index), part.init(context))
        return to_vector(take(moved.position, part.on))

    return map_chains(one_draw, layout.indices())


@compiled
def _referred(key: Key, reference: Reference, starts: Array, steps: Array) -> tuple[Array, Array]:
    reference = widened(reference)

    def one_chain(index: Array, start: Array) -> tuple[Array, Array]:
        return reference.run(random.fold_in(key, index), start, steps), reference.evaluate(start)

    return map_chains(one_chain, jnp.arange(len(starts)), starts)


def _test_in_context(
    key: Key, part: Conditional, logdensity: Function, context: Position, chains: int, steps: int
) -> tuple[float, float, str]:
    """The p-value, the share of chains that moved, and the worst event."""
    draw_key, step_key = random.split(key)
    drawn = np.asarray(_draws(draw_key, part, context, Layout(chains=_POOL + chains)))
    if broken := np.count_nonzero(~np.isfinite(drawn).all(axis=1)):
        return 0.0, 0.0, f"{broken:,} of its draws were NaN or infinite"
    pool, before = drawn[:_POOL], drawn[_POOL:]
    reference = reference_for(logdensity, context, part.on, pool)
    after, logs = jax.device_get(_referred(step_key, reference, before, np.int32(steps)))
    # A right conditional can round a rare draw onto the edge of the support.
    if (outside := np.mean(~(logs > -np.inf))) > 0.01:
        return 0.0, 0.0, f"logdensity is -inf or NaN at {outside:.0%} of its draws"
    like = take(context, part.on)
    like = {entry_names(part.on)[0]: like} if isinstance(part.on, str) else like
    leaves, structure = jax.tree.flatten(like)

    def named(rows: np.ndarray) -> Position:
        pieces = np.split(rows, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
        shaped = [x.reshape(len(x), *leaf.shape) for x, leaf in zip(pieces, leaves, strict=True)]
        return jax.tree.unflatten(structure, shaped)

    afters = {"under Metropolis steps on logdensity": named(after)}
    p_value, worst = compare(named(pool), named(before), afters)
    # Discrete values may be forced, as a zero-inflated count forces its indicator.
    forced = not any(map(is_float, leaves)) and np.all(drawn == drawn[0])
    return p_value, 1.0 if forced else share_moved(before, [after]), worst


@one_call()
def check_conditionals(
    key: Key,
    kernel: KernelLike,
    logdensity: LogDensity,
    init: Position,
    *,
    contexts: int = 4,
    chains: int = 16_384,
    steps: int = 20,
    error_rate: float = 1e-3,
) -> ConditionalsReport:
    """Test each `conditional` in `kernel` against the joint log density, and name the wrong ones.

    With the other entries fixed, draws of a right conditional keep their law under Metropolis
    steps on `logdensity`. That is tested as in `check_invariance`. It needs no exact draws of the
    joint, and no proper prior. A collapsed conditional must be tested against its own marginal.

    Args:
        key: a JAX key.
        kernel: a `conditional`, or a combinator with some among its parts.
        logdensity: the joint log density, up to a constant, `-inf` outside the support.
        init: a position, or a function `key -> position`.
        contexts: at how many values of the other entries to test: `init`, and some steps on.
        chains: the draws in each context. More detect smaller errors, as 1/√chains.
        steps: how many Metropolis steps each takes.
        error_rate: the chance of failing any part of a correct kernel.

    Returns:
        A report that is true if the check `passed`, and prints why.

    >>> import jax, jaxmc
    >>> def logdensity(p):
    ...     return -0.5 * (p["x"] ** 2 + (p["y"] - p["x"]) ** 2)
    >>> kernel = jaxmc.cycle(
    ...     jaxmc.conditional(lambda key, p: p["y"] / 2 + jaxmc.random.normal(key) / 2, on="x"),
    ...     jaxmc.conditional(lambda key, p: p["x"] + jaxmc.random.normal(key), on="y"))
    >>> start = {"x": 0.0, "y": 0.0}
    >>> jaxmc.testing.check_conditionals(jax.random.key(0), kernel, logdensity, start).wrong
    ['x']
    """
    check_key(key)
    kernel, joint = as_kernel(kernel), as_function("logdensity", logdensity)
    contexts, steps = check_count("contexts", contexts, 1, 1000), check_count("steps", steps)
    chains = check_count("chains", chains, 100, 2**30)
    parts = dict(_conditionals(kernel))
    if not parts:
        raise ValueError(
            "kernel has no conditional to check. Wrap each draw in jaxmc.conditional(draw, on=...)."
        )
    error_rate = float(check_fraction("error_rate", error_rate)) / len(parts)
    starts = first_states(key, kernel, init, contexts).position
    check_room(10 * size_of(starts) // contexts * chains, f"{chains:,} draws", "Lower chains=.")
    keys = iter(random.split(key, 1 + len(parts) * contexts))
    places, logs = jax.device_get(_wander(next(keys), kernel, joint, starts))
    for index in np.flatnonzero(~np.isfinite(logs))[:1]:
        raise ValueError(
            f"logdensity is {logs[index]} at {show_chain(starts, int(index))}. Pass an init where "
            "it is finite."
        )
    reports = {}
    for name, part in parts.items():
        found = []
        for index in range(contexts):
            context = jax.tree.map(lambda x, index=index: x[index], places)
            found.append(
                (*_test_in_context(next(keys), part, joint, context, chains, steps), index)
            )
        p_value, _, worst, index = min(found)
        worst, moved = f"{worst}, at {show_chain(places, index)}", max(each[1] for each in found)
        reports[name] = InvarianceReport(min(1.0, p_value * contexts), error_rate, moved, worst)
    return ConditionalsReport(reports)
