"""A Stan program with its data, as functions of its unconstrained vector that JAX can call."""

import contextlib
import ctypes
import functools
import hashlib
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxmc.backend.host import HostFunction, Rebuild
from jaxmc.backend.machine import cores
from jaxmc.core.checks import SamplingWarning
from jaxmc.core.extras import require
from jaxmc.interop.stan.data import as_data, for_json
from jaxmc.interop.stan.source import Source

# Stan computes about this many numbers for each datum and parameter, and its call costs as much.
_COST_OF_A_NUMBER, _COST_OF_A_CALL = 32, 2**15

NO_INTEGER = -(2**31)  # Stan's own value of an integer that was never set

_POINTER, _FLAG = ctypes.c_void_p, ctypes.c_bool


def _built(text: str, folders: Sequence[Path], data: dict[str, np.ndarray]) -> Any:
    require("bridgestan", "stan")
    plain = {name: for_json(x) for name, x in data.items()}
    try:
        return require("stanli", "stan").bridgestan_model(
            stan_code=text, data=plain, include_paths=folders
        )
    except RuntimeError as error:
        raise ValueError(f"Stan refused the program or its data. {error}") from None


def _of_blocks(blocks: dict[str, str], data: dict[str, np.ndarray]) -> Any:
    return _built("".join(f"{name} {{{body}}}\n" for name, body in blocks.items()), [], data)


def places_of(columns: Sequence[str]) -> dict[str, np.ndarray]:
    """For each variable, in its shape, the places of its elements among columns such as `b.2.1`."""
    indices: dict[str, dict[tuple[int, ...], int]] = {}
    for place, column in enumerate(columns):
        name = re.sub(r"\.\d+", "", column)
        index = tuple(int(x) - 1 for x in re.findall(r"\.(\d+)", column))
        indices.setdefault(name, {})[index] = place
    return {
        name: np.reshape([each[x] for x in sorted(each)], [x + 1 for x in max(each)]).astype(
            np.int32
        )
        for name, each in indices.items()
    }


def _check_shapes(source: Source, data: dict[str, np.ndarray]) -> None:
    """The runtime takes any shape of the right size, so it would scramble a transposed matrix. A
    program with the same data block tells the declared ones."""
    if not (arrays := {k: x for k, x in data.items() if x.size > 1}):
        return
    lines = [f"array[size(dims({x}))] int {x}_declared_dims = dims({x});" for x in arrays]
    blocks = {name: source.blocks.get(name, "") for name in ("functions", "data")}
    blocks |= {"parameters": "real jaxmc_unused;", "generated quantities": "\n".join(lines)}
    model = _of_blocks(blocks, data)
    row = model.param_constrain(np.zeros(1), include_gq=True, rng=model.new_rng(0)).astype(int)
    for name, places in list(places_of(model.param_names(include_gq=True)).items())[1:]:
        name, declared = name.removesuffix("_declared_dims"), tuple(row[places].tolist())
        if [x for x in declared if x > 1] != [x for x in arrays[name].shape if x > 1]:
            raise ValueError(
                f"Stan refused the data: mismatch in dimension declared and found in context; "
                f"variable name={name}; dims declared={declared}; dims found={arrays[name].shape}"
            )


