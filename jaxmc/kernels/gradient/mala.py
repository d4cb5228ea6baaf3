"""The Metropolis-adjusted Langevin algorithm (Roberts and Tweedie 1996)."""

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxmc.backend.pytree import PyTree, select
from jaxmc.core.kernel import Kernel
from jaxmc.core.position import On
from jaxmc.core.types import Key, LogDensity
from jaxmc.kernels.gradient.base import (
    GradientKernel,
    GradientState,
    current_point,
    draw_momentum,
    gradient_settings,
    moved_to,
)
from jaxmc.kernels.gradient.dynamics import accept_end, kinetic_after


class Langevin(GradientKernel[GradientState]):
    def step(self, key: Key, state: GradientState) -> GradientState:
        dynamics, here = self.dynamics(state.position), current_point(state, self.on)
        momentum, step_size, shortened = draw_momentum(key, here.x, self.scale)
        start = dynamics.at(here, momentum)
        end = dynamics.leapfrog(start, step_size)
        decision = accept_end(key, start, end)
        new = select(decision.accepted, end.point, here)
        weight, kinetic = decision.log_ratio, kinetic_after(decision, start, end)
        state = moved_to(state, self.on, here, new, decision, weight, shortened, kinetic)
        return state.replace(leapfrogs=jnp.ones_like(state.leapfrogs))


def mala(
    logdensity: LogDensity,
    step_size: PyTree = 0.1,
    *,
    covariance: ArrayLike | None = None,
    metric: str = "auto",
    target_acceptance: float = 0.574,
    rescue: bool = True,
    on: On = None,
) -> Kernel:
    """The Metropolis-adjusted Langevin algorithm (Roberts and Tweedie 1996).

    It proposes y = x + ε²/2·Σ∇log π(x) + ε·Σ^½·z, for the step size ε, the covariance Σ and a
    standard normal z. That is Hamiltonian Monte Carlo with one leapfrog step.

    The arguments and the state are those of `hmc`.

    >>> import jax, jaxmc
    >>> kernel = jaxmc.mala(lambda x: -0.5 * x**2)
    >>> int(kernel(jax.random.key(0), kernel.init(1.0)).leapfrogs)
    1
    """
    return Langevin(
        **gradient_settings(
            logdensity, step_size, covariance, metric, target_acceptance, rescue, on
        )
    )
