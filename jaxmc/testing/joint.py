"""The joint-distribution test of a posterior kernel (Geweke 2004)."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.batching import map_chains
from jaxmc.backend.calls import one_call
from jaxmc.backend.compiling import compiled
from jaxmc.backend.layout import Layout
from jaxmc.backend.memory import check_room
from jaxmc.backend.pytree import Node, PyTree, one_chain, size_of
from jaxmc.core import traits
from jaxmc.core.checks import check_count, check_fraction
from jaxmc.core.function import Function, as_function, optional_function
from jaxmc.core.kernel import Kernel
from jaxmc.core.loops import loop_for
from jaxmc.core.plain import as_kernel
from jaxmc.core.position import Position, as_position, coordinate_names, show_chain
from jaxmc.core.types import Key
from jaxmc.random.bits import Stream, check_key, step_key
from jaxmc.testing.features import as_matrix, features_for, residuals_for
from jaxmc.testing.invariance import InvarianceReport, compare, share_moved


class Model(Node):
    draw_prior: Function
    draw_data: Function
    make_kernel: Function
    statistics: Function | None
    layout: Layout

    def kernel_for(self, data: PyTree) -> Kernel:
        kernel = as_kernel(self.make_kernel(data), "What make_kernel(data) returns")
        if not traits.is_memoryless(kernel):
            raise ValueError(
                "make_kernel returns a kernel with hidden chains, such as tempering, which new "
                "data would leave behind. Test the kernel inside it."
            )
        return kernel

    def joint(self, parameters: Position, data: PyTree) -> dict[str, PyTree]:
        extra = {} if self.statistics is None else as_position(self.statistics(parameters, data))
        return {"parameters": parameters, "data": data, "statistics": extra}


@compiled
def _from_the_prior(key: Key, model: Model) -> dict[str, PyTree]:
    def one_draw(chain: Array) -> dict[str, PyTree]:
        prior_key, data_key = random.split(step_key(key, np.uint32(Stream.START), chain, 0))
        parameters = as_position(model.draw_prior(prior_key))
        data = as_position(model.draw_data(data_key, parameters))
        return model.joint(model.kernel_for(data).prepare(parameters), data)

    return map_chains(one_draw, model.layout.indices())


@compiled
def _advance(key: Key, model: Model, joints: PyTree, first: Array, last: Array) -> PyTree:
    def one_chain(chain: Array, joint: PyTree) -> PyTree:
        def alternate(done: Array, joint: PyTree) -> PyTree:
            own_key = step_key(key, np.uint32(Stream.RUN), chain, first + done)
            data_key, kernel_key = random.split(own_key)
            data = as_position(model.draw_data(data_key, joint["parameters"]))
            kernel = model.kernel_for(data)
            # The kernel goes last: fresh data would hide one that ignores them.
            moved = kernel(kernel_key, kernel.init(joint["parameters"]))
            return model.joint(moved.position, data)

        return loop_for(last - first, alternate, joint, key)

    return map_chains(one_chain, model.layout.indices(), joints)


@one_call()
def check_joint(
    key: Key,
    make_kernel: Callable[[PyTree], Any],
    draw_prior: Callable[[Array], Position],
    draw_data: Callable[[Array, Position], PyTree],
    *,
    statistics: Callable[[Position, PyTree], PyTree] | None = None,
    chains: int = 32_768,
    steps: int = 20,
    error_rate: float = 1e-3,
) -> InvarianceReport:
    """Test a posterior kernel with no exact draws from the posterior.

    Each chain starts from a draw of the prior, then alternates fresh data given its parameters
    with one step of the kernel for those data. If the kernel keeps the posterior, the pair keeps
    the model's joint law. That is tested as in `check_invariance`, by exact sign tests.

    Args:
        key: a JAX key.
        make_kernel: `data -> kernel`, or a function `(key, parameters) -> parameters`. The data
            are traced, so use `jax.numpy` on them.
        draw_prior: `key -> parameters`. The prior must be proper, and is best not very diffuse.
        draw_data: `(key, parameters) -> data`.
        statistics: `(parameters, data) -> pytree` of further quantities to test. The log
            likelihood is a sensitive one.
        chains: more chains detect smaller errors, as 1/√chains.
        steps: how many alternations each chain makes.
        error_rate: the chance of failing a correct kernel.

    Returns:
        A report that is true if the check `passed`, and prints why.

    Reference:
        Geweke (2004).

    >>> import jax, jaxmc
    >>> from jaxmc.random import normal
    >>> def make_kernel(y):
    ...     return jaxmc.random_walk(lambda mean: -0.5 * (mean**2 + (y - mean) ** 2))
    >>> jaxmc.testing.check_joint(
    ...     jax.random.key(0), make_kernel, normal, lambda key, mean: mean + normal(key)).passed
    True
    """
    check_key(key)
    if isinstance(make_kernel, Kernel):
        raise TypeError("make_kernel must be a function data -> kernel, but it is a kernel.")
    chains, steps = check_count("chains", chains, 100, 2**30), check_count("steps", steps)
    error_rate, spare = float(check_fraction("error_rate", error_rate)), min(chains, 4096)
    model = Model(
        draw_prior=as_function("draw_prior", draw_prior),
        draw_data=as_function("draw_data", draw_data),
        make_kernel=as_function("make_kernel", make_kernel),
        statistics=optional_function("statistics", statistics),
        layout=Layout(chains=spare + chains),
    )
    size = size_of(jax.eval_shape(_from_the_prior, key, model))
    check_room(10 * size, f"The parameters and data of {chains:,} chains", "Lower chains=.")
    joints = jax.device_get(_from_the_prior(key, model))
    for chain in np.flatnonzero(~np.isfinite(as_matrix(joints)).all(axis=1))[:1]:
        raise ValueError(
            f"The model gave a draw that is not finite: {show_chain(joints, int(chain))}. A "
            "diffuse prior can overflow; test the same code with a tighter one."
        )
    examples = jax.tree.map(lambda x: x[:spare], joints)
    before = jax.tree.map(lambda x: x[spare:], joints)
    afters, done = {}, 0
    for step in sorted({1, min(4, steps), steps}):
        joints, done = _advance(key, model, joints, np.int32(done), np.int32(step)), step
        afters[f"after step {step}"] = jax.tree.map(lambda x: np.asarray(x)[spare:], joints)

    own = features_for({"parameters": examples["parameters"]})
    whole, residuals = features_for(examples), residuals_for(examples, "parameters", "data")

    def features(joints: PyTree) -> dict[str, np.ndarray]:
        found = whole(joints) | own({"parameters": joints["parameters"]}) | residuals(joints)
        if statistics is None:
            return found
        names = coordinate_names({"statistics": one_chain(joints["statistics"])}, None)
        return found | dict(zip(names, as_matrix(joints["statistics"]).T, strict=True))

    p_value, worst = compare(examples, before, afters, features)
    moved = share_moved(before["parameters"], (after["parameters"] for after in afters.values()))
    return InvarianceReport(p_value, error_rate, moved, worst)
