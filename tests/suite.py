"""The tests that every kernel goes through. A module runs them with `TestName = suite(CASES)`."""

import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import jaxmc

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


def suite(cases):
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

        def test_lowers_for_cuda_and_tpu_with_no_host_callback(self, case, monkeypatch):
            monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

            def program(key, kernel):
                states = jax.vmap(lambda key: kernel.init(case.draw_exact(key)))(
                    jax.random.split(key, 8)
                )
                kernel, states = jaxmc.warmup(key, kernel, states, 10)
                return jaxmc.run(key, kernel, states, 10).draws

            kernel = case.build(data())
            leaves, structure = jax.tree.flatten(kernel)
            flat = jax.jit(lambda key, leaves: program(key, jax.tree.unflatten(structure, leaves)))
            exported = jax.export.export(flat, platforms=("cuda", "tpu"))(jax.random.key(0), leaves)
            assert exported.platforms == ("cuda", "tpu")
            assert not re.search(r"custom_call @\w*callback", exported.mlir_module())

    return Suite
