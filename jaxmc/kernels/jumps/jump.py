"""A jump between two models: an auxiliary draw and an invertible map (Green 1995)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.compiling import compiled
from jaxmc.backend.pytree import Node, PyTree, same_structure, static
from jaxmc.core.checks import check_values, returned_pair, returned_scalar
from jaxmc.core.function import Function, as_function, optional_function
from jaxmc.core.jacobian import floats, log_jacobian
from jaxmc.core.position import Position, conform, dimension
from jaxmc.core.types import Key, Numbers

_PROBES = 16


class Side(Node):
    """One direction of a jump: `transform(x, u)` maps this model's point and auxiliary draw."""

    model: str = static()
    transform: Function
    draw: Function | None
    logproposal: Function | None

    def auxiliary(self, key: Key, x: Position) -> PyTree:
        return None if self.draw is None else jax.tree.map(jnp.asarray, self.draw(key, x))

    def logdensity(self, u: PyTree, x: Position) -> Numbers:
        return (
            0.0
            if self.logproposal is None
            else returned_scalar("logproposal", self.logproposal(u, x))
        )

    def mapped(
        self, other: "Side", like: Position, x: Position, u: PyTree
    ) -> tuple[Position, PyTree]:
        """The other model's point, and the auxiliary draw that would lead back."""
        name = f"The map from {self.model!r} to {other.model!r}"
        value = self.transform(x) if self.draw is None else self.transform(x, u)
        y, v = (
            (value, None)
            if other.draw is None
            else returned_pair(name, value, "(point, auxiliary)")
        )
        return conform(name, y, like, other.model), jax.tree.map(jnp.asarray, v)

    def propose(
        self, key: Key, other: "Side", like: Position, x: Position
    ) -> tuple[Position, Array]:
        """The other model's point, and the log of q(v)·|Jacobian|/q(u)."""
        u = self.auxiliary(key, x)
        y, v = self.mapped(other, like, x, u)
        volume = log_jacobian(lambda pair: self.mapped(other, like, *pair), (x, u))
        return y, other.logdensity(v, y) - self.logdensity(u, x) + volume


class Jump(Node):
    up: Side
    down: Side
    probabilities: Numbers
    trusted: bool = static(default=False)


def jump(
    source: str,
    target: str,
    forward: Callable[..., Any],
    inverse: Callable[..., Any],
    *,
    draw: Callable[[Array, Position], Any] | None = None,
    logproposal: Callable[[Any, Position], Any] | None = None,
    draw_back: Callable[[Array, Position], Any] | None = None,
    logproposal_back: Callable[[Any, Position], Any] | None = None,
    probabilities: tuple[float, float] | None = None,
) -> Jump:
    """A move from the model `source` to `target` and back: (x, u) ↔ (y, v).

    A side with no auxiliary draw leaves it out. So in the usual case, with `draw` alone,
    `forward(x, u)` returns y and `inverse(y)` returns `(x, u)`. The Jacobian comes from autodiff.

    Args:
        source: the name of one model.
        target: the name of the other.
        forward: the map from `source`.
        inverse: the map back.
        draw: `(key, x) -> u`.
        logproposal: `(u, x) -> scalar`, the *normalised* log density of `draw`.
        draw_back: `(key, y) -> v`.
        logproposal_back: `(v, y) -> scalar`, likewise.
        probabilities: how often a step tries this jump from `source`, and from `target`. By default
            a model's jumps share half of its steps equally.

    Returns:
        The jump, for `space`.

    Reference:
        Green (1995).

    >>> import jaxmc
    >>> from jax.scipy.stats import norm
    >>> birth = jaxmc.jumps.jump(
    ...     "flat", "sloped", lambda a, b: {"a": a, "b": b}, lambda p: (p["a"], p["b"]),
    ...     draw=lambda key, a: jaxmc.random.normal(key), logproposal=lambda b, a: norm.logpdf(b))
    """
    sides = []
    for model, name, transform, suffix, sampler, density in (
        (source, "forward", forward, "", draw, logproposal),
        (target, "inverse", inverse, "_back", draw_back, logproposal_back),
    ):
        if (sampler is None) != (density is None):
            raise ValueError(f"draw{suffix}= and logproposal{suffix}= must be given together.")
        sides.append(
            Side(
                model=model,
                transform=as_function(name, transform),
                draw=optional_function(f"draw{suffix}", sampler),
                logproposal=optional_function(f"logproposal{suffix}", density),
            )
        )
    if probabilities is not None:
        probabilities = check_values(
            "probabilities", probabilities, "above 0 and at most 1", lambda p: (p > 0) & (p <= 1)
        )
        if probabilities.shape != (2,):
            raise ValueError("probabilities must be a pair: from source, and from target.")
    return Jump(up=sides[0], down=sides[1], probabilities=probabilities)


