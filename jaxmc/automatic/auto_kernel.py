"""Choose kernels from a log density and a description of the position."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmc.automatic.integers import check_integers
from jaxmc.backend.pytree import is_float
from jaxmc.constraints import Constraint
from jaxmc.core.checks import describe
from jaxmc.core.function import as_function
from jaxmc.core.kernel import Kernel
from jaxmc.core.position import On, as_position
from jaxmc.core.types import LogDensity, Position
from jaxmc.kernels.combinators import cycle
from jaxmc.kernels.constrained import constrained
from jaxmc.kernels.coordinatewise import coordinatewise
from jaxmc.kernels.differentiable import is_differentiable
from jaxmc.kernels.entries import entries_of
from jaxmc.kernels.gibbs import discrete_gibbs
from jaxmc.kernels.gradient.hmc import hmc
from jaxmc.kernels.restricted import restricted
from jaxmc.kernels.slice.sampler import slice_sampler
from jaxmc.kernels.space import Constraints, by_entry, integer_range

# Enumeration costs one evaluation a value; past this many, a slice is the cheaper.
_MOST_ENUMERATED = 256

Maker = Callable[[LogDensity], Kernel]

# For each block of entries: what makes its kernel from a log density, and that in words.
Blocks = dict[str, tuple[Maker, str]]


def _takes_on(maker: Maker) -> bool:
    try:
        return "on" in inspect.signature(maker).parameters
    except (TypeError, ValueError):  # some callables have no signature
        return False


def _moving(maker: Maker, position: Position, on: On) -> Maker:
    """`maker`, for a kernel that moves these entries alone."""
    if on is None:
        return maker
    if isinstance(position, Mapping) and _takes_on(maker):
        return Partial(maker, on=on)
    return Partial(restricted, inner=maker, on=on)


def _discrete(name: str | None, value: Array, constraint: object) -> tuple[Maker, str]:
    ends = integer_range(name, value, constraint)
    low, high = ends.low, ends.high
    uniform = all(end is not None and np.size(np.unique(end)) == 1 for end in (low, high))
    if not uniform or np.max(high) - np.min(low) >= _MOST_ENUMERATED:
        walk = partial(slice_sampler, integers=True, bounds=(low, high))
        return walk, "slice_sampler on the integers"
    values = np.arange(int(np.ceil(np.min(low))), int(np.floor(np.max(high))) + 1)
    values = values.astype(bool) if value.dtype == bool else values
    words = f"discrete_gibbs over {len(values)} values"
    if value.ndim == 0:
        return partial(discrete_gibbs, values=values), words
    each = Partial(discrete_gibbs, values=values)
    return partial(coordinatewise, inner=each), f"{words}, element by element"


def _name_of(maker: Maker) -> str:
    """That of its function; or of the maker that it wraps, which is then its first argument."""
    while isinstance(maker, partial):
        maker = maker.args[0] if maker.args and isinstance(maker.args[0], partial) else maker.func
    name = getattr(maker, "__name__", "")
    return name if name.isidentifier() else "the given gradient kernel"


def _continuous(
    logdensity: LogDensity,
    position: Position,
    on: On,
    constraints: Constraints,
    gradient: Maker,
    otherwise: Maker,
) -> tuple[Maker, str]:
    if is_differentiable(logdensity, position):
        maker, words = gradient, _name_of(gradient)
    else:
        maker, words = (
            otherwise,
            f"{_name_of(otherwise)}, since JAX cannot differentiate the density",
        )
    inner = _moving(maker, position, on)
    if constraints is None or constraints == {}:
        return inner, words
    return partial(constrained, inner=inner, constraints=constraints), words


def _all_floats(entry: Position) -> bool:
    return all(map(is_float, jax.tree.leaves(entry)))


def plan(
    logdensity: LogDensity,
    position: Position,
    constraints: Constraints,
    gradient: Maker,
    otherwise: Maker = slice_sampler,
) -> Blocks:
    """One block for all the floats, which comes first, and one for each integer entry.

    The floats move by `gradient` if there is one, and if not by `otherwise`.
    """
    position, constraints = as_position(position), by_entry(constraints)
    if (entries := entries_of(position)) is None:
        if _all_floats(position):
            return {"x": _continuous(logdensity, position, None, constraints, gradient, otherwise)}
        if not hasattr(position, "dtype"):
            raise TypeError(
                "With integers among several arrays, the position must be a dict, a NamedTuple or "
                "a dataclass."
            )
        return {"x": _discrete(None, position, constraints)}
    constraints = {} if constraints is None else constraints
    if not isinstance(constraints, Mapping) or set(constraints) - set(entries):
        raise ValueError(
            f"constraints must be a dict with names among {list(entries)}, "
            f"but it is {describe(constraints)}."
        )
    reals = tuple(name for name, entry in entries.items() if _all_floats(entry))
    blocks = {}
    if reals:
        theirs = {name: each for name, each in constraints.items() if name in reals}
        on = None if len(reals) == len(entries) else reals
        shown = [
            f"{name} ({_in_words(theirs[name])})" if name in theirs else name for name in reals
        ]
        blocks[", ".join(shown)] = _continuous(
            logdensity, position, on, theirs, gradient, otherwise
        )
    for name in (name for name in entries if name not in reals):
        if not hasattr(entries[name], "dtype"):
            raise TypeError(f"The entry {name!r} holds integers, so it must be one array.")
        maker, words = _discrete(name, entries[name], constraints.get(name))
        blocks[name] = _moving(maker, position, name), words
    return blocks


def _in_words(constraint: object) -> str:
    if isinstance(constraint, Constraint):
        return constraint.description.split(":")[0]
    return "constrained"


def show(blocks: Blocks) -> None:
    print("\n".join(f"{entries}: {words}" for entries, (_, words) in blocks.items()))


def assemble(makers: tuple[Maker, ...], logdensity: LogDensity) -> Kernel:
    kernels = [maker(logdensity) for maker in makers]
    return kernels[0] if len(kernels) == 1 else cycle(*kernels)


def auto_kernel(
    logdensity: LogDensity,
    position: Position,
    constraints: Constraints = None,
    *,
    gradient: Maker = hmc,
    quiet: bool = False,
) -> Kernel:
    """Build a kernel for a position like `position`, and print what was chosen.

    Float entries move together by `gradient`. Booleans, and integers with an interval of at most
    256 values, are enumerated. Other integers walk by a slice sampler whose stride warmup tunes.

    Args:
        logdensity: of the whole position, in natural terms.
        position: an example, for its shapes and types. With integers among several arrays, it
            must be a dict, a NamedTuple or a dataclass.
        constraints: as for `jaxmc.constrained`. An integer entry may have an `interval`, which
            includes both ends, or be declared `integer`. It needs one of them if the density is
            defined between integers, since `0` may have been written for `0.0`.
        gradient: `jaxmc.hmc` for many chains, `jaxmc.nuts` for a few, or any other function that
            makes a kernel from a log density.
        quiet: print nothing.

    Returns:
        One kernel, or a `jaxmc.cycle` of one for the floats and one for each integer entry.

    >>> import jaxmc
    >>> from jaxmc.constraints import interval, positive
    >>> start, constraints = {"rate": 1.0, "m": 3}, {"rate": positive, "m": interval(1, 9)}
    >>> kernel = jaxmc.auto_kernel(lambda p: -p["rate"] * p["m"], start, constraints)
    rate (positive): hmc
    m: discrete_gibbs over 9 values
    """
    logdensity = as_function("logdensity", logdensity)
    check_integers(logdensity, position, constraints)
    blocks = plan(logdensity, position, constraints, gradient)
    if not quiet:
        show(blocks)
    return assemble(tuple(maker for maker, _ in blocks.values()), logdensity)
