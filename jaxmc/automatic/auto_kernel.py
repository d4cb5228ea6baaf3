"""Choose kernels from a log density and a description of the position."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.backend.pytree import is_float
from jaxmc.constraints import Constraint, Interval, Positive
from jaxmc.core.checks import describe
from jaxmc.core.function import as_function
from jaxmc.core.kernel import Kernel
from jaxmc.core.position import On, Position, as_position, put, take
from jaxmc.kernels.combinators import cycle
from jaxmc.kernels.constrained import constrained
from jaxmc.kernels.coordinatewise import coordinatewise
from jaxmc.kernels.gibbs import discrete_gibbs
from jaxmc.kernels.gradient.hmc import hmc
from jaxmc.kernels.slice.sampler import slice_sampler

# Enumeration costs one evaluation a value; past this many, a slice is the cheaper.
_MOST_ENUMERATED = 256

Maker = Callable[[Any], Kernel]


def _discrete(name: str | None, value: Any, constraint: Any) -> tuple[Maker, str]:
    if constraint is not None and not isinstance(constraint, Interval):
        raise TypeError(
            f"{name or 'The position'} holds integers, so its constraint must be an interval with "
            "fixed ends. If it is continuous, start it at a float such as 1.0."
        )
    low: Any
    high: Any
    low, high = (None, None) if constraint is None else (constraint.low, constraint.high)
    if isinstance(constraint, Positive):
        low = 1
    values = np.array([False, True]) if value.dtype == bool else None
    fixed = all(end is not None and np.size(np.unique(end)) == 1 for end in (low, high))
    if values is None and fixed and np.max(high) - np.min(low) < _MOST_ENUMERATED:
        values = np.arange(int(np.ceil(np.min(low))), int(np.floor(np.max(high))) + 1)
    if values is None:
        return partial(
            slice_sampler, integers=True, bounds=(low, high), on=name
        ), "slice_sampler on the integers"
    words = f"discrete_gibbs over {len(values)} values"
    if value.ndim == 0:
        return partial(discrete_gibbs, values=values, on=name), words
    return partial(
        coordinatewise, inner=Partial(discrete_gibbs, values=values), on=name
    ), f"{words}, element by element"


def _is_differentiable(logdensity: Any, position: Position, on: On) -> bool:
    jax.eval_shape(logdensity, position)  # an error here is the density's own, and is raised
    try:
        gradient = jax.grad(lambda part: jnp.sum(logdensity(put(position, on, part))) * 1.0)
        jax.eval_shape(gradient, take(position, on))
    except (NotImplementedError, ValueError):
        return False
    return True


def _continuous(
    logdensity: Any, position: Position, on: On, constraints: Any, gradient: Any
) -> tuple[Maker, str]:
    if _is_differentiable(logdensity, position, on):
        maker, words = gradient, getattr(gradient, "__name__", "the given gradient kernel")
    else:
        maker, words = slice_sampler, "slice_sampler, since JAX cannot differentiate the density"
    inner = maker if on is None else Partial(maker, on=on)
    if constraints is None or constraints == {}:
        return inner, words
    return partial(constrained, inner=inner, constraints=constraints), words


def plan(
    logdensity: Any, position: Position, constraints: Any, gradient: Any
) -> dict[str, tuple[Maker, str]]:
    """For each block of entries: what makes its kernel from a log density, and that in words."""
    position = as_position(position)
    if not isinstance(position, Mapping):
        if all(map(is_float, jax.tree.leaves(position))):
            return {"x": _continuous(logdensity, position, None, constraints, gradient)}
        if not hasattr(position, "dtype"):
            raise TypeError("With integers among several arrays, the position must be a dict.")
        return {"x": _discrete(None, position, constraints)}
    constraints = {} if constraints is None else constraints
    if not isinstance(constraints, Mapping) or set(constraints) - set(position):
        raise ValueError(
            f"constraints must be a dict with names among {list(position)}, "
            f"but it is {describe(constraints)}."
        )
    reals = tuple(
        name for name, entry in position.items() if all(map(is_float, jax.tree.leaves(entry)))
    )
    blocks = {}
    if reals:
        theirs = {name: each for name, each in constraints.items() if name in reals}
        on = None if len(reals) == len(position) else reals
        shown = [
            f"{name} ({_in_words(theirs[name])})" if name in theirs else name for name in reals
        ]
        maker, words = _continuous(logdensity, position, on, theirs, gradient)
        blocks[", ".join(shown)] = maker, words
    for name in (name for name in position if name not in reals):
        if not hasattr(position[name], "dtype"):
            raise TypeError(f"The entry {name!r} holds integers, so it must be one array.")
        blocks[name] = _discrete(name, position[name], constraints.get(name))
    return blocks


def _in_words(constraint: Any) -> str:
    return (
        constraint.description.split(":")[0]
        if isinstance(constraint, Constraint)
        else "constrained"
    )


def show(blocks: dict[str, tuple[Maker, str]]) -> None:
    print("\n".join(f"{entries}: {words}" for entries, (_, words) in blocks.items()))


def assemble(makers: tuple[Maker, ...], logdensity: Any) -> Kernel:
    kernels = [maker(logdensity) for maker in makers]
    return kernels[0] if len(kernels) == 1 else cycle(*kernels)


def auto_kernel(
    logdensity: Callable[[Position], Any],
    position: Position,
    constraints: Any = None,
    *,
    gradient: Callable[..., Kernel] = hmc,
    quiet: bool = False,
) -> Kernel:
    """Build a kernel for a position like `position`, and print what was chosen.

    Float entries move together by `gradient`. Booleans, and integers with an interval of at most
    256 values, are enumerated. Other integers walk by a slice sampler whose stride warmup tunes.

    Args:
        logdensity: of the whole position, in natural terms.
        position: an example, for its shapes and types.
        constraints: as for `jaxmc.constrained`. An integer entry may have an `interval`, which
            includes both ends.
        gradient: `jaxmc.hmc` for many chains, or `jaxmc.nuts` for a few.
        quiet: print nothing.

    >>> import jaxmc
    >>> from jaxmc.constraints import interval, positive
    >>> start, constraints = {"rate": 1.0, "m": 3}, {"rate": positive, "m": interval(1, 9)}
    >>> kernel = jaxmc.auto_kernel(lambda p: -p["rate"] * p["m"], start, constraints)
    rate (positive): hmc
    m: discrete_gibbs over 9 values
    """
    logdensity = as_function("logdensity", logdensity)
    blocks = plan(logdensity, position, constraints, gradient)
    if not quiet:
        show(blocks)
    return assemble(tuple(maker for maker, _ in blocks.values()), logdensity)