@compiled
def _round_trips(
    here: Side, there: Side, start: Position, like: Position, logdensity: Function
) -> PyTree:
    def probe(key: Key, spread: Array) -> PyTree:
        draw_key, *keys = random.split(key, 1 + len(jax.tree.leaves(start)))
        noise = jax.tree.unflatten(jax.tree.structure(start), keys)
        x = jax.tree.map(
            lambda x, key: (
                x + spread * (1 + jnp.abs(x)) * random.normal(key, x.shape, x.dtype)
                if floats(x)
                else x
            ),
            start,
            noise,
        )
        before = (x, here.auxiliary(draw_key, x))
        after = there.mapped(here, start, *here.mapped(there, like, *before))
        return jnp.isfinite(logdensity(x)), before, after, here.mapped(there, like, *before)[0]

    spreads = jnp.where(jnp.arange(_PROBES) < _PROBES // 2, 0, 0.05).astype(np.float32)
    return jax.vmap(probe)(random.split(jax.random.key(0), _PROBES), spreads)


def check_dimensions(jump: Jump, starts: dict[str, Position]) -> None:
    sizes = []
    for side in (jump.up, jump.down):
        u = jax.eval_shape(
            lambda side, x: side.auxiliary(jax.random.key(0), x), side, starts[side.model]
        )
        sizes.append((dimension(floats(starts[side.model])), dimension(floats(u))))
    if sum(sizes[0]) != sum(sizes[1]):
        raise ValueError(
            f"The dimensions of a jump must match, but {jump.up.model!r} has "
            f"{sizes[0][0]} + {sizes[0][1]} auxiliary, and {jump.down.model!r} has "
            f"{sizes[1][0]} + {sizes[1][1]}. Draw the difference with draw= or draw_back=."
        )


def check_inverse(jump: Jump, starts: dict[str, Position], densities: dict[str, Function]) -> None:
    """Go there and back from points near each model's start."""
    for here, there in ((jump.up, jump.down), (jump.down, jump.up)):
        trips = _round_trips(
            here, there, starts[here.model], starts[there.model], densities[here.model]
        )
        inside, before, after, reached = jax.tree.map(np.asarray, trips)
        if not same_structure(before, after):
            raise TypeError(
                f"The map back to {here.model!r} must return an auxiliary like the one drawn there."
            )
        for old, new in zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True):
            wrong = old.shape != new.shape or ~np.isclose(
                new, old, 1e-3, 1e-3 * np.abs(old).max(initial=1e-3)
            )
            wrong = np.broadcast_to(wrong, old.shape).reshape(_PROBES, -1).any(axis=1)
            for leaf in jax.tree.leaves(reached):  # a map may be undefined where it is rejected
                wrong = wrong & np.isfinite(leaf).reshape(_PROBES, -1).all(axis=1)
            for probe in np.flatnonzero(wrong & inside)[:1]:
                raise ValueError(
                    f"inverse is not the inverse of forward: going from {here.model!r} to "
                    f"{there.model!r} and back turned {old[probe]} into {new[probe]}."
                )
