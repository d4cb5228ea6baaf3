"""An independence proposal fitted at the mode: the Laplace approximation, or a t like it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import PyTree, select, static
from jaxmc.core.accept import MetropolisKernel, MetropolisState
from jaxmc.core.checks import check_count, check_optimizer, check_positive, check_scalar
from jaxmc.core.factors import times
from jaxmc.core.function import as_function
from jaxmc.core.kernel import Kernel
from jaxmc.core.loops import loop_for, loop_while
from jaxmc.core.position import (
    On,
    Position,
    as_continuous,
    as_position,
    check_on,
    conform,
    from_vector,
    take,
    to_vector,
)
from jaxmc.core.types import Key, LogDensity, Numbers
from jaxmc.random.varying import vary_like

_MOST_NEWTON_STEPS = 50
_LEARNING_RATE = 0.1


class Fit(NamedTuple):
    """A point with its log density and gradient, and the axes and precisions of the curvature."""

    mode: Array
    height: Array
    slope: Array
    axes: Array
    precisions: Array


def _fit_at(density: Callable[[Array], Array], x: Array) -> Fit:
    height, slope = jax.value_and_grad(density)(x)
    curvature = -jnp.nan_to_num(jax.hessian(density)(x), posinf=0, neginf=0)
    precisions, axes = (
        (curvature[0], jnp.ones_like(curvature)) if len(x) == 1 else jnp.linalg.eigh(curvature)
    )
    # Any positive values give a valid proposal, and these also make Newton's step go uphill.
    size = jnp.abs(precisions)
    size = jnp.where(size > 0, jnp.maximum(size, jnp.finfo(x.dtype).eps * size.max()), 1)
    return Fit(x, height, slope, axes, size)


def fit_mode(
    density: Callable[[Array], Array],
    guess: Array,
    optimizer: optax.GradientTransformation,
    steps: int,
    varies: Position,
) -> Fit:
    """Climb with the optimizer, then polish its best point by damped Newton steps."""

    def loss(x: Array) -> Array:
        return -density(x)

    def climb(_: Array, carry: PyTree) -> PyTree:
        x, memory, best = carry
        value, grad = jax.value_and_grad(loss)(x)
        best = select(value < best[1], (x, value), best)
        updates, memory = optax.with_extra_args_support(optimizer).update(
            grad, memory, x, value=value, grad=grad, value_fn=loss
        )
        return x + updates.astype(x.dtype), memory, best

    def newton_step(fit: Fit) -> Array:
        return times(fit.axes, times(fit.axes.T, fit.slope) / fit.precisions)

    def polish(_: Array, carry: PyTree) -> PyTree:
        fit, rate = carry
        trial = _fit_at(density, fit.mode + rate * newton_step(fit))
        better = (
            (trial.height > fit.height) & (trial.height < jnp.inf) & jnp.isfinite(trial.slope).all()
        )
        return select(better, trial, fit), jnp.where(better, jnp.minimum(2 * rate, 1), rate / 4)

    def is_rough(carry: PyTree) -> Array:
        return carry[1] * jnp.sum(carry[0].slope * newton_step(carry[0])) > 1e-3

    guess = vary_like(guess, varies)
    best = loop_for(steps, climb, (guess, optimizer.init(guess), (guess, loss(guess))), varies)[2]
    first = _fit_at(density, best[0]), jnp.ones((), guess.dtype)
    return loop_while(is_rough, polish, first, _MOST_NEWTON_STEPS, varies)[0]


class LaplaceState(MetropolisState):
    """`fit` is the proposal, for the present values of the other entries."""

    fit: Fit


class LaplaceIndependence(MetropolisKernel):
    guess: Position
    df: Numbers
    optimizer: Any = static()
    steps: int = static()

    def prepare(self, position: Position) -> Position:
        return as_continuous(position, self.on)

    def start(self, position: Position) -> LaplaceState:
        part = take(position, self.on)
        guess = to_vector(conform("guess", self.guess, part, self.on))

        def density(x: Array) -> Array:
            return self.evaluate_at(position, from_vector(x, part))

        fit = fit_mode(density, guess, self.optimizer, self.steps, position)
        return LaplaceState(**vars(super().start(position)), fit=fit)

    def step(self, key: Key, state: LaplaceState) -> LaplaceState:
        part, fit = take(state.position, self.on), state.fit
        x, root = to_vector(part), jnp.sqrt(fit.precisions)
        white = random.normal(key, x.shape, x.dtype)
        if self.df is not None:
            df = jnp.asarray(self.df, x.dtype)
            white *= jnp.sqrt(df / random.chisquare(random.fold_in(key, 0), df, (), x.dtype))

        def logproposal(value: Array) -> Array:
            distance = jnp.sum((times(fit.axes.T, value - fit.mode) * root) ** 2)
            if self.df is None:
                return -distance / 2
            return -(df + len(x)) / 2 * jnp.log1p(distance / df)

        y = fit.mode + times(fit.axes, white / root)
        return self.decide(key, state, from_vector(y, part), logproposal(x) - logproposal(y))


def _adam_init(x: Array) -> optax.OptState:
    return optax.adam(_LEARNING_RATE).init(x)


def _adam_update(gradient: PyTree, state: optax.OptState, x: PyTree = None) -> PyTree:
    return optax.adam(_LEARNING_RATE).update(gradient, state, x)


# optax builds its optimizers from closures, which do not pickle.
_ADAM = optax.GradientTransformation(_adam_init, _adam_update)


def laplace_independence(
    logdensity: LogDensity,
    guess: Position,
    *,
    df: float | None = 5.0,
    optimizer: Any = None,
    steps: int = 10,
    on: On = None,
) -> Kernel:
    """Propose from a multivariate t with the mode and curvature of the (conditional) density.

    The fit is made when a chain starts, and again whenever another kernel has moved it. It always
    begins at `guess`, never at the chain's own value, so a poor fit costs speed, not correctness.

    Args:
        logdensity: twice differentiable in the moving entries.
        guess: a value for those entries, inside the support.
        df: the t's degrees of freedom; None for a normal, which is safe only if the target's tails
            are lighter.
        optimizer: the optax optimizer that climbs for `steps` steps, before Newton's method
            finishes; by default Adam.
        on: the entries of a dict position to move; by default all.

    Returns:
        A kernel whose state has `logdensity`, `accepted`, `acceptance` and `invalid`, and the
        proposal in `fit`.

    Reference:
        Tierney (1994); Chib and Greenberg (1995).

    >>> import jax, jaxmc
    >>> kernel = jaxmc.laplace_independence(lambda x: -0.5 * (x - 40) ** 2, guess=0.0)
    >>> round(float(kernel.init(0.0).fit.mode[0]), 2)
    40.0
    """
    return LaplaceIndependence(
        logdensity=as_function("logdensity", logdensity),
        guess=as_continuous(as_position(guess), None),
        df=None if df is None else check_scalar("df", check_positive("df", df)),
        optimizer=_ADAM if optimizer is None else check_optimizer(optimizer),
        steps=check_count("steps", steps, 0),
        on=check_on(on),
    )
