"""Is this the run that made the checkpoint? Three tests, from the plainest to the most general.

1. The arguments, the shapes, and the kernel's settings and data, compared by name.
2. A digest of the constants in the traced step, which holds whatever the user's functions close
   over. Tracing differs between releases, so this applies only under the same JAX and jaxmc.
3. A probe: the step after the saved one, recomputed, and compared to within rounding.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from jax.extend.core import Literal

from jaxmc.backend.pytree import PyTree, named_leaves, one_chain
from jaxmc.core.function import Function
from jaxmc.core.kernel import Kernel
from jaxmc.sampling.checkpoint.saves import as_numpy, by_path
from jaxmc.sampling.driver import draw_shapes
from jaxmc.sampling.phases import Plan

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


def _constants(program: Any, seen: set[int]) -> Iterator[Any]:
    jaxpr = getattr(program, "jaxpr", program)
    if id(program) in seen or not hasattr(jaxpr, "eqns"):
        return
    seen.add(id(program))
    yield from getattr(program, "consts", ())
    for atoms in (jaxpr.outvars, *(eqn.invars for eqn in jaxpr.eqns)):
        yield from (atom.val for atom in atoms if isinstance(atom, Literal))
    for eqn in jaxpr.eqns:
        for inner in jax.tree.leaves(eqn.params):
            yield from _constants(inner, seen)


def _constants_digest(function: Any, *args: Any) -> str:
    digests = set(map(_digest, _constants(jax.make_jaxpr(function)(*args), set())))
    return hashlib.sha256("".join(sorted(digests)).encode()).hexdigest()[:16]


@functools.cache
def releases() -> str:
    """Names the code that traced the step. A clone's version number says too little."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        source.update(path.read_bytes())
    return f"jax {jax.__version__}, optax {optax.__version__}, jaxmc #{source.hexdigest()[:16]}"


def _traced(plan: Plan) -> Facts:
    key, kernel, states, recording, optimizer, warmup, _, layout = plan

    def step(key: Any, kernel: Kernel, state: Any) -> Any:
        return kernel(key, state)

    def record(state: Any, count: Any) -> Any:
        memories = recording.init(kernel, state, layout.chains)
        return recording.draw(kernel, state), recording.update(kernel, memories, state, count)

    def tune(x: Any) -> Any:
        update = optax.with_extra_args_support(optimizer).update
        return update(x, optimizer.init(x), x, value=x, grad=x, value_fn=lambda x: x**2)

    state, key = one_chain(states), jax.eval_shape(jax.random.key, 0)
    return {
        "the data or constants that the kernel's functions close over": _constants_digest(
            step, key, kernel, state
        ),
        "the constants of record": _constants_digest(record, state, np.int32(0)),
        "the optimizer": _constants_digest(tune, np.float32(0)) if warmup else "",
    }


def _some_of(leaf: Any) -> list[float]:
    """The first numbers of an array, and others at golden-ratio steps, which no shape divides."""
    values = as_numpy(leaf).ravel()
    places = (np.arange(min(values.size, 16)) * (5**0.5 - 1) / 2 % 1 * values.size).astype(int)
    return np.concatenate([values[:16], values[places]]).astype(float).tolist()


def describe(plan: Plan) -> Facts:
    key = jax.random.key_data(plan.key) if plan.key.ndim == 0 else plan.key
    starts = {name: _some_of(leaf) for name, leaf in named_leaves(plan.states.position).items()}
    return {
        "arguments": {
            "the key": str(np.asarray(key).tolist()),
            "chains": plan.layout.chains,
            "warmup": plan.warmup,
            "thin": plan.thin,
            "the position": _shapes(one_chain(plan.states.position)),
            "the recorded draw": _shapes(draw_shapes(plan.kernel, plan.recording, plan.states)),
            "the recorders": ", ".join(map(repr, plan.recording.recorders)),
            **dict(_settings(plan.kernel, "kernel")),
        },
        "starts": starts,
        "releases": releases(),
        "traced": _traced(plan),
    }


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
    if then["releases"] != now["releases"]:
        return []
    return [f"{name} changed" for name, x in then["traced"].items() if x != now["traced"][name]]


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
