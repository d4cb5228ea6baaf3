"""The base of the kernels that read a model's structure, and not just its log density."""

from typing import Any

from jaxmc.core.checks import describe
from jaxmc.core.function import Function
from jaxmc.core.kernel import Kernel
from jaxmc.core.position import Position, check_on, put, take
from jaxmc.lattice.model import Model
from jaxmc.lattice.spins import SpinModel, Uniform


class LatticeKernel(Kernel):
    """With `on=`, the model is the log density of that entry."""

    model: Any

    def prepare(self, position: Position) -> Position:
        return put(position, self.on, self.model.checked(take(position, self.on)))

    def validate(self, positions: Position) -> None:
        self.model.validate(take(positions, self.on))


def _unwrapped(function: Any) -> Any:
    return function.wrapped if isinstance(function, Function) else function


def as_model(kernel: str, model: Any) -> Model:
    """The model itself, or for a rung of `tempering` the model at that rung's temperature."""
    model = _unwrapped(model)
    if isinstance(model, Model):
        return model
    if not all(hasattr(model, name) for name in ("beta", "target", "reference")):
        raise TypeError(
            f"{kernel} needs a model of jaxmc.lattice, such as Ising((32, 32), beta=0.44), "
            f"but it got {describe(model)}."
        )
    if not isinstance(_unwrapped(model.reference), Uniform | None):
        raise ValueError(
            f"{kernel} can only be tempered towards the uniform distribution. Pass "
            "reference=model.uniform, or no reference."
        )
    target = as_model(kernel, model.target)
    return target.replace(beta=model.beta * target.beta)


def as_spin_model(kernel: str, model: Any) -> SpinModel:
    model = as_model(kernel, model)
    if not isinstance(model, SpinModel):
        raise TypeError(
            f"{kernel} needs an Ising or Potts model, but it got a {type(model).__name__}. "
            "Use jaxmc.lattice.metropolis or jaxmc.hmc."
        )
    return model


def one_entry(on: Any) -> str | None:
    on = check_on(on)
    if isinstance(on, tuple) and len(on) > 1:
        raise ValueError(f"on must name the one entry that holds the lattice, but it is {on!r}.")
    return on[0] if isinstance(on, tuple) else on
