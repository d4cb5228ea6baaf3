"""`from_stan`, and the target that it returns."""

import functools
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxmc import random
from jaxmc.backend.pytree import all_finite
from jaxmc.core.checks import describe
from jaxmc.core.function import hold
from jaxmc.core.types import KernelState, Key, Numbers, Position
from jaxmc.interop import target as base
from jaxmc.interop.stan.runtime import NO_INTEGER, Runtime
from jaxmc.interop.stan.source import read_text
from jaxmc.results.model import Draw

# No name in a Stan program may end in two underscores.
FREE = "unconstrained__"

_LOG_LIKELIHOOD = "log_lik"
_RADIUS, _TRIES, _STARTS = 2.0, 100, 256  # the first two are Stan's
_MOST_STARTING_NUMBERS = 2**22

_NO_PRIOR = (
    "A Stan program has no prior to draw from. Its model block is one sum, of prior and likelihood "
    "together."
)


def _no_prior(*args: Any) -> NoReturn:
    raise ValueError(_NO_PRIOR)


def _named(columns: Array, places: Mapping[str, np.ndarray]) -> Draw:
    return {name: columns[at] for name, at in places.items()}


def _pick(starts: Array, key: Key) -> Position:
    return {FREE: jnp.asarray(starts)[random.randint(key, (), 0, len(starts))]}


class _Functions:
    """Of the program in `runtime`, for one position or draw."""

    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime

    def logdensity(self, position: Position) -> Array:
        is_finite = all_finite(point := jnp.asarray(position[FREE]))
        return self.runtime.traced(point, is_finite)

    def record(self, state: KernelState) -> Draw:
        runtime, point = self.runtime, state.position[FREE]
        columns = runtime.call("constrained", runtime.model.param_num(), point)
        return _named(columns, runtime.parameters) | {FREE: point}

    def written(self, key: Key | None, point: Array) -> Draw:
        """The transformed parameters and generated quantities."""
        runtime = self.runtime
        seed = np.int32(0) if key is None else random.randint(key, (), 0, 2**31 - 1)
        size = runtime.model.param_num(include_tp=True, include_gq=True)
        places = {k: x for k, x in runtime.outputs.items() if k not in runtime.parameters}
        values = _named(runtime.call("written", size, (point, seed)), places)
        kinds = runtime.source.declared("generated quantities")
        integers = (name for name in values if kinds.get(name) == "int")
        return values | {k: jnp.nan_to_num(values[k], nan=NO_INTEGER).astype(int) for k in integers}


