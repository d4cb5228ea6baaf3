"""The tests that every kernel goes through. A module runs them with `TestName = suite(CASES)`."""

import inspect
import io
import pickle
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import jaxmc
from jaxmc.core.function import Function
from tests import accelerators

# For each test of a correct kernel; with some 100 of them the suite errs once in 100 reseedings.
ERROR_RATE = 1e-4


class Case(NamedTuple):
    """`build(data)` is the kernel of a target that depends on the float array `data` through its
    leaves, and `draw_exact(key)` samples that target at `data = 1`. `broken()` is a twin with a
    planted bug."""

    build: Callable
    draw_exact: Callable
    broken: Callable
    chains: int = 16_384


def data(value=1.0):
    return np.asarray(value, jax.dtypes.canonicalize_dtype(float))


def check(case, kernel):
    return jaxmc.testing.check_invariance(
        jax.random.key(0),
        kernel,
        case.draw_exact,
        chains=case.chains,
        error_rate=ERROR_RATE,
        settle=40,
    )


def users_own_loop(kernel, keys, positions):
    def one_chain(key, position):
        steps = jax.random.split(key, 6)
        return jax.lax.scan(
            lambda state, key: (kernel(key, state), None), kernel.init(position), steps
        )[0]

    return jax.vmap(one_chain)(keys, positions).position


class UsersPickler(pickle.Pickler):
    """Takes the tests' functions, many of them lambdas, as given. All that we add must pickle."""

    def __init__(self, stream):
        super().__init__(stream)
        self.kept = []

    def persistent_id(self, value):
        if not inspect.isfunction(value) or value.__module__.startswith(("jaxmc", "optax")):
            return None
        self.kept.append(value)
        return len(self.kept) - 1


def with_a_product_in_every_function(monkeypatch):
    """Make the float results of the user's functions depend on an `X @ beta`."""
    calls, call = [], Function.__call__

    def scaled(value):
        if not (isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating)):
            return value
        calls.append(None)
        product = jnp.eye(2, dtype=value.dtype) @ jnp.stack([value.ravel()] * 2)
        return product[0].reshape(value.shape)

    monkeypatch.setattr(
        Function, "__call__", lambda *args, **kwargs: jax.tree.map(scaled, call(*args, **kwargs))
    )
    return calls


def suite(cases):
    names = {id(case): name for name, case in cases.items()}

    @pytest.mark.parametrize("case", cases.values(), ids=cases.keys())
    @pytest.mark.usefixtures("quick_to_compile")
    class Suite:
        def test_is_invariant_and_moves(self, case):
            report = check(case, case.build(data()))
            assert report.passed, str(report)

        @pytest.mark.slow
        def test_is_invariant_and_moves_in_float64(self, case, float64):
            report = check(case, case.build(data()))
            assert report.passed, str(report)

        def test_broken_twin_is_rejected(self, case):
            report = check(case, case.broken())
            assert not report.invariant, str(report)

        def test_runs_in_float64_in_a_users_own_loop_without_recompiling(self, case, float64):
            mesh, by_chain = Mesh(np.array(jax.devices()[:1]), ("chains",)), PartitionSpec("chains")
            traces = []

            @jax.jit
            def program(kernel, keys):
                traces.append(None)
                positions = jax.vmap(case.draw_exact)(keys[0])
                specs = (PartitionSpec(), by_chain, by_chain)
                loop = jax.shard_map(users_own_loop, mesh=mesh, in_specs=specs, out_specs=by_chain)
                return positions, loop(kernel, keys[1], positions)

            keys = jax.random.split(jax.random.key(0), (2, 64))
            starts, first = program(case.build(data()), keys)
            _, second = program(case.build(data(1.5)), keys)
            assert len(traces) == 1
            assert all(x.dtype != np.float32 for x in jax.tree.leaves(first))
            assert jax.tree.structure(first) == jax.tree.structure(starts)
            for other in (starts, second):
                assert not jax.tree.all(jax.tree.map(np.array_equal, first, other))

        def test_pickles(self, case):
            kernel = case.build(data())
            stream = io.BytesIO()
            pickler = UsersPickler(stream)
            pickler.dump(kernel)

            class Loader(pickle.Unpickler):
                def persistent_load(self, number):
                    return pickler.kept[number]

            copy = Loader(io.BytesIO(stream.getvalue())).load()

            def step(kernel, key):
                return kernel(key, kernel.init(case.draw_exact(key))).position

            assert jax.tree.structure(copy) == jax.tree.structure(kernel)
            assert all(map(np.array_equal, *map(jax.tree.leaves, (copy, kernel))))
            key = jax.random.key(0)
            assert jax.eval_shape(step, copy, key) == jax.eval_shape(step, kernel, key)

        def test_lowers_for_cuda_and_tpu(self, case, request, monkeypatch, as_if_on_a_gpu):
            """Precise products, no float64, and as many waits for the host as are listed."""
            calls = with_a_product_in_every_function(monkeypatch)
            key, kernel = jax.random.key(0), case.build(data())
            start = jax.vmap(lambda key: kernel.init(case.draw_exact(key)))
            states = jax.eval_shape(start, jax.random.split(key, 8))
            counts = []
            for verb in (
                lambda *args: jaxmc.run(*args, 10).draws,
                lambda *args: jax.tree.leaves(jaxmc.warmup(*args, 10)),
            ):
                cuda, tpu = texts = accelerators.lowered(verb, key, kernel, states)
                for text in texts:
                    assert all(accelerators.products(text))
                    assert accelerators.products(text) or not calls
                    assert not accelerators.has_wide_types(text)
                counts.append(np.maximum(*map(accelerators.host_waits, (cuda, tpu))).tolist())
            (*in_run, sent), (*in_warmup, sent_in_warmup) = counts
            assert sent == sent_in_warmup == 0
            name, row = names[id(case)], [*in_run, *in_warmup]
            if request.config.getoption("--update-counts"):
                accelerators.list_counts(name, row)
            assert accelerators.listed_counts(name) == row, "If it is meant, pass --update-counts."

    return Suite
