"""The No-U-Turn sampler (Hoffman and Gelman 2014), with multinomial draws (Betancourt 2017).

The recursion is unrolled into one loop over leapfrog steps. Number the trajectory's points in the
order in which they are made, from 0 for the start. Then point n opens a doubling if n is a power
of two, and completes as many nested subtrees as n has trailing ones in binary. Each waits, as a
`Span`, in the slot of its height until its sibling is complete.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc import random
from jaxmc.backend.machine import on_cpu
from jaxmc.backend.pytree import PyTree, select, static
from jaxmc.core.accept import Decision, accept
from jaxmc.core.checks import check_count
from jaxmc.core.kernel import Events, Kernel
from jaxmc.core.loops import loop_for, loop_while
from jaxmc.core.position import On, Position
from jaxmc.core.types import Key, LogDensity
from jaxmc.kernels.gradient.base import (
    GradientKernel,
    GradientState,
    current_point,
    draw_momentum,
    gradient_settings,
    moved_to,
)
from jaxmc.kernels.gradient.dynamics import PhasePoint, Point, diverges, kinetic_energy
from jaxmc.random.bits import random_bits

# A trajectory with a shortened step size may never turn, so it stops at this depth.
_SHORTENED_DEPTH = 2

_OFTEN_TOO_DEEP = 0.05


class Span(NamedTuple):
    """Consecutive points: the momenta of the first and last, and the sum of all."""

    first: Array
    last: Array
    total: Array


def turns(first: Array, last: Array, total: Array) -> Array:
    return (jnp.sum(first * total) <= 0) | (jnp.sum(last * total) <= 0)


def joined(left: Span, right: Span) -> tuple[Span, Array]:
    """Two siblings as one span, and whether it turns: as a whole, or across their seam."""
    whole = Span(left.first, right.last, left.total + right.total)
    across = turns(left.first, right.first, left.total + right.first)
    return whole, turns(*whole) | across | turns(left.last, right.last, left.last + right.total)


def _end(z: PhasePoint) -> PhasePoint:
    """`z` without what a leapfrog step from it does not read, which would cost time to carry."""
    gradient = z.point.gradient if z.force is None else None
    return z._replace(point=Point(z.point.x, None, gradient))  # type: ignore[arg-type]


class Trajectory(NamedTuple):
    head: PhasePoint  # the end that is growing
    tail: PhasePoint
    forward: Array
    waiting: Span  # a slot for each height, and a last for the seam of the doubling in progress
    chosen: tuple[Point, Array]  # the draw from all earlier doublings, and its kinetic energy
    log_weight: Array  # of those points
    candidate: tuple[Point, Array]  # the draw from the doubling in progress
    new_log_weight: Array  # of its points
    last_log_weight: Array  # of the newest point
    acceptance: Array  # summed over the points
    leapfrogs: Array
    moved: Array
    stopped: Array

    @staticmethod
    def at(start: PhasePoint, max_depth: int) -> "Trajectory":
        no = jnp.asarray(False)
        zero = jnp.zeros((), jnp.result_type(start.point.logdensity, start.momentum))
        slots = jnp.broadcast_to(start.momentum, (max_depth + 2, len(start.momentum)))
        return Trajectory(
            head=_end(start),
            tail=_end(start),
            forward=no,
            waiting=Span(slots, slots, slots),
            chosen=(start.point, kinetic_energy(start.momentum)),
            log_weight=zero,
            candidate=(start.point, kinetic_energy(start.momentum)),
            new_log_weight=zero,
            last_log_weight=zero,
            acceptance=zero,
            leapfrogs=jnp.zeros((), np.int32),
            moved=no,
            stopped=no,
        )


def _merge_subtrees(
    key: Key,
    waiting: Span,
    momentum: Array,
    old_ends: tuple[Array, Array],
    depth: Array,
    count: Array,
) -> tuple[Span, Array, Array]:
    """Join a new point's `momentum` to the `count` subtrees that it completes.

    The subtree of height `depth` is the old trajectory, whose ends swap when the direction does.
    Returns the slots, whether the largest span turns, and whether one inside the doubling does.
    """

    def sibling(height: Array) -> Span:
        left, is_old = jax.tree.map(lambda slots: slots[height], waiting), height == depth
        first, last = (jnp.where(is_old, *pair) for pair in zip(old_ends, left[:2], strict=True))
        return Span(first, last, left.total)

    def merge(height: Array, carry: tuple[Span, Array, Array]) -> tuple[Span, Array, Array]:
        right, _, turned_inside = carry
        whole, turning = joined(sibling(height), right)
        return whole, turning, turned_inside | (turning & (height != depth))

    no, alone = jnp.asarray(False), Span(momentum, momentum, momentum)
    if on_cpu():
        span, turning, turned_inside = loop_for(count, merge, (alone, no, no), key)
    else:  # all heights at once, since a loop of unknown length would wait for the host
        heights = jnp.arange(len(waiting.total), dtype=np.int32)
        lefts = jax.vmap(sibling)(heights)
        first, total = (jnp.concatenate([momentum[None], x[:-1]]) for x in lefts[::2])
        rights = Span(first, jnp.broadcast_to(momentum, first.shape), jnp.cumsum(total, axis=0))
        turns_at = jax.vmap(joined)(lefts, rights)[1] & (heights < count)
        span = jax.tree.map(lambda x: x[count], rights)
        turning, turned_inside = (
            jnp.any(turns_at & x) for x in (heights == count - 1, heights != depth)
        )
    waiting = jax.tree.map(lambda slots, x: slots.at[count].set(x), waiting, span)
    return waiting._replace(last=waiting.last.at[-1].set(old_ends[1])), turning, turned_inside


class NutsState(GradientState):
    """`bounded` says that the last trajectory reached `max_depth` without turning."""

    bounded: Array


class Nuts(GradientKernel[NutsState]):
    max_depth: int = static()

    def step(self, key: Key, state: NutsState) -> NutsState:
        dynamics, here = self.dynamics(state.position), current_point(state, self.on)
        momentum, step_size, shortened = draw_momentum(key, here.x, self.scale)
        directions, kinetic = random_bits(random.split(key, 1)[0], ()), kinetic_energy(momentum)

        def grow(done: Array, path: Trajectory) -> Trajectory:
            number = done + 1
            depth, ones = 31 - lax.clz(number), lax.population_count(number & ~(number + 1))
            opens, closes = number == 1 << depth, ones > depth

            forward = (directions >> depth.astype(np.uint32)) & 1 == 1
            reverses = opens & (forward != path.forward)
            head, tail = select(reverses, (path.tail, path.head), (path.head, path.tail))
            new = dynamics.leapfrog(head, jnp.where(forward, step_size, -step_size))
            rise = new.point.logdensity - here.logdensity
            new_kinetic = kinetic_energy(new.momentum)
            last_log_weight = rise + (kinetic - new_kinetic)
            diverged = diverges(last_log_weight)
            log_weight = jnp.where(diverged, -jnp.inf, last_log_weight)

            seam = jnp.where(opens, head.momentum, path.waiting.last[-1])
            waiting, turning, turned_inside = _merge_subtrees(
                key, path.waiting, new.momentum, (tail.momentum, seam), depth, ones
            )

            # In proportion to the weights within a doubling, and biased towards it when it closes.
            doubling = jnp.logaddexp(jnp.where(opens, -jnp.inf, path.new_log_weight), log_weight)
            within, between = accept(
                random.fold_in(key, number),
                jnp.stack([doubling, path.log_weight]),
                jnp.stack([log_weight, doubling]),
            ).accepted
            candidate = select(within, (new.point, new_kinetic), path.candidate)
            valid = ~diverged & ~turned_inside
            jumps = closes & valid & between
            return Trajectory(
                head=_end(new),
                tail=tail,
                forward=forward,
                waiting=waiting,
                chosen=select(jumps, candidate, path.chosen),
                log_weight=jnp.where(
                    closes, jnp.logaddexp(path.log_weight, doubling), path.log_weight
                ),
                candidate=candidate,
                new_log_weight=doubling,
                last_log_weight=last_log_weight,
                acceptance=path.acceptance + jnp.exp(jnp.minimum(log_weight, 0)),
                leapfrogs=path.leapfrogs + 1,
                moved=path.moved | jumps,
                stopped=~valid | turning,
            )

        points = jnp.where(shortened, 2 ** min(_SHORTENED_DEPTH, self.max_depth), 2**self.max_depth)
        most = points - 1
        path = loop_while(
            lambda path: ~path.stopped & (path.leapfrogs < most),
            grow,
            Trajectory.at(dynamics.at(here, momentum), self.max_depth),
            2**self.max_depth,
            key,
        )
        decision = Decision(path.moved, jnp.log(path.acceptance / path.leapfrogs))
        (chosen, its_kinetic), weight = path.chosen, path.last_log_weight
        state = moved_to(state, self.on, here, chosen, decision, weight, shortened, its_kinetic)
        return state.replace(leapfrogs=path.leapfrogs, bounded=~path.stopped & ~shortened)

    def start(self, position: Position) -> NutsState:
        return NutsState(**vars(super().start(position)), bounded=jnp.zeros((), bool))

    def events(self, state: NutsState) -> Events:
        events = super().events(state)
        # The usual statistic: the mean acceptance probability along the trajectory.
        accepted = jnp.where(events["accepted"], state.acceptance, 0)
        return {**events, "accepted": accepted, "bounded": state.bounded}

    def concerns(self, totals: Events) -> list[str]:
        found = super().concerns(totals)
        if (share := totals["bounded"].sum() / max(totals["proposed"].sum(), 1)) > _OFTEN_TOO_DEEP:
            found.append(
                f"{share:.0%} of trajectories reached max_depth={self.max_depth} without turning. "
                'That is exact but slow: use a longer warmup or metric="low_rank", or check that '
                "the density is proper."
            )
        return found


def nuts(
    logdensity: LogDensity,
    step_size: PyTree = 0.1,
    *,
    max_depth: int = 10,
    covariance: ArrayLike | None = None,
    metric: str = "auto",
    target_acceptance: float = 0.8,
    rescue: bool = True,
    on: On = None,
) -> Kernel:
    """The No-U-Turn sampler (Hoffman and Gelman 2014), which is best for a few chains.

    It doubles a leapfrog trajectory, forwards or backwards at random, until it turns back, and
    draws a point of it with probability proportional to exp(−H) (Betancourt 2017). As in Stan, a
    turn is judged by the sum of the momenta, and is also looked for across the seam of every two
    subtrees. Unlike there, one step in fifteen has a shortened step size and at most three leapfrog
    steps. That is chosen without regard to the position, so it is exact.

    A batch waits for its longest trajectory, so with many chains prefer `hmc`.

    Args:
        max_depth: a trajectory has fewer than 2^`max_depth` steps. The others are those of `hmc`.

    Returns:
        A kernel like that of `hmc`. `state.bounded` says that a trajectory reached `max_depth`.

    >>> import jax, jaxmc
    >>> kernel = jaxmc.nuts(lambda x: -0.5 * x**2)
    >>> bool(kernel(jax.random.key(0), kernel.init(1.0)).bounded)
    False
    """
    return Nuts(
        **gradient_settings(
            logdensity, step_size, covariance, metric, target_acceptance, rescue, on
        ),
        max_depth=check_count("max_depth", max_depth, maximum=20),
    )