class Target(base.Target):
    """A Stan program with its data. Its position is Stan's unconstrained vector, as the one entry
    `"unconstrained__"`; `record` and the result of `fit` have the program's own variables.
    """

    hidden_sites = (FREE,)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names in its parameters block."""
        return tuple(self._runtime.parameters)

    def __init__(self, runtime: Runtime, is_new_data: bool = False) -> None:
        self._runtime, self._functions, self._is_new_data = (
            runtime,
            _Functions(runtime),
            is_new_data,
        )
        self.logdensity, self.record = (
            hold(self._functions.logdensity),
            hold(self._functions.record),
        )
        self.prior = self.draw_prior = hold(_no_prior)
        self.example, self.constraints = {FREE: jnp.zeros(runtime.size)}, {}
        self.generated_sites = tuple(x for x in runtime.outputs if x not in runtime.parameters)
        self.log_likelihood_sites = tuple({_LOG_LIKELIHOOD} & set(self.generated_sites))
        blocks = ("transformed parameters", "generated quantities")
        if not self.generated_sites and any(map(runtime.source.declared, blocks)):
            self.remarks = ("Stan's runtime wrote no transformed parameter or generated quantity.",)

    def _start(self, rng: np.random.Generator) -> np.ndarray:
        runtime = self._runtime
        point = rng.uniform(-_RADIUS, _RADIUS, runtime.size)
        if not self._held_values:
            return point
        columns = runtime.transform.param_constrain(point)
        for name, value in self._held_values.items():
            columns[runtime.parameters[name]] = value
        return runtime.unconstrained([columns[None]], tuple)[0]

    @functools.cached_property
    def init(self) -> Callable[[Key], Position]:
        """`key -> position`: as in Stan, uniform from −2 to 2 in the unconstrained vector, wherever
        the density and its gradient are finite."""
        rng, starts, refusal = np.random.default_rng(0), [], None
        for _ in range(_TRIES * 10):
            try:
                point = self._start(rng)
            except (RuntimeError, ValueError) as error:  # a bound may depend on what was drawn
                refusal = str(error)
                continue
            if (why := self._runtime.refusal(point)) is None:
                starts.append(point)
            refusal = why or refusal
            if len(starts) >= _STARTS or len(starts) * len(point) > _MOST_STARTING_NUMBERS:
                break
        if not starts:
            raise ValueError(
                f"Stan rejected all {_TRIES * 10:,} starts, the last since: {refusal}\nMend the "
                "program, or give valid starting values by name in init=."
            )
        return Partial(_pick, np.array(starts))

    def starting_at(self, values: Mapping[str, Numbers]) -> Self:
        """The same target, with an `init` that starts these parameters here and draws the rest.

        Args:
            values: by parameter, a value of its shape or one that broadcasts to it.
        """
        places = self._runtime.parameters
        if not isinstance(values, Mapping) or set(values) - set(places):
            given = list(values) if isinstance(values, Mapping) else type(values).__name__
            raise ValueError(
                f"values must be a dict of parameters, among {list(places)}, not {given}."
            )
        changed = self._copy()
        changed._held_values = dict(self._held_values) | {
            name: base.conformed(name, x, np.zeros(places[name].shape))
            for name, x in values.items()
        }
        return changed

    def normalised(self) -> NoReturn:
        dropped = self._runtime.dropped_constants
        raise ValueError(
            f"evidence cannot weigh this model. {_NO_PRIOR} "
            + (f"Besides, {dropped} Then" if dropped else "Instead")
            + " pass target.logdensity, with record=target.record and a reference of your own "
            f"for the entry {FREE!r}."
        )

    def logdensity_given(self, position: Position, observations: Draw) -> NoReturn:
        _no_prior()

    def _point(self, draw: Draw) -> Array:
        """On other data a bound may have moved, and with it the meaning of the vector."""
        if FREE in draw and not self._is_new_data:
            return draw[FREE]
        runtime, columns = self._runtime, jnp.zeros(self._runtime.model.param_num())
        for name, places in runtime.parameters.items():
            if name not in draw or draw[name].shape != places.shape:
                raise ValueError(
                    f"On this data the parameter {name!r} has shape {places.shape}, and the draws "
                    "have no such one. Predict new groups in the generated quantities."
                )
            columns = columns.at[places].set(draw[name])
        return runtime.call("unconstrained", runtime.size, columns)

    def draw_summed(self, key: Key, draw: Draw) -> Draw:
        """The transformed parameters and generated quantities of one draw."""
        return self._functions.written(key, self._point(draw))

    def draw_predictive(self, key: Key, draw: Draw) -> Draw:
        """The generated quantities but `log_lik`, drawn anew."""
        generated = self._runtime.source.declared("generated quantities").keys() - {_LOG_LIKELIHOOD}
        if not generated:
            raise ValueError("This Stan program predicts nothing. Add generated quantities to it.")
        return {k: x for k, x in self.draw_summed(key, draw).items() if k in generated}

    def pointwise(self, draw: Draw) -> Draw:
        """The generated quantity `log_lik`."""
        if not self.log_likelihood_sites:
            raise ValueError(
                "This Stan program has no log_lik. Add that generated quantity, with the log "
                "likelihood of each observation."
            )
        return {_LOG_LIKELIHOOD: self._functions.written(None, self._point(draw))[_LOG_LIKELIHOOD]}

    def with_data(self, data: Any = None, /, **changes: Any) -> "Target":
        """The program on other `data`; or on its own, with some variables changed."""
        runtime = self._runtime
        given = runtime.data if data is None else data
        return Target(
            Runtime(runtime.text, runtime.folders, {**given, **changes} if changes else given), True
        )

    @property
    def observed_data(self) -> Mapping[str, ArrayLike]:
        """The data that the model block gives a distribution."""
        runtime = self._runtime
        return {
            name: runtime.data[name] for name in runtime.source.outcomes() if name in runtime.data
        }

    @property
    def constant_data(self) -> Mapping[str, ArrayLike]:
        """All other data."""
        observed = self.observed_data
        return {name: x for name, x in self._runtime.data.items() if name not in observed}


def from_stan(
    program: str | os.PathLike[str],
    data: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    *,
    include_paths: Sequence[str | os.PathLike[str]] = (),
) -> Target:
    """A Stan program with its data, for `jaxmc.fit`. It needs the extra `stan`, and no compiler.

    Stan computes the log density and its gradient, on the CPU and on all its cores, wherever JAX
    runs. A `reject` or a domain error rejects the proposal, as in Stan.

    Args:
        program: the path of a `.stan` file, or the program's text.
        data: a dict of numbers, lists, NumPy arrays or pandas objects; or the path of Stan's JSON.
        include_paths: folders in which `#include` looks first. Then it looks beside the file, or
            for a text in the working directory.

    Returns:
        A target. The result of `fit` has the program's parameters, transformed parameters and
        generated quantities, whose random numbers follow the key.
    """
    if not isinstance(program, str | os.PathLike):
        raise TypeError(f"program must be a path or Stan's text, but it is {describe(program)}.")
    paths = [include_paths] if isinstance(include_paths, str | os.PathLike) else include_paths
    folders = [Path(x).expanduser().resolve() for x in paths]
    if isinstance(program, str) and re.search(r"[{;\n]|^\s*#include", program):
        text, beside = program, Path.cwd()
    else:
        path = Path(program).expanduser().resolve()
        try:
            text, beside = read_text(path), path.parent
        except UnicodeDecodeError as error:
            raise ValueError(f"{path} is not UTF-8, as Stan needs ({error}). Save it so.") from None
    runtime = Runtime(text, [*folders, beside], data)
    if not runtime.size:
        raise ValueError("This Stan program has no parameters, so there is nothing to sample.")
    return Target(runtime)
