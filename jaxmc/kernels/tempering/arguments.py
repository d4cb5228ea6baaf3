"""`tempering`: from the user's arguments to one ladder, or to two that share the target."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxmc.core.checks import check_choice, check_count, check_fraction
from jaxmc.core.function import as_function, optional_function
from jaxmc.core.kernel import Kernel, Tree
from jaxmc.core.types import LogDensity, Numbers, Position
from jaxmc.kernels.composite import as_builder
from jaxmc.kernels.tempering.kernel import Tempering
from jaxmc.kernels.tempering.legs import FittedLeg, FittedReference, TwoLegs
from jaxmc.kernels.tempering.path import Tempered, first_betas


def tempering(
    logdensity: LogDensity,
    inner: Callable[[Tempered], Any],
    rungs: int | None = None,
    *,
    betas: Numbers = None,
    reference: Callable[[Position], Any] | None = None,
    draw_reference: Callable[[Array], Position] | None = None,
    normalised: bool = True,
    smallest_beta: float | None = None,
    swaps: str = "even_odd",
    update_probability: float | None = None,
    respace: bool = True,
    fitted_rungs: int | None = None,
) -> Kernel:
    """A ladder of chains on reference^(1−β)·target^β that swap positions with their neighbours.

    Each rung has an inverse temperature β. Hot rungs cross between modes, and swaps bring that
    down to the cold rung, β = 1, which is `state.position`. Neighbours swap with probability
    min(1, exp((β − β′)·(ℓ′ − ℓ))), where ℓ is log target − log reference. Warmup tunes each
    rung's kernel and spaces the rungs. See `result.ladder()` and `result.log_evidence()`.

    Args:
        logdensity: the target.
        inner: makes a kernel from one rung's log density, which has a `.beta`.
        rungs: how many; 16 by default. About twice the communication barrier is best.
        betas: the inverse temperatures to start from, instead of a geometric sequence.
        reference: the log density at β = 0, often the prior. Without one the rungs are target^β,
            which must be integrable down to `smallest_beta`.
        draw_reference: `key -> position`, to redraw the rung at 0 in every step.
        normalised: whether `reference` integrates to 1, as the evidence needs.
        smallest_beta: where a ladder with no reference ends; by default 0.001, which is hot enough
            for modes 50 deviations apart.
        swaps: `"even_odd"` updates all rungs, then tries every second pair, alternately. `"random"`
            updates all rungs with probability `update_probability` (by default ½), and otherwise
            tries one random pair.
        respace: whether warmup may move the inner rungs.
        fitted_rungs: the rungs of a second ladder, from the target to a normal distribution that
            warmup fits to the cold rung; 8 is a good start. It settles the weights of modes sooner,
            and gives the evidence with or without a `reference`. The position must be all floats.

    Returns:
        A kernel whose state has every rung's position in `rungs`, the cold one first.

    Reference:
        Geyer (1991); Syed, Bouchard-Côté, Deligiannidis and Doucet (2022); for the second
        ladder, Surjanovic, Syed, Bouchard-Côté and Campbell (2022).

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> def two_peaks(x):
    ...     return jnp.logaddexp(-0.5 * (x + 20) ** 2, -0.5 * (x - 20) ** 2)
    >>> kernel = jaxmc.tempering(two_peaks, jaxmc.random_walk, rungs=8)
    >>> result = jaxmc.sample(jax.random.key(0), kernel, -20.0, chains=256)
    >>> round(float((result.draws > 0).mean()), 1)
    0.5
    """
    if draw_reference is not None and reference is None:
        raise ValueError("draw_reference= needs reference=, the log density that it draws from.")
    if check_choice("swaps", swaps, ("even_odd", "random")) == "random":
        chance = 0.5 if update_probability is None else update_probability
        update_probability = check_fraction("update_probability", chance)
    elif update_probability is not None:
        raise ValueError('update_probability= applies only with swaps="random".')
    fixed = Tempering(
        target=as_function("logdensity", logdensity),
        inner=as_builder(inner),
        reference=optional_function("reference", reference),
        draw_reference=optional_function("draw_reference", draw_reference),
        betas=first_betas(rungs, betas, smallest_beta, reference is not None),
        update_probability=update_probability,
        respace=bool(respace),
        normalised=bool(normalised),
    )
    if fitted_rungs is None:
        return fixed
    own: Tree = {
        "betas": first_betas(check_count("fitted_rungs", fitted_rungs, 2, 4096), None, None, True),
        "reference": None,
        "draw_reference": None,
        "respace": True,
        "normalised": True,
    }
    fitted = FittedLeg(**vars(fixed) | own, fitted=FittedReference(normal=None))
    return TwoLegs(parts=(fixed, fitted), names=("fixed", "fitted"))
