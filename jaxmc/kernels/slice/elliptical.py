"""Elliptical slice sampling, for a Gaussian prior (Murray, Adams and MacKay 2010)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.core.accept import DensityKernel
from jaxmc.core.checks import check_values
from jaxmc.core.function import as_function
from jaxmc.core.kernel import Events, Kernel
from jaxmc.core.position import (
    On,
    Position,
    as_continuous,
    check_on,
    from_vector,
    map_setting,
    per_coordinate,
    put,
    take,
    to_vector,
)
from jaxmc.core.types import Key, LogDensity, Numbers, PerCoordinate
from jaxmc.kernels.metric import Preconditioned, step_settings
from jaxmc.kernels.slice.line import Effort, SliceState, slice_along, slice_concerns, slice_events


class EllipticalSlice(Preconditioned, DensityKernel):
    """`logdensity` is the log likelihood; `scale` and `factor` describe the prior."""

    mean: Numbers

    def prepare(self, position: Position) -> Position:
        return as_continuous(position, self.on)

    def start(self, position: Position) -> SliceState:
        return SliceState(
            position=position, logdensity=self.evaluate(position), effort=Effort.none()
        )

    def step(self, key: Key, state: SliceState) -> SliceState:
        part = take(state.position, self.on)
        x, mean = to_vector(part), per_coordinate("mean", self.mean, part)
        factor = jnp.asarray(self.scale, x.dtype) * self.factor_for(part)
        other = self.apply_factor(factor, random.normal(key, x.shape, x.dtype))

        def rotated(angle: Array) -> Position:
            # cos − 1 written with a sine, so that the angle 0 gives x back exactly.
            return from_vector(
                x - 2 * jnp.sin(angle / 2) ** 2 * (x - mean) + jnp.sin(angle) * other, part
            )

        # The whole ellipse, cut at a random angle, is an interval that needs no stepping out.
        angle, logdensity, effort = slice_along(
            random.fold_in(key, 0),
            lambda angle: self.evaluate_at(state.position, rotated(angle)),
            state.logdensity,
            jnp.asarray(2 * np.pi, x.dtype),
            max_steps=1,
        )
        position = put(state.position, self.on, rotated(angle))
        return SliceState(position=position, logdensity=logdensity, effort=effort)

    def events(self, state: SliceState) -> Events:
        return slice_events(state)

    def concerns(self, totals: Events) -> list[str]:
        return slice_concerns(totals)


def elliptical_slice(
    loglikelihood: LogDensity,
    mean: PerCoordinate = 0.0,
    scale: PerCoordinate = 1.0,
    *,
    covariance: Numbers = None,
    on: On = None,
) -> Kernel:
    """Sample likelihood × N(mean, scale²·covariance) along ellipses that keep the prior.

    It has nothing to tune. The ellipse is cut at a random angle of its own, an option in Murray's
    code, whereas the paper cuts it at the first proposal. Both are exact; here the first rejection
    shrinks it too.

    Args:
        loglikelihood: the log density *without* the Gaussian prior of the entries that move.
        mean: the prior's mean: one number, or shaped like those entries.
        scale: the prior's standard deviation, likewise.
        covariance: the prior's covariance, over the moving numbers in `jax.tree.leaves` order.
        on: the entries of a dict position to move; by default all.

    Returns:
        A kernel whose state has `logdensity`, `bounded`, and the counts of its search in `effort`.

    Reference:
        Murray, Adams and MacKay (2010).

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> kernel = jaxmc.elliptical_slice(lambda f: -0.5 * jnp.sum((f - 1) ** 2), scale=2.0)
    >>> kernel(jax.random.key(0), kernel.init(jnp.zeros(3))).position.shape
    (3,)
    """
    return EllipticalSlice(
        logdensity=as_function("loglikelihood", loglikelihood),
        mean=map_setting(
            lambda name, x: check_values(name, x, "finite", np.isfinite), "mean", mean
        ),
        on=check_on(on),
        **step_settings("scale", scale, covariance, "fixed"),
    )