class Runtime(HostFunction):
    """`evaluate` is the log density with the Jacobian, which is −inf wherever Stan rejects.

    Attributes:
        size: of the unconstrained vector.
        parameters, outputs: the `places_of` the parameters, and of all variables that it writes.
    """

    has_gradient = is_thread_safe = True

    def __init__(self, text: str, folders: Sequence[Path], data: Any) -> None:
        super().__init__()
        try:
            require("stanli", "stan").stan_to_mir(text, folders)
        except RuntimeError as error:
            raise ValueError(f"Stan refused the program. {error}") from None
        self.text, self.folders, self.source = text, folders, Source(text, folders)
        self.data = as_data(data, self.source.declared("data"))
        self.model = model = _built(text, folders, self.data)
        _check_shapes(self.source, self.data)
        self.transform = self._without("transformed parameters", "generated quantities")
        self.size, self.workers = model.param_unc_num(), cores()
        self.parameters = places_of(model.param_names())
        self.outputs = places_of(model.param_names(include_tp=True, include_gq=True))
        numbers = self.size + sum(x.size for x in self.data.values())
        self.cost = _COST_OF_A_CALL + _COST_OF_A_NUMBER * numbers
        self.identity = {"the digest of the Stan program": self.source.digest} | {
            f"the digest of the data {name}": hashlib.sha256(x.tobytes()).hexdigest()[:16]
            for name, x in self.data.items()
        }
        if self.source.drops_constants:
            self.dropped_constants = (
                "this Stan program drops those of its `~` statements and `_lupdf` terms. Write "
                "each as `target += normal_lpdf(y | mu, sigma)`."
            )
        # BridgeStan's own wrapper checks its arguments for longer than a small gradient takes.
        signature = ctypes.CFUNCTYPE(ctypes.c_int, _POINTER, _FLAG, _FLAG, *[_POINTER] * 4)
        self._gradient = signature(("bs_log_density_gradient", model.stanlib))

    def _without(self, *names: str) -> Any:
        """The program less these blocks, which the runtime computes even when they are not asked
        for. Outside the density they can fail where it did not, as a solver's tolerance can."""
        blocks = dict(self.source.blocks) | {"model": ""}
        dropped = [blocks.pop(name, "").strip() for name in names]
        return _of_blocks(blocks, self.data) if any(dropped) else self.model

    @functools.cached_property
    def _without_generated(self) -> Any:
        return self._without("generated quantities")

    def with_gradients(self, leaves: list[np.ndarray], rebuild: Rebuild) -> np.ndarray:
        points = np.ascontiguousarray(leaves[0], np.float64)
        both = np.empty((len(points), 1 + self.size))
        point, value, step = points.ctypes.data, both.ctypes.data, 8 * self.size
        gradient, model = self._gradient, self.model.model
        for row in range(len(points)):
            if gradient(model, True, True, point, value, value + 8, None):
                both[row, 0] = -np.inf
            point, value = point + step, value + step + 8
        if not np.isfinite(both[:, 0].sum()):
            rejected = ~np.isfinite(both[:, 0])
            both[rejected], both[rejected, 0] = 0, -np.inf
        return both

    def evaluate(self, leaves: list[np.ndarray], rebuild: Rebuild) -> np.ndarray:
        return self.with_gradients(leaves, rebuild)[:, 0]

    def refusal(self, point: np.ndarray) -> str | None:
        """Why Stan would not start at this point, if it would not."""
        try:
            value, gradient = self.model.log_density_gradient(point)
        except RuntimeError as error:
            return str(error)
        if not np.isfinite(value):
            return f"the log density is {value}"
        return None if np.isfinite(gradient).all() else "the gradient is not finite"

    def constrained(self, leaves: list[np.ndarray], rebuild: Rebuild) -> np.ndarray:
        """The columns of the parameters."""
        rows = np.empty((len(leaves[0]), self.model.param_num()))
        for point, row in zip(leaves[0].astype(float), rows, strict=True):
            self.transform.param_constrain(point, out=row)
        return rows

    def written(self, leaves: list[np.ndarray], rebuild: Rebuild) -> np.ndarray:
        """All columns, from points and seeds. Generated quantities that fail are NaN."""
        points, seeds, model = leaves[0].astype(float), leaves[1].tolist(), self.model
        rows = np.empty((len(points), model.param_num(include_tp=True, include_gq=True)))
        failure = None
        for point, seed, row in zip(points, seeds, rows, strict=True):
            options = {"include_tp": True, "include_gq": True, "rng": model.new_rng(seed)}
            try:
                model.param_constrain(point, out=row, **options)
            except RuntimeError as error:
                row[:], failure = np.nan, error
                with contextlib.suppress(RuntimeError):  # which leaves these NaN too
                    earlier = self._without_generated.param_constrain(point, include_tp=True)
                    row[: len(earlier)] = earlier
        if failure is not None:
            warnings.warn(
                f"Stan could not compute the generated quantities of some draws: {failure} They "
                f"are NaN there, or {NO_INTEGER} if they are integers.",
                SamplingWarning,
                stacklevel=1,
            )
        return rows

    def unconstrained(self, leaves: list[np.ndarray], rebuild: Rebuild) -> np.ndarray:
        """From the columns of the parameters."""
        try:
            return np.array([self.model.param_unconstrain(x) for x in leaves[0].astype(float)])
        except RuntimeError as error:
            raise ValueError(f"Stan refused these values of the parameters. {error}") from None

    def __reduce__(self) -> tuple[type, tuple[str, Sequence[Path], Any]]:
        return Runtime, (self.text, self.folders, self.data)

    def __repr__(self) -> str:
        return "A Stan program"
