"""`from_numpy`."""

import numpy as np

from jaxmc.core.checks import describe
from jaxmc.interop.numpy.density import NumPyDensity, Pool, PythonDensity
from jaxmc.interop.numpy.gradient import WithGradient


def from_numpy(
    function: PythonDensity,
    vectorized: bool = False,
    pool: Pool | None = None,
    *,
    gradient: bool = False,
) -> NumPyDensity:
    """A log density from code that JAX cannot trace: NumPy, SciPy, or a compiled simulator.

    A step makes one call to the host for all chains. The function is called afresh each time, so
    what it closes over may change between runs. An exception of its own ends the run, with a note
    of the position; so does NaN or +inf. With no gradient, `fit` takes a kernel that needs none.

    A gradient is compared with finite differences at the first three positions, and a wrong one is
    an error that names the coordinate. A trajectory can fly far off, so with a gradient NaN, +inf
    and an overflow only reject the proposal.

    The function gets float64. But JAX keeps positions in float32, about seven digits, unless
    `jax.config.update("jax_enable_x64", True)` has been called. A run warns if that is too coarse.

    Args:
        function: `position -> float`, where the position holds NumPy arrays; −inf outside the
            support. Bind other arguments with `functools.partial`.
        vectorized: whether it takes many positions, along a leading axis of every array, and
            returns one number for each.
        pool: anything with a `map` method, such as a `multiprocessing.Pool` or an executor of
            `concurrent.futures`, to spread the chains over.
        gradient: whether it returns `(value, gradient)`, with the gradient in the structure of the
            position. That of an integer is ignored.

    Returns:
        A function `(position, where=True) -> scalar` that JAX can trace, alone or as a term of a
        density in JAX. Where `where` is false it is −inf, and `function` is not called.

    >>> import jax, jaxmc, math
    >>> logdensity = jaxmc.interop.from_numpy(lambda x: -math.cosh(x - 3))
    >>> result = jaxmc.sample(jax.random.key(0), jaxmc.random_walk(logdensity), 0.0, chains=32)
    >>> round(result.summary()["x"].mean, 1)
    3.0
    """
    if not callable(function):
        raise TypeError(f"function must be callable, but it is {describe(function)}.")
    for name, flag in (("vectorized", vectorized), ("gradient", gradient)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(
                f"{name} must be True or False, but it is {describe(flag)}. To give the function "
                "more arguments, bind them with functools.partial."
            )
    if pool is not None and not callable(getattr(pool, "map", None)):
        raise TypeError(
            f"pool needs a map method, as a multiprocessing.Pool has, but it is {describe(pool)}."
        )
    if pool is not None and vectorized:
        raise ValueError("A vectorized function takes all chains in one call, so drop pool=.")
    return (WithGradient if gradient else NumPyDensity)(function, bool(vectorized), pool)
