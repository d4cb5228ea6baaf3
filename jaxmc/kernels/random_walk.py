"""Random-walk Metropolis (Metropolis, Rosenbluth, Rosenbluth, Teller and Teller 1953)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, erfinv

from jaxmc import random
from jaxmc.backend.pytree import static
from jaxmc.core.accept import MetropolisKernel, MetropolisState
from jaxmc.core.checks import check_choice, check_fraction
from jaxmc.core.function import as_function
from jaxmc.core.kernel import Kernel, Tree
from jaxmc.core.position import (
    On,
    Position,
    as_continuous,
    check_on,
    dimension,
    from_vector,
    shifted,
    take,
    to_vector,
    vector_type,
)
from jaxmc.core.traits import Traits
from jaxmc.core.tunables import Mean, Move, Scale
from jaxmc.core.types import Key, LogDensity, Numbers, PerCoordinate
from jaxmc.kernels.interval import Interval, as_interval
from jaxmc.kernels.metric import Preconditioned, step_settings

# Beyond this, a dense factor costs more than the rest of the step and takes too long to learn.
_LARGEST_DENSE = 32


class RandomWalkState(MetropolisState):
    """`jump` is the last proposed displacement, as one vector."""

    jump: Array


class RandomWalk(Preconditioned, MetropolisKernel):
    target_acceptance: Numbers = None
    proposal: str = static(default="gaussian")

    def prepare(self, position: Position) -> Position:
        position = as_continuous(position, self.on)
        self.factor_for(take(position, self.on))
        return position

    def traits(self) -> Traits:
        return Traits(shift_invariant=not hasattr(self, "bounds"))

    def start(self, position: Position) -> RandomWalkState:
        part = take(position, self.on)
        jump = jnp.zeros(dimension(part), vector_type(part))
        return RandomWalkState(**vars(super().start(position)), jump=jump)

    def step_factor(self, part: Position) -> Array:
        return jnp.asarray(self.scale, vector_type(part)) * self.factor_for(part)

    def step(self, key: Key, state: RandomWalkState) -> RandomWalkState:
        part = take(state.position, self.on)
        shape, dtype = state.jump.shape, state.jump.dtype
        if self.proposal == "gaussian":
            white = random.normal(key, shape, dtype)
        else:
            white = 2 * random.uniform(key, shape, dtype) - 1
        jump = self.apply_factor(self.step_factor(part), white)
        return self.decide(key, state.replace(jump=jump), shifted(part, jump))

    def tunables(self, position: Position) -> Tree:
        part = take(position, self.on)
        size, dtype = dimension(part), vector_type(part)
        # The optimal rates for a normal target: 0.44 in one dimension, tending to 0.234.
        target = 0.234 + 0.206 / size if self.target_acceptance is None else self.target_acceptance
        scale = Scale(value=jnp.asarray(self.scale, dtype), target=jnp.asarray(target, dtype))
        return {"scale": scale, **(self.metric_tunables(part, _LARGEST_DENSE) if size > 1 else {})}

    def signals(self, state: RandomWalkState) -> Tree:
        signals: Tree = {"scale": Mean(state.acceptance)}
        if self.metric != "fixed" and len(state.jump) > 1:
            signals["factor"] = Move(jnp.where(state.accepted, state.jump, 0))
        return signals


class TruncatedWalk(RandomWalk):
    """Each coordinate's normal step is drawn conditional on landing inside its interval."""

    bounds: Interval

    def validate(self, positions: Position) -> None:
        self.bounds.validate(take(positions, self.on), self.on)

    def step(self, key: Key, state: RandomWalkState) -> RandomWalkState:
        part = take(state.position, self.on)
        x = to_vector(part)
        width = np.float32(2**0.5) * self.step_factor(part)
        low, high = self.bounds.ends(part)

        def reach(centre: Array) -> tuple[Array, Array]:
            # The centre lies between the ends, so these differ in sign and nothing cancels.
            return erf((low - centre) / width), erf((high - centre) / width)

        below, above = reach(x)
        u = random.uniform(key, x.shape, x.dtype)
        y = x + width * erfinv(below * (1 - u) + above * u)
        inside = (low < y) & (y < high)  # rounding can reach an end
        y = jnp.where(inside, y, x)
        back_below, back_above = reach(y)
        hastings = jnp.sum(jnp.log((above - below) / (back_above - back_below)))
        # Another kernel may have left the chain outside, to where no step leads back.
        hastings = jnp.where(jnp.all((low <= x) & (x <= high)), hastings, -jnp.inf)
        return self.decide(key, state.replace(jump=y - x), from_vector(y, part), hastings)

    def tunables(self, position: Position) -> Tree:
        # Wider than its interval a step is an independent uniform, which may never be rejected
        # often enough to stop the scale from growing.
        tunables = super().tunables(position)
        part = take(position, self.on)
        low, high = self.bounds.ends(part)
        ceiling = 10 * jnp.max((high - low) / self.factor_for(part))
        return {
            **tunables,
            "scale": tunables["scale"].replace(ceiling=jax.lax.stop_gradient(ceiling)),
        }


def random_walk(
    logdensity: LogDensity,
    scale: PerCoordinate = 1.0,
    *,
    covariance: Numbers = None,
    proposal: str = "gaussian",
    bounds: tuple[Any, Any] | None = None,
    metric: str = "auto",
    target_acceptance: float | None = None,
    on: On = None,
) -> Kernel:
    """Propose y = x + scale·L·z, and accept with probability min(1, π(y)/π(x)).

    Args:
        logdensity: `position -> scalar`, up to a constant, `-inf` outside the support.
        scale: the step's size: one number, or shaped like the entries that move.
        covariance: LLᵀ, over the moving numbers in `jax.tree.leaves` order (dict keys sorted).
        proposal: z is standard normal (`"gaussian"`) or uniform on (−1, 1) (`"uniform"`).
        bounds: `(low, high)`, each None, one number or shaped like the entries. The normal step
            is truncated to the interval, with its Hastings term.
        metric: what warmup learns of L: `"diagonal"`, `"dense"`, nothing (`"fixed"`), or
            `"auto"`, which is dense up to 32 dimensions.
        target_acceptance: what warmup aims for; by default 0.234 + 0.206/dimension.
        on: the entries of a dict position to move; by default all.

    Returns:
        A kernel whose state has `logdensity`, `accepted`, `acceptance` and `invalid`.

    Reference:
        Metropolis, Rosenbluth, Rosenbluth, Teller and Teller (1953); for the acceptance rate,
        Roberts, Gelman and Gilks (1997).

    >>> import jax, jaxmc
    >>> kernel = jaxmc.random_walk(lambda x: -0.5 * x**2, scale=2.4)
    >>> state = kernel(jax.random.key(0), kernel.init(0.0))
    >>> bool(state.accepted) == bool(state.position != 0)
    True
    """
    fields = {
        **step_settings("scale", scale, covariance, metric),
        "logdensity": as_function("logdensity", logdensity),
        "proposal": check_choice("proposal", proposal, ("gaussian", "uniform")),
        "on": check_on(on),
    }
    if target_acceptance is not None:
        fields["target_acceptance"] = check_fraction("target_acceptance", target_acceptance)
    if bounds is None:
        return RandomWalk(**fields)
    if covariance is not None or metric == "dense" or proposal != "gaussian":
        raise ValueError(
            "bounds= truncates a Gaussian step one coordinate at a time, so it cannot be combined "
            'with covariance=, metric="dense" or proposal="uniform".'
        )
    fields["metric"] = "fixed" if metric == "fixed" else "diagonal"
    return TruncatedWalk(**fields, bounds=as_interval(bounds))
