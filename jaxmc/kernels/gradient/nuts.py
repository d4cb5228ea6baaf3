"""The No-U-Turn sampler (Hoffman and Gelman 2014), with multinomial draws (Betancourt 2017).

The recursion is unrolled into one loop over leapfrog steps. Number the trajectory's points in the
order in which they are made, from 0 for the start. Then point n opens a doubling if n is a power
of two, and completes as many nested subtrees as n has trailing ones in binary. Each waits, as a
`Span`, in the slot of its height until its sibling is complete.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc import random
from jaxmc.backend.pytree import select, static
from jaxmc.core.accept import Decision, accept
from jaxmc.core.checks import check_count
from jaxmc.core.kernel import Events, Kernel
from jaxmc.core.loops import loop_for, loop_while
from jaxmc.core.position import On, Position
from jaxmc.kernels.gradient.dynamics import (
    GradientKernel,
    GradientState,
    Point,
    diverges,
    gradient_settings,
    kinetic,
)
from jaxmc.random.bits import random_bits

# A cautious step is too short ever to turn, so it stops at this depth.
_CAUTIOUS_DEPTH = 2

_OFTEN_TOO_DEEP = 0.05


class Span(NamedTuple):
    """Consecutive points: the momenta of the first and last, and the sum of all."""

    first: Array
    last: Array
    total: Array


def turns(first: Array, last: Array, total: Array) -> Array:
    return (jnp.sum(first * total) <= 0) | (jnp.sum(last * total) <= 0)


class _Trajectory(NamedTuple):
    head: tuple[Point, Array]  # the end that is growing
    tail: tuple[Point, Array]
    forward: Array
    waiting: Span
    chosen: Point
    weight: Array  # the log weight of all but the doubling in progress
    candidate: Point
    new_weight: Array
    acceptance: Array
    leapfrogs: Array
    moved: Array
    last_gain: Array
    stopped: Array


class NutsState(GradientState):
    """`bounded` says that the last trajectory reached `max_depth` without turning."""

    bounded: Array


class Nuts(GradientKernel):
    max_depth: int = static()

    def start(self, position: Position) -> NutsState:
        return NutsState(**vars(super().start(position)), bounded=jnp.zeros((), bool))

    def joined(self, left: Span, right: Span) -> tuple[Span, Array]:
        """Two siblings as one span, and whether it turns: as a whole, or across their seam."""
        whole = Span(left.first, right.last, left.total + right.total)
        across = turns(left.first, right.first, left.total + right.first)
        return whole, turns(*whole) | across | turns(left.last, right.last, left.last + right.total)

    def step(self, key: Array, state: NutsState) -> NutsState:
        here, momentum, size, cautious = self.launch(key, state)
        directions, energy = random_bits(random.split(key, 1)[0], ()), kinetic(momentum)
        most = jnp.where(cautious, 2 ** min(_CAUTIOUS_DEPTH, self.max_depth), 2**self.max_depth) - 1

        def grow(done: Array, path: _Trajectory) -> _Trajectory:
            number = done + 1
            depth, ones = 31 - lax.clz(number), lax.population_count(number & ~(number + 1))
            opens, closes = number == 1 << depth, ones > depth

            forward = (directions >> depth.astype(np.uint32)) & 1 == 1
            reverses = opens & (forward != path.forward)
            head, tail = select(reverses, (path.tail, path.head), (path.head, path.tail))
            point, momentum = self.leapfrog(
                state.position, head[0], head[1], jnp.where(forward, size, -size)
            )
            gain = point.logdensity - here.logdensity + (energy - kinetic(momentum))
            last_gain, diverged = gain, diverges(gain)
            gain = jnp.where(diverged, -jnp.inf, gain)

            def merge(height: Array, carry: Any) -> Any:
                span, _, turned = carry
                left = jax.tree.map(lambda slots: slots[height], path.waiting)
                # The old trajectory's ends swap places when the direction does.
                is_old = height == depth
                left = left._replace(
                    first=jnp.where(is_old, tail[1], left.first),
                    last=jnp.where(is_old, seam, left.last),
                )
                span, turning = self.joined(left, span)
                return span, turning, turned | (turning & ~is_old)

            seam = jnp.where(opens, head[1], path.waiting.last[-1])
            no = jnp.asarray(False)
            span, turning, turned_inside = loop_for(
                ones, merge, (Span(momentum, momentum, momentum), no, no), key
            )
            waiting = jax.tree.map(lambda slots, x: slots.at[ones].set(x), path.waiting, span)

            # Uniform within a doubling, then biased towards it: both are accept steps.
            new_weight = jnp.logaddexp(jnp.where(opens, -jnp.inf, path.new_weight), gain)
            within, between = accept(
                random.fold_in(key, number),
                jnp.stack([new_weight, path.weight]),
                jnp.stack([gain, new_weight]),
            ).accepted
            candidate = select(within, point, path.candidate)
            sound = ~diverged & ~turned_inside
            jumps = closes & sound & between
            return _Trajectory(
                head=(point, momentum),
                tail=tail,
                forward=forward,
                waiting=waiting._replace(last=waiting.last.at[-1].set(seam)),
                chosen=select(jumps, candidate, path.chosen),
                weight=jnp.where(closes, jnp.logaddexp(path.weight, new_weight), path.weight),
                candidate=candidate,
                new_weight=new_weight,
                acceptance=path.acceptance + jnp.exp(jnp.minimum(gain, 0)),
                leapfrogs=path.leapfrogs + 1,
                moved=path.moved | jumps,
                last_gain=last_gain,
                stopped=~sound | turning,
            )

        no, zero = jnp.asarray(False), jnp.zeros((), jnp.result_type(here.logdensity, energy))
        # One slot for each height, and a last that holds the seam of the doubling in progress.
        slots = jnp.broadcast_to(momentum, (self.max_depth + 2, len(momentum)))
        end = (here, momentum)
        first = _Trajectory(
            head=end,
            tail=end,
            forward=no,
            waiting=Span(slots, slots, slots),
            chosen=here,
            weight=zero,
            candidate=here,
            new_weight=zero,
            acceptance=zero,
            leapfrogs=jnp.zeros((), np.int32),
            moved=no,
            last_gain=zero,
            stopped=no,
        )
        path = loop_while(
            lambda path: ~path.stopped & (path.leapfrogs < most),
            grow,
            first,
            2**self.max_depth,
            key,
        )
        decision = Decision(path.moved, jnp.log(path.acceptance / path.leapfrogs))
        state = self.land(state, here, path.chosen, decision, path.last_gain, cautious)
        return state.replace(leapfrogs=path.leapfrogs, bounded=~path.stopped & ~cautious)

    def events(self, state: Any) -> Events:
        events = super().events(state)
        # The usual statistic: the mean acceptance probability along the trajectory.
        accepted = jnp.where(events["accepted"], state.acceptance, 0)
        return {**events, "accepted": accepted, "bounded": state.bounded}

    def concerns(self, totals: Events) -> list[str]:
        found = super().concerns(totals)
        if (share := totals["bounded"].sum() / max(totals["proposed"].sum(), 1)) > _OFTEN_TOO_DEEP:
            found.append(
                f"{share:.0%} of trajectories reached max_depth={self.max_depth} without turning. "
                'That is exact but slow: use a longer warmup or metric="dense", or check that the '
                "density is proper."
            )
        return found


def nuts(
    logdensity: Callable[[Position], Any],
    step_size: Any = 0.1,
    *,
    max_depth: int = 10,
    covariance: Any = None,
    metric: str = "auto",
    target_acceptance: float = 0.8,
    rescue: bool = True,
    on: On = None,
) -> Kernel:
    """Double a trajectory until it turns back, and draw a point of it. Best for a few chains.

    A batch waits for its longest trajectory, so with many chains prefer `hmc`, whose arguments
    these are. A trajectory has fewer than 2^`max_depth` steps.

    As in Stan, a turn is judged by the sum of the momenta, and is also looked for across the seam
    of every two subtrees. Unlike there, one step in fifteen is cautious: it has a smaller step size
    and at most three leapfrog steps. That is chosen without regard to the position, so it is exact.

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
