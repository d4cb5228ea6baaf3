"""The Metropolis-adjusted microcanonical sampler (Robnik, Cohn-Gordon and Seljak 2025).

Warmup starts without the accept step, as in the late-adjusted parallel sampler (Robnik and Seljak,
*Faster parallel MCMC: Metropolis adjustment is best served warm*), so that no chain sticks on its
way in. The first trajectories are one leapfrog step that keeps most of its velocity, and the step
size and the metric are corrected after every gradient. Later ones grow to their tuned length.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmc.backend.pytree import select, static
from jaxmc.core.accept import accept
from jaxmc.core.kernel import Kernel, Tree
from jaxmc.core.position import On, dimension, take
from jaxmc.core.tunables import Mean, Switch
from jaxmc.core.types import Key, LogDensity, PerCoordinate, Position
from jaxmc.kernels.gradient.base import (
    GradientState,
    current_point,
    draw_momentum,
    gradient_settings,
    moved_to,
)
from jaxmc.kernels.gradient.dynamics import diverges
from jaxmc.kernels.gradient.hmc import Hamiltonian, HamiltonianState
from jaxmc.kernels.gradient.isokinetic import Isokinetic
from jaxmc.kernels.gradient.length import length_settings

_UNADJUSTED_SHARE = 0.6  # of a warmup

# After n times this many steps, an unadjusted trajectory may take n² leapfrog steps.
_GROWTH_STEPS = 15

# The length of a warmup's first move. All of it can fall on one coordinate, and a log scale that is
# thrown far down finds a plateau there.
_FIRST_MOVE = 0.5

# In many dimensions the energy error limits the step long before stability does. Pairs of steps
# that turn unevenly then err several times less (Blanes, Casas and Sanz-Serna 2014).
MANY_DIMENSIONS, _EARLY_IN_A_PAIR = 100, 2 * 0.21178

# The time in which an unadjusted chain forgets its velocity: about one period of a round target.
_VELOCITY_LIFETIME = 8.0

# An unadjusted step's energy error is measured against a constant plus a share of its change in log
# density. So steps are long while the chains are far away, and shorten as they arrive.
_TOLERATED_ERROR, _TOLERATED_SHARE = 0.1, 0.2

# A bounce off a steep slope turns the whole speed into one coordinate, and flings it far out. The
# metric would widen to match. Its energy error shows it, unless the chain rose by so many of the
# log density's deviations that it must have begun on that slope.
_ERROR_OF_A_BOUNCE, _RISE_FROM_A_SLOPE = 10.0, 4.0


class MicrocanonicalState(HamiltonianState):
    """Unadjusted steps read the last velocity, and the `rise` in log density that was proposed."""

    velocity: tuple[Array, Array]
    rise: Array


class Microcanonical(Hamiltonian):
    """`unadjusted` is 1 only inside a warmup."""

    unadjusted: ArrayLike = 0.0
    pairs_above: int = static(default=MANY_DIMENSIONS)

    def step(self, key: Key, state: MicrocanonicalState) -> MicrocanonicalState:  # type: ignore[override]
        dynamics, here = self.isokinetic(state.position), current_point(state, self.on)
        noise, step_size, shortened = draw_momentum(key, here.x, self.scale, spare=1)
        noise, spare = noise[:-1], noise[-1]
        unadjusted = jnp.asarray(self.unadjusted) > 0

        leapfrogs = jnp.where(unadjusted, self._unadjusted_length(state), self.leapfrogs)
        duration = step_size * jnp.maximum(leapfrogs, 1).astype(noise.dtype)
        kept = jnp.where(unadjusted, jnp.exp(-duration / _VELOCITY_LIFETIME), 0)
        # Not √(1 − kept²), which a short step rounds to 0: a chain at rest would have no direction.
        fresh = jnp.sqrt(jnp.where(unadjusted, -jnp.expm1(-2 * duration / _VELOCITY_LIFETIME), 1))
        pairs = zip(state.velocity, (noise, spare), strict=True)
        momentum, spare = (kept * old + fresh * new for old, new in pairs)
        paired = len(noise) > self.pairs_above and ~(unadjusted & (leapfrogs < 2))
        start = dynamics.at(here, momentum, spare, jnp.where(paired, _EARLY_IN_A_PAIR, 0.5))
        kernel = self.replace(leapfrogs=leapfrogs)
        multiple = jnp.int32(1) + paired
        end, state = kernel.integrate(key, state, dynamics, start, step_size, multiple)

        decision = accept(key, here.logdensity, end.point.logdensity, -end.kinetic)
        rise = end.point.logdensity - here.logdensity
        # From a mode to the typical set, the log density falls by about half the dimension.
        usable = jnp.isfinite(decision.log_ratio) & ~diverges(rise + len(noise))
        has_bounced = -decision.log_ratio > _ERROR_OF_A_BOUNCE + jnp.abs(rise)
        usable &= ~has_bounced | (rise > _RISE_FROM_A_SLOPE * len(noise) ** 0.5)
        decision = decision._replace(accepted=jnp.where(unadjusted, usable, decision.accepted))
        new, velocity = select(
            decision.accepted,
            (end.point, (end.momentum, end.spare)),
            (here, (-start.momentum, -start.spare)),
        )
        weight, kinetic = decision.log_ratio, (len(noise) + 1) / 2  # the speed is constant
        state = moved_to(state, self.on, here, new, decision, weight, shortened, kinetic)
        return state.replace(velocity=velocity, rise=rise)

    def _unadjusted_length(self, state: MicrocanonicalState) -> Array:
        return jnp.minimum(self.leapfrogs, (state.clock.time / _GROWTH_STEPS) ** 2)

    def isokinetic(self, position: Position) -> Isokinetic:
        return Isokinetic(*self.dynamics(position))

    def start(self, position: Position) -> MicrocanonicalState:
        state = super().start(position)
        at_rest = jnp.zeros_like(state.origin), jnp.zeros((), state.origin.dtype)
        rise = jnp.zeros_like(state.logdensity)
        return MicrocanonicalState(**vars(state), velocity=at_rest, rise=rise)

    def refresh(self, state: MicrocanonicalState, position: Position) -> GradientState:  # type: ignore[override]
        return super().refresh(state, position).replace(velocity=state.velocity)

    def tunables(self, position: Position) -> Tree:
        tunables = super().tunables(position)
        if self.axis is None:  # it has not been tuned yet
            scale, size = tunables["scale"], dimension(take(position, self.on))
            tunables["scale"] = scale.replace(
                value=jnp.minimum(scale.value, _FIRST_MOVE / size**0.5)
            )
        switch = Switch(value=jnp.asarray(self.unadjusted), until=_UNADJUSTED_SHARE)
        return tunables | {"unadjusted": switch}

    def signals(self, state: MicrocanonicalState) -> Tree:  # type: ignore[override]
        signals, unadjusted = super().signals(state), jnp.asarray(self.unadjusted) > 0
        tolerated = _TOLERATED_ERROR + _TOLERATED_SHARE * jnp.abs(state.rise)
        accuracy = jnp.exp(-jnp.abs(state.decision.log_ratio) / tolerated)
        accuracy = jnp.where(state.accepted & ~state.shortened, accuracy, 0)
        total, count = signals["scale"]
        signals["scale"] = Mean(jnp.where(unadjusted, accuracy, total), count)
        if self.tune_length:
            full = ~unadjusted | (self._unadjusted_length(state) >= self.leapfrogs)
            signals["leapfrogs"] = Mean(*(x & full for x in signals["leapfrogs"]))
        return signals | {"unadjusted": Mean(unadjusted)}


def microcanonical(
    logdensity: LogDensity,
    step_size: PerCoordinate = 0.5,
    *,
    leapfrogs: float | None = None,
    max_leapfrogs: int = 512,
    covariance: ArrayLike | None = None,
    metric: str = "auto",
    target_acceptance: float = 0.8,
    rescue: bool = True,
    on: On = None,
) -> Kernel:
    """The Metropolis-adjusted microcanonical sampler (Robnik, Cohn-Gordon and Seljak 2025).

    A step draws a direction, moves at a constant speed while the gradient turns the velocity, and
    accepts the end with probability min(1, exp(−ΔE)), for the energy error ΔE. A steep density
    cannot fling a chain away, so it suits cold starts. Above 100 dimensions it takes its steps in
    pairs, by the two-stage integrator of Blanes, Casas and Sanz-Serna (2014).

    The first 60% of a warmup's steps skip the accept step (Robnik and Seljak, *Faster parallel
    MCMC*), and begin short. The kernel that warmup hands back, like this one, is exact.

    Args:
        step_size: in whitened coordinates a leapfrog step has the length `step_size`·√(d + 1), so
            it means about what it does for `hmc`. The others are those of `hmc`.

    Returns:
        A kernel like that of `hmc`.

    >>> import jax, jaxmc
    >>> kernel = jaxmc.microcanonical(lambda x: -0.5 * x**2)
    >>> bool(kernel(jax.random.key(0), kernel.init(1.0)).diverged)
    False
    """
    return Microcanonical(
        **length_settings(leapfrogs, max_leapfrogs),
        **gradient_settings(
            logdensity, step_size, covariance, metric, target_acceptance, rescue, on
        ),
    )
