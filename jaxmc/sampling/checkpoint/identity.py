"""Is this the run that made the checkpoint? Three tests, from the plainest to the most general.

1. The arguments, the shapes, and the kernel's settings and data, compared by name.
2. A digest of the operations and constants in the traced step, which holds whatever the user's
   functions read. Tracing differs between releases, so this applies only under the same JAX and
   jaxmc. The arrays that they read are also compared by name, under any.
3. A probe: the step after the saved one, recomputed, and compared to within rounding.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from jax import Array
from jax.extend.core import Literal

from jaxmc.backend.captured import reachable
from jaxmc.backend.function import is_function
from jaxmc.backend.jaxprs import equations
from jaxmc.backend.pytree import PyTree, named_leaves, one_chain
from jaxmc.core.function import Function
from jaxmc.core.kernel import Kernel
from jaxmc.core.types import KernelState
from jaxmc.sampling.checkpoint.saves import as_numpy, by_path
from jaxmc.sampling.devices import KEY_TYPE
from jaxmc.sampling.loop import Settings
from jaxmc.sampling.progress import draw_shapes

Facts = dict[str, Any]

_PROBED_CHAINS = 32
_TOLERANCE = 1e-4
# Rounding on other hardware can flip a decision or be amplified, in a few chains.
_UNLUCKY_SHARE = 0.25


def _digest(value: Any) -> str:
    array = as_numpy(value)
    return hashlib.sha256(np.ascontiguousarray(array).tobytes()).hexdigest()[:16]


def _shown(value: Any) -> str:
    array = as_numpy(value)
    return str(array.tolist()) if array.size <= 4 else f"{list(array.shape)} #{_digest(array)}"


def _shapes(tree: PyTree) -> str:
    return ", ".join(f"{name}: {x.dtype}{list(x.shape)}" for name, x in named_leaves(tree).items())


def _settings(kernel: Kernel, prefix: str) -> Iterator[tuple[str, str]]:
    yield f"the kind of {prefix}", type(kernel).__name__
    for field in dataclasses.fields(kernel):  # type: ignore[arg-type]
        name, value = f"{prefix}.{field.name}", getattr(kernel, field.name)
        inner = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Kernel))
        if value is None or isinstance(value, str | int):
            yield name, repr(value)
        elif any(isinstance(node, Kernel) for node in inner):
            for number, part in enumerate(node for node in inner if isinstance(node, Kernel)):
                yield from _settings(part, f"{name}[{number}]")
        elif not field.metadata.get("static"):
            label = f"the data of {name}" if isinstance(value, Function) else name
            yield label, ", ".join(map(_shown, inner))


def _traced(function: Callable[..., PyTree], *args: PyTree) -> tuple[str, list[Any]]:
    """A digest of what `function` computes, in whatever order, and the constants in that."""
    program = jax.make_jaxpr(function)(*args)
    eqns = [eqn for eqn, _ in equations(program)]
    bodies = [program, *(x for eqn in eqns for x in jax.tree.leaves(eqn.params))]
    constants = [x for body in bodies for x in getattr(body, "consts", ())]
    atoms = [*program.jaxpr.outvars, *(atom for eqn in eqns for atom in eqn.invars)]
    lines = [*{_digest(x) for x in (*constants, *(x.val for x in atoms if isinstance(x, Literal)))}]
    for eqn in eqns:
        numbers = [x for x in jax.tree.leaves(eqn.params) if isinstance(x, int)]
        lines.append(f"{eqn.primitive.name}{numbers}")
    return hashlib.sha256("".join(sorted(lines)).encode()).hexdigest()[:16], constants


@functools.cache
def releases() -> str:
    """Names the code that traced the step. A clone's version number says too little."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        source.update(path.read_bytes())
    return f"jax {jax.__version__}, optax {optax.__version__}, jaxmc #{source.hexdigest()[:16]}"


def _arrays(tree: PyTree) -> Iterator[tuple[str, Any]]:
    for function in filter(is_function, jax.tree.leaves(tree, is_leaf=is_function)):
        yield from reachable(function).items()


