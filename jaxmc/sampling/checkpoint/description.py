"""What identifies a run of chains: its arguments and code, and its log densities."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxmc.backend.function import arrays_of
from jaxmc.backend.host import host_functions
from jaxmc.backend.jaxprs import equations
from jaxmc.backend.layout import map_numbers
from jaxmc.backend.pytree import PyTree, named_leaves, one_chain
from jaxmc.core.function import Function
from jaxmc.core.kernel import Kernel
from jaxmc.core.types import KernelState
from jaxmc.random.threefry import KEY_TYPE
from jaxmc.sampling.checkpoint import identity
from jaxmc.sampling.checkpoint.identity import Facts, digest
from jaxmc.sampling.initialise import states_at
from jaxmc.sampling.loop import Settings
from jaxmc.sampling.progress import draw_shapes
from jaxmc.storage.trees import as_numpy, by_path

_COMPARED_CHAINS = 32
# Rounding is amplified where the density is steep, as it may be at a few chains.
_UNLUCKY_SHARE = 0.25


def _shown(value: Any) -> str:
    array = as_numpy(value)
    return str(array.tolist()) if array.size <= 4 else f"{list(array.shape)} #{digest(array)}"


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


def _traced(function: Callable[..., PyTree], *args: PyTree) -> tuple[str, list[Any], Any]:
    """A digest of what `function` computes, in whatever order; the constants in that; and what
    it calls on the host."""
    program = jax.make_jaxpr(function)(*args)
    eqns = [eqn for eqn, _ in equations(program)]
    bodies = [program, *(x for eqn in eqns for x in jax.tree.leaves(eqn.params))]
    constants = [x for body in bodies for x in getattr(body, "consts", ())]
    atoms = [*program.jaxpr.outvars, *(atom for eqn in eqns for atom in eqn.invars)]
    lines = [*{digest(x) for x in (*constants, *(x.val for x in atoms if isinstance(x, Literal)))}]
    for eqn in eqns:
        numbers = [x for x in jax.tree.leaves(eqn.params) if isinstance(x, int)]
        lines.append(f"{eqn.primitive.name}{numbers}")
    on_host = host_functions(program.jaxpr)
    return hashlib.sha256("".join(sorted(lines)).encode()).hexdigest()[:16], constants, on_host


def _computations(settings: Settings, states: KernelState) -> tuple[Facts, Facts, Facts]:
    """The digests of the step, the record and the optimizer; the step's arrays; and what
    identifies its functions on the host."""
    kernel, recording, optimizer = settings.kernel, settings.recording, settings.optimizer
    assert recording is not None
    assert optimizer is not None

    def record(state: KernelState, count: Array) -> PyTree:
        memories = recording.init(kernel, state, settings.layout.chains)
        return recording.draw(kernel, state), recording.update(kernel, memories, state, count)

    step, constants, on_host = _traced(
        lambda key, state: kernel(key, state), KEY_TYPE, one_chain(states)
    )
    tuning = _traced(lambda x: optimizer(x, x, optimizer(x)), {"scale": np.float32(0)})[0]
    traced = {
        "the code of the kernel's functions, or what they close over,": step,
        "the constants of record": _traced(record, one_chain(states), np.int32(0))[0],
        "the optimizer": tuning if settings.warmup else "",
    }
    shapes = {np.shape(x) for x in constants}
    # No trace shows which arrays a function on the host reads.
    arrays = {name: x for name, x in arrays_of(kernel) if on_host or x.shape in shapes}
    return traced, arrays, {k: x for each in on_host for k, x in each.identity.items()}


def _some_of(leaf: Any) -> list[float]:
    """The first numbers of an array, and others at golden-ratio steps, which no shape divides."""
    values = as_numpy(leaf).ravel()
    places = (np.arange(min(values.size, 16)) * (5**0.5 - 1) / 2 % 1 * values.size).astype(int)
    return np.concatenate([values[:16], values[places]]).astype(float).tolist()


def describe(settings: Settings, states: KernelState) -> Facts:
    assert settings.recording is not None
    starts = {name: _some_of(leaf) for name, leaf in named_leaves(states.position).items()}
    traced, arrays, on_host = _computations(settings, states)
    arguments = {
        "the key": str(as_numpy(settings.key).tolist()),
        "chains": settings.layout.chains,
        "warmup": settings.warmup,
        "thin": settings.thin,
        "the position": _shapes(one_chain(states.position)),
        "the recorded draw": _shapes(draw_shapes(settings, states)),
        "the recorders": ", ".join(map(repr, settings.recording.recorders)),
        **dict(_settings(settings.kernel, "kernel")),
        **on_host,
    }
    return identity.of_run(arguments, arrays, starts=starts, traced=traced)


def densities_at(kernel: Kernel, states: KernelState, positions: PyTree) -> dict[str, np.ndarray]:
    """By path, the log densities that `states` like these have at the first `positions`, and the
    kernel's own coordinates there."""
    if not any(path.endswith("logdensity") for path in by_path(states)):
        return {}
    found = states_at(kernel, map_numbers(lambda x: np.asarray(x)[:_COMPARED_CHAINS], positions))
    return {
        path: as_numpy(x)
        for path, x in by_path(found).items()
        if {"logdensity", "position"} & set(path.split("/"))
    }


def _pairs(leaves: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each log density with its path and the coordinates beside it, for the first chains."""
    for path, values in leaves.items():
        if path.rpartition("/")[2] == "logdensity":
            beside = path.removesuffix("logdensity") + "position/"
            entries = [x for name, x in sorted(leaves.items()) if f"{name}/".startswith(beside)]
            flat = [
                x.reshape(*values.shape, -1)
                for x in entries
                if x.size and x.shape[: values.ndim] == values.shape
            ]
            point = np.concatenate([np.zeros((*values.shape, 0)), *flat], axis=-1)
            yield path, values[:_COMPARED_CHAINS], point[:_COMPARED_CHAINS]


def has_same_density(
    then: Mapping[str, np.ndarray], now: Mapping[str, np.ndarray], are_cached: bool
) -> bool | None:
    """Whether the log densities agree wherever the coordinates do; None if that is nowhere.

    Those that `are_cached` in a combinator's parts may be stale, so they can only confirm.
    """
    verdicts = []
    for path, values, point in _pairs(then):
        compared, agree = np.zeros((2, *values.shape), bool)
        for _, new_values, new_point in _pairs(now):
            if new_point.shape == point.shape:
                here = np.isclose(point, new_point, 1e-3, 1e-3, equal_nan=True).all(axis=-1)
                compared |= here
                agree |= here & identity.are_close(values, new_values)
        # Of a ladder's rungs, only the cold one is sure to be at the chain's position.
        compared, agree = (x.reshape(len(x), -1).any(axis=1) for x in (compared, agree))
        holds = bool(agree.sum() >= (1 - _UNLUCKY_SHARE) * compared.sum())
        if compared.any() and (holds or not (are_cached and "parts/" in path)):
            verdicts.append(holds)
    return all(verdicts) if verdicts else None
