"""The variables and data of a PyMC model, apart from the model, which can change."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.constraints import Circular, circular, full_turn
from jaxmc.core.checks import describe
from jaxmc.interop.pymc.conversion import Data, Model, Transform, Variable, data_of, known, module

# Anything that xarray takes as coordinates.
Labels = Sequence[Any]


def _circle(variable: Variable, transform: Transform, data: Data) -> Circular | None:
    """The range of a variable that PyMC takes for an angle, or that is uniform over one turn."""
    op, kind = variable.owner.op, type(transform).__name__
    if getattr(op, "name", None) == "uniform" and kind in ("Interval", "CircularTransform"):
        with contextlib.suppress(module("pymc.exceptions").NotConstantValueError):
            return full_turn(*known(op.dist_params(variable.owner), data))
    return circular if kind == "CircularTransform" else None


class Parts(NamedTuple):
    """`outcomes` are the values of the `observed` variables, and `containers` the `pm.Data`.
    The `angles` have no transform here."""

    latent: dict[str, Variable]
    observed: dict[str, Variable]
    outcomes: dict[str, Variable]
    deterministics: dict[str, Variable]
    potentials: dict[str, Variable]
    transforms: dict[str, Transform]
    initial_values: dict[Variable, object]
    containers: dict[str, Variable]
    data: Data
    dims: dict[str, Sequence[str | None]]
    lengths: dict[str, Variable]
    coords: dict[str, Labels]
    angles: dict[str, Circular]

    @staticmethod
    def of(model: Model) -> "Parts":
        def by_name(variables: Sequence[Variable]) -> dict[str, Variable]:
            return {x.name: x for x in variables}

        outcomes = {x.name: model.rvs_to_values[x] for x in model.observed_RVs}
        transforms = {x.name: model.rvs_to_transforms[x] for x in model.free_RVs}
        data = data_of([*model.named_vars.values(), *outcomes.values()])
        angles = {
            x.name: each for x in model.free_RVs if (each := _circle(x, transforms[x.name], data))
        }
        transforms = {name: x for name, x in transforms.items() if name not in angles}
        return Parts(
            angles=angles,
            latent=by_name(model.free_RVs),
            observed=by_name(model.observed_RVs),
            outcomes=outcomes,
            deterministics=by_name(model.deterministics),
            potentials=by_name(model.potentials),
            transforms={name: x for name, x in transforms.items() if x is not None},
            initial_values=dict(model.rvs_to_initial_values),
            containers=by_name(model.data_vars),
            data=data,
            dims=dict(model.named_vars_to_dims),
            lengths=dict(model.dim_lengths),
            coords={name: list(x) for name, x in model.coords.items() if x is not None},
        )

    def with_data(self, values: Mapping[str, ArrayLike], coords: Mapping[str, Labels]) -> "Parts":
        """A dimension takes the length of the new data, or of its new labels."""
        if unknown := values.keys() - self.containers.keys():
            raise ValueError(
                f"The model has no pm.Data called {min(unknown)!r}. It has {list(self.containers)}."
            )
        if unknown := coords.keys() - self.lengths.keys():
            raise ValueError(f"The model has no dimension {min(unknown)!r}.")
        for dim, labels in coords.items():
            if len(set(labels)) < len(labels) and any(
                dim in self.dims.get(x, ()) for x in self.latent
            ):
                raise ValueError(
                    f"The labels of {dim!r} must differ, since each has its own draws."
                )
        data, lengths = dict(self.data), {dim: len(x) for dim, x in coords.items()}
        for name, given in values.items():
            container, value = self.containers[name], np.asarray(given)
            whole = np.dtype(container.dtype).kind != "f"
            if value.ndim != container.ndim or (whole and np.any(value % 1)):
                raise ValueError(
                    f"The data {name!r} must have {container.ndim} axes and the type "
                    f"{container.dtype}, but it is {describe(value)}."
                )
            data[container] = value.astype(container.dtype)
            for axis, length in zip(self.dims.get(name, ()), value.shape, strict=False):
                if axis is not None and lengths.setdefault(axis, length) != length:
                    raise ValueError(
                        f"The data {name!r} has {length} values along {axis!r}, but other new "
                        f"data or labels have {lengths[axis]}."
                    )
        for dim, length in lengths.items():
            if (variable := self.lengths[dim]) in data:
                data[variable] = np.asarray(length, variable.dtype)
        kept = {dim: x for dim, x in self.coords.items() if lengths.get(dim, len(x)) == len(x)}
        return self._replace(data=data, coords=kept | {dim: list(x) for dim, x in coords.items()})
