"""Does a kernel leave its target unchanged?"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array
from scipy.special import bdtr

from jaxmc import random
from jaxmc.backend.batching import map_chains
from jaxmc.backend.calls import one_call
from jaxmc.backend.compiling import compiled
from jaxmc.backend.layout import Layout
from jaxmc.backend.pytree import PyTree, one_chain
from jaxmc.core import traits
from jaxmc.core.checks import check_count, check_fraction
from jaxmc.core.function import Function, as_function
from jaxmc.core.kernel import Kernel
from jaxmc.core.loops import loop_for
from jaxmc.core.plain import as_kernel
from jaxmc.core.position import Position
from jaxmc.core.starts import check_caches, check_positions
from jaxmc.core.tunables import check_signals
from jaxmc.core.types import KernelLike, Key
from jaxmc.random.bits import check_key
from jaxmc.sampling.driver import keep_draws
from jaxmc.sampling.loop import Settings
from jaxmc.sampling.progress import start_sampling
from jaxmc.sampling.recording import as_recording
from jaxmc.sampling.storage import DrawsInMemory
from jaxmc.testing.features import Features, as_matrix, features_for

_LEVELS = (0, 0.003, 0.03, 0.15, 0.32, 0.5, 0.68, 0.85, 0.97, 0.997, 1)
_LEAST_MOVED = 0.01


@dataclass(frozen=True)
class InvarianceReport:
    """The outcome of a test of invariance.

    Attributes:
        p_value: corrected for all the comparisons made.
        error_rate: the test fails if `p_value` is below this.
        moved: the share of the chains that moved.
        worst: the comparison that set `p_value`, in words.
    """

    p_value: float
    error_rate: float
    moved: float
    worst: str

    @property
    def invariant(self) -> bool:
        return self.p_value >= self.error_rate

    @property
    def passed(self) -> bool:
        """The distribution did not change, and at least 1% of the chains moved."""
        return self.invariant and self.moved >= _LEAST_MOVED

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        if not self.invariant:
            return f"FAILED: the distribution changed (p = {self.p_value:.2g}): {self.worst}."
        if not self.passed:
            return f"FAILED: only {self.moved:.2%} of the chains moved, which tests nothing."
        return f"Passed (p = {self.p_value:.2g}); {self.moved:.0%} of the chains moved."


@compiled
def _exact_states(
    key: Key, kernel: Kernel, draw: Function, layout: Layout, settle: Array
) -> PyTree:
    def of_chain(index: Array) -> PyTree:
        own_key = random.fold_in(key, index)

        def redraw(number: Array, state: PyTree) -> PyTree:
            step_key, draw_key = random.split(random.fold_in(own_key, number))
            return kernel.refresh(kernel(step_key, state), kernel.init(draw(draw_key)).position)

        state = kernel.init(draw(random.split(own_key, 1)[0]))
        return state if traits.is_memoryless(kernel) else loop_for(settle, redraw, state, key)

    return map_chains(of_chain, layout.indices())


def _check_tuning(kernel: Kernel, state: PyTree) -> None:
    check_signals(kernel.tunables(state.position), kernel.signals(state))


def sign_test(before: np.ndarray, after: np.ndarray) -> float:
    """The exact two-sided p-value that paired events are equally likely (McNemar's test)."""
    gained, lost = np.count_nonzero(after & ~before), np.count_nonzero(before & ~after)
    return min(1.0, 2 * bdtr(min(gained, lost), gained + lost, 0.5)) if gained + lost else 1.0


def compare(
    examples: Position,
    before: Position,
    afters: dict[str, Position],
    features: Features | None = None,
) -> tuple[float, str]:
    """The Bonferroni p-value that each of `afters` has the law of `before`, and the worst event.

    Chains are paired by index. The events are fixed by `examples`, an independent sample.
    """
    features = features or features_for(examples)
    thresholds = {
        name: np.unique(np.quantile(values, _LEVELS, method="inverted_cdf"))
        for name, values in features(examples).items()
    }
    starts, count, smallest, worst = features(before), 0, np.inf, ""
    for when, after in afters.items():
        if broken := np.count_nonzero(~np.isfinite(as_matrix(after)).all(axis=1)):
            return 0.0, f"{broken:,} chains were NaN or infinite {when}"
        for name, values in features(after).items():
            cuts = [("≤", np.less_equal, cut) for cut in thresholds[name]]
            for sign, below, cut in [*cuts, ("<", np.less, thresholds[name][0])]:
                was, now = below(starts[name], cut), below(values, cut)
                count, p_value = count + 1, sign_test(was, now)
                if p_value < smallest:
                    change = f"went from {was.mean():.4f} to {now.mean():.4f}"
                    smallest, worst = p_value, f"P({name} {sign} {cut:.4g}) {change} {when}"
    return float(min(1.0, smallest * count)), worst


def share_moved(before: Position, afters: Iterable[Position]) -> float:
    moved = [(as_matrix(after) != as_matrix(before)).any(axis=1) for after in afters]
    return float(np.any(moved, axis=0).mean())


@one_call()
def check_invariance(
    key: Key,
    kernel: KernelLike,
    draw_exact: Callable[[Array], Position],
    *,
    chains: int = 32_768,
    steps: int = 10,
    error_rate: float = 1e-3,
    settle: int = 200,
) -> InvarianceReport:
    """Start chains from exact draws, step them, and test that their distribution is unchanged.

    For many events A, as many chains must enter A as leave it, after 1, 2 and `steps` steps. Each
    is an exact sign test, so a correct kernel fails with probability at most `error_rate`, for
    any target. Invariance does not show that a kernel reaches everywhere.

    Args:
        key: a JAX key.
        kernel: a jaxmc kernel, or a function `(key, position) -> position`.
        draw_exact: `key -> position`, one exact draw from the target.
        chains: more chains detect smaller errors, as 1/√chains.
        steps: how many steps each chain takes.
        error_rate: the chance of failing a correct kernel.
        settle: only for kernels with hidden chains, such as `tempering`. Those first get this many
            steps to converge, while the visible position is redrawn exactly.

    Returns:
        A report that is true if the check `passed`, and prints why.

    >>> import jax, jaxmc
    >>> def halve(key, x):
    ...     return x / 2 + 0.75**0.5 * jaxmc.random.normal(key)
    >>> jaxmc.testing.check_invariance(jax.random.key(0), halve, jaxmc.random.normal).passed
    True
    """
    check_key(key)
    kernel, draw = as_kernel(kernel), as_function("draw_exact", draw_exact)
    chains, steps = check_count("chains", chains, 100), check_count("steps", steps)
    error_rate = float(check_fraction("error_rate", error_rate))
    examples = min(chains, 4096)
    settling = np.int32(check_count("settle", settle, 0))
    states = _exact_states(key, kernel, draw, Layout(chains=examples + chains), settling)
    check_positions(kernel, states.position)
    check_caches(states)
    jax.eval_shape(_check_tuning, kernel, one_chain(states))
    positions = jax.tree.map(np.asarray, states.position)

    layout = Layout.over_devices(examples + chains)
    settings = Settings(key=key, kernel=kernel, layout=layout, recording=as_recording(None))
    store = DrawsInMemory(one_chain(positions), layout.chains, steps)
    for _ in keep_draws(settings, start_sampling(settings, states), steps, store):
        pass
    afters = {
        f"after step {step}": jax.tree.map(
            lambda x, step=step: x[examples:, step - 1], store.arrays
        )
        for step in sorted({1, min(2, steps), steps})
    }
    before = jax.tree.map(lambda x: x[examples:], positions)
    p_value, worst = compare(jax.tree.map(lambda x: x[:examples], positions), before, afters)
    return InvarianceReport(p_value, error_rate, share_moved(before, afters.values()), worst)
