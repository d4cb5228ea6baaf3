"""The thermodynamics of a lattice model, measured in constant memory."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.pytree import Node, static
from jaxmc.core.checks import describe
from jaxmc.core.estimate import Estimate
from jaxmc.core.position import On, take
from jaxmc.core.types import KernelState, Numbers
from jaxmc.lattice.grid import Grid
from jaxmc.lattice.kernel import one_entry
from jaxmc.lattice.model import Model
from jaxmc.sampling.recorders.moments import Memory, Moments

_ENERGY, _M, _ABS_M, _M2, _M4 = range(5)


def correlations(grid: Grid, components: Array) -> Array:
    """For each displacement r, the mean over x of Σ_k components[k, x]·components[k, x + r]."""
    sides = list(zip(grid.shape, grid.periodic, strict=True))
    # Zeros beyond a free edge keep the transform from wrapping around it.
    padded = [side if wraps else 2 * side for side, wraps in sides]
    spectrum = jnp.sum(jnp.abs(_transformed(components, padded)) ** 2, axis=0, keepdims=True)
    # A spectrum of real values is even, so transforming it again inverts it, up to its size.
    sums = _transformed(spectrum, padded).real[(0, *map(slice, grid.shape))] / np.prod(padded)
    pairs = (side - (0 if wraps else grid.coordinate(a)) for a, (side, wraps) in enumerate(sides))
    return (sums / functools.reduce(jnp.multiply, pairs)).astype(components.dtype)


def _transformed(components: Array, sides: list[int]) -> Array:
    for axis, side in enumerate(sides, start=1):  # XLA transforms at most three axes at once
        components = jnp.fft.fft(components, side, axis)
    return components


class _Measure(Node):
    model: Model
    two_point: bool = static()
    on: On = static()

    def __call__(self, state: KernelState) -> dict[str, Array]:
        model = self.model
        values = model.checked(take(getattr(state, "position", state), self.on))
        m = model.magnetisation(values)
        energy = model.energy(values) / model.geometry.size
        # One vector, since every entry of a recorder adds to the time that compilation takes.
        found = {"scalars": jnp.stack([energy, m, jnp.abs(m), m**2, m**4])}
        if self.two_point and isinstance(model.geometry, Grid):
            found["two_point"] = correlations(model.geometry, model.components(values))
        return found


@dataclasses.dataclass(frozen=True, repr=False)
class Measurements:
    """What `Observables` found, each as an `Estimate`. With N sites, energy per site e and
    magnetisation per site m:

    Attributes:
        energy: ⟨e⟩.
        magnetisation: ⟨m⟩.
        abs_magnetisation: ⟨|m|⟩.
        susceptibility: β·N·(⟨m²⟩ − ⟨|m|⟩²).
        specific_heat: β²·N·(⟨e²⟩ − ⟨e⟩²).
        binder: the Binder cumulant 1 − ⟨m⁴⟩/(3·⟨m²⟩²).
        two_point: `value[r]` is ⟨s(x)·s(x + r)⟩, averaged over x; None unless it was asked for.
        rhat: the larger split R-hat of e and |m|. Above 1.01, distrust the errors.
    """

    energy: Estimate
    magnetisation: Estimate
    abs_magnetisation: Estimate
    susceptibility: Estimate
    specific_heat: Estimate
    binder: Estimate
    two_point: Estimate | None
    rhat: float

    def __repr__(self) -> str:
        rows = {**vars(self), "rhat": f"{self.rhat:.3f}"}
        del rows["two_point"]
        return "\n".join(f"{name:<18} {value!s}" for name, value in rows.items())


class Observables(Moments):
    """A recorder of a model's thermodynamics; `result.recorded` holds its `Measurements`.

    Args:
        model: an `Ising`, `Potts` or `Phi4` model.
        two_point: whether to measure the two-point function too, at every displacement of a grid.
            For `Potts`, s(x)·s(y) stands for (q·[s(x) = s(y)] − 1)/(q − 1).
        on: the entry of a dict position that holds the lattice.

    >>> import jax, jaxmc
    >>> from jaxmc.lattice import Ising, Observables, heat_bath
    >>> model = Ising((4, 4), beta=0.3)
    >>> result = jaxmc.sample(
    ...     jax.random.key(0), heat_bath(model), model.draw_uniform, 256, record=Observables(model))
    >>> print(result.recorded.energy.value.round(1))
    -0.8
    """

    def __init__(self, model: Model, *, two_point: bool = False, on: On = None) -> None:
        if not isinstance(model, Model):
            raise TypeError(
                f"Observables needs a model of jaxmc.lattice, but it got {describe(model)}. "
                "To average anything else, use jaxmc.Moments."
            )
        if two_point and not isinstance(model.geometry, Grid):
            raise ValueError(
                "two_point= needs a grid, since a Graph has no displacements. Average the "
                "products that you want with jaxmc.Moments."
            )
        super().__init__(_Measure(model=model, two_point=bool(two_point), on=one_entry(on)))

    def finish(self, memory: Memory, count: int) -> Measurements:  # type: ignore[override]
        moments = super().finish(memory, count)
        model = self.of.wrapped.model  # type: ignore[union-attr]
        beta, size = float(model.beta), model.geometry.size

        def scalar(estimates: Estimate, index: int, factor: float = 1.0) -> Estimate:
            return Estimate(*(factor * part["scalars"][index] for part in estimates))

        def binder(means: dict[str, np.ndarray]) -> Numbers:
            with np.errstate(all="ignore"):
                return 1 - means["scalars"][_M4] / (3 * means["scalars"][_M2] ** 2)

        means, variances = moments.mean, moments.variance
        has_two_point = "two_point" in means.value
        return Measurements(
            energy=scalar(means, _ENERGY),
            magnetisation=scalar(means, _M),
            abs_magnetisation=scalar(means, _ABS_M),
            susceptibility=scalar(variances, _ABS_M, beta * size),
            specific_heat=scalar(variances, _ENERGY, beta**2 * size),
            binder=moments.estimate(binder),
            two_point=Estimate(*(part["two_point"] for part in means)) if has_two_point else None,
            rhat=float(moments.rhat["scalars"][[_ENERGY, _ABS_M]].max()),
        )