def _computations(settings: Settings, states: KernelState) -> tuple[Facts, Facts]:
    """The digests of the step, the record and the optimizer; and those of the step's arrays."""
    kernel, recording, optimizer = settings.kernel, settings.recording, settings.optimizer
    assert recording is not None
    assert optimizer is not None

    def record(state: KernelState, count: Array) -> PyTree:
        memories = recording.init(kernel, state, settings.layout.chains)
        return recording.draw(kernel, state), recording.update(kernel, memories, state, count)

    step, constants = _traced(lambda key, state: kernel(key, state), KEY_TYPE, one_chain(states))
    tuning = _traced(lambda x: optimizer(x, x, optimizer(x)), {"scale": np.float32(0)})[0]
    traced = {
        "the code of the kernel's functions, or what they close over,": step,
        "the constants of record": _traced(record, one_chain(states), np.int32(0))[0],
        "the optimizer": tuning if settings.warmup else "",
    }
    shapes = {np.shape(x) for x in constants}
    return traced, {name: _digest(x) for name, x in _arrays(kernel) if x.shape in shapes}


def _some_of(leaf: Any) -> list[float]:
    """The first numbers of an array, and others at golden-ratio steps, which no shape divides."""
    values = as_numpy(leaf).ravel()
    places = (np.arange(min(values.size, 16)) * (5**0.5 - 1) / 2 % 1 * values.size).astype(int)
    return np.concatenate([values[:16], values[places]]).astype(float).tolist()


def describe(settings: Settings, states: KernelState) -> Facts:
    assert settings.recording is not None
    starts = {name: _some_of(leaf) for name, leaf in named_leaves(states.position).items()}
    traced, arrays = _computations(settings, states)
    return {
        "arguments": {
            "the key": str(as_numpy(settings.key).tolist()),
            "chains": settings.layout.chains,
            "warmup": settings.warmup,
            "thin": settings.thin,
            "the position": _shapes(one_chain(states.position)),
            "the recorded draw": _shapes(draw_shapes(settings, states)),
            "the recorders": ", ".join(map(repr, settings.recording.recorders)),
            **dict(_settings(settings.kernel, "kernel")),
        },
        "starts": starts,
        "releases": releases(),
        "traced": traced,
        "arrays": arrays,
    }


def data_of(tree: PyTree) -> Facts:
    """A digest of each array that the functions in `tree` can reach, by its name."""
    return {f"the digest of the array {name}": _digest(x) for name, x in _arrays(tree)}


def changes(then: Facts, now: Facts) -> list[str]:
    return [
        f"{name} was {'none' if then[name] == '' else then[name]} and is now "
        f"{'none' if now[name] == '' else now[name]}"
        for name in then
        if name in now and then[name] != now[name]
    ]


def differences(then: Facts, now: Facts) -> list[str]:
    """Tests 1 and 2."""
    if found := changes(then["arguments"], now["arguments"]):
        return found
    for name, start in then["starts"].items():
        if not np.allclose(
            start, now["starts"][name], 1e-5, 1e-5 * np.max(np.abs(start), initial=0)
        ):
            return [f"init starts {name} elsewhere"]
    found = [
        f"the array {x}" for x, was in then["arrays"].items() if now["arrays"].get(x, was) != was
    ]
    if then["releases"] == now["releases"]:
        found += [name for name, was in then["traced"].items() if was != now["traced"][name]]
    return [f"{name} changed" for name in found]


def probe_of(peeked: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[:_PROBED_CHAINS], peeked)


def probe_differences(then: PyTree, now: PyTree) -> list[str]:
    """Test 3."""
    before, after = (
        {name: as_numpy(x).astype(float).reshape(len(x), -1) for name, x in by_path(tree).items()}
        for tree in (then, now)
    )

    def size(values: np.ndarray) -> np.ndarray:
        return np.max(np.abs(values), axis=1, where=np.isfinite(values), initial=0, keepdims=True)

    # A log acceptance ratio inherits the rounding of the log densities that it is made from.
    densities = [size(x) for name, x in before.items() if name.endswith("/logdensity")]
    inherited = 1e-5 * np.max(densities, axis=0) if densities else 0
    names = []
    for name, old in before.items():
        slack = _TOLERANCE * size(old).mean() + (0 if "/position" in name else inherited)
        with np.errstate(invalid="ignore"):
            close = np.isclose(after[name], old, _TOLERANCE, slack, equal_nan=True)
        if np.mean(~close.all(axis=1)) > _UNLUCKY_SHARE:
            names.append(name.removeprefix("chains/"))
    if not names:
        return []
    return [
        f"a step from the saved state now gives another {names[0]}, so the log density, its data, "
        "the kernel or what is recorded has changed"
    ]
