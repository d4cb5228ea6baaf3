"""However a run is fitted to the machine, its draws are the same."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmc
from jaxmc.backend import memory
from jaxmc.backend.layout import Layout
from jaxmc.sampling import devices, driver, tuning
from tests.sampling.chains import KEY, WALK, compilations, walkers

ROWS = np.random.default_rng(0).normal(size=20_000).astype(np.float32)
RECORD = (lambda state: state.position, jaxmc.Moments())


def costly(mean):
    return -jnp.sum(jnp.sort(jnp.abs(ROWS - mean))[::1000])


def sample(chains):
    result = jaxmc.sample(KEY, jaxmc.random_walk(costly), 0.0, chains, 6, 5, record=RECORD)
    return result.draws, result.kernel.scale, result.recorded[1].mean.value, result.acceptance


@pytest.fixture
def layouts(monkeypatch):
    """The layouts that runs were given."""
    found, arranged = [], devices.arranged

    def watched(*args):
        found.append((layout := arranged(*args))[0])
        return layout

    monkeypatch.setattr(devices, "arranged", watched)
    return found


def assert_same_to_rounding(found, expected):
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(a, b, atol=1e-4, strict=True)


def test_a_costly_model_gets_a_thread_on_every_core(layouts, monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 1)
    alone = sample(5)
    monkeypatch.setattr(devices, "cores", lambda: 3)
    assert_same_to_rounding(sample(5), alone)
    assert [(x.groups, x.threads) for x in layouts] == [(5, 1)] * 2 + [(5, 3)] * 2


def test_chains_that_do_not_fit_at_once_run_in_groups(layouts, monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 1)
    together = sample(21)
    monkeypatch.setattr(memory, "_SURELY_SMALL", 0)
    monkeypatch.setattr(memory, "memory_limit", lambda: 4 * 8 * ROWS.nbytes)
    assert_same_to_rounding(sample(21), together)
    assert [x.groups > 1 for x in layouts] == [False, False, True, True]


def test_a_model_that_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e9)
    rows = ROWS[:, None]
    kernel = jaxmc.random_walk(lambda x: -jnp.sort(jnp.abs(rows - x * ROWS))[:, 0].sum())
    with pytest.raises(ValueError, match=r"One evaluation.*GB, and this machine has 1\.0.*batches"):
        jaxmc.sample(KEY, kernel, 0.0)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap is a Linux resource limit")
def test_4096_chains_on_half_a_million_rows_run_in_4_gb():
    program = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (4 * 10**9,) * 2)
import jax, numpy as np, jaxmc
X = np.random.default_rng(0).normal(size=(500_000, 5)).astype(np.float32)
kernel = jaxmc.random_walk(lambda beta: -0.5 * ((X @ beta) ** 2).sum(), 1e-3)
result = jaxmc.sample(jax.random.key(0), kernel, np.zeros(5), 4096, 1, 1)
assert result.draws.shape == (4096, 1, 5) and len(np.unique(result.draws[:, 0, 0])) > 400
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=900)


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": 1000, "slurm/job/step/memory.max": "max"}),
        ("4:memory:/job/step\n3:cpu:/other", {"memory/job/memory.limit_in_bytes": 1000}),
        ("0::/outside/this/container", {"memory.max": 1000}),
    ],
)
def test_the_limit_of_an_enclosing_cgroup_counts(own, files, tmp_path, monkeypatch):
    for name, text in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    assert memory._machine_limit.__wrapped__() == 1000


@pytest.mark.usefixtures("quick_to_compile")
@pytest.mark.parametrize(("thin", "first"), [(1, 0), (7, 3), (1100, 0)])
def test_an_accelerator_s_fixed_loops_give_the_same_draws(thin, first, monkeypatch):
    def both(key, states):
        kernel, states = jaxmc.warmup(key, WALK, states, 57)
        result = jaxmc.run(key, kernel, states, 230 + thin, thin, RECORD, first_step=first)
        return result.draws, result.state, result.events, result._chains.memories

    monkeypatch.setattr(tuning, "_SHORT_WARMUP_BYTES", 0)
    states = walkers(4)
    expected = both(KEY, states)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with compilations() as compiled:
        found = both(KEY, states)
    assert sum("chunk" in name for name in compiled) <= 4
    for result in (found, jax.jit(both)(KEY, states)):
        for a, b in zip(*map(jax.tree.leaves, (result, expected)), strict=True):
            assert_allclose(a, b, atol=1e-3)


def test_off_cpu_every_loop_of_the_driver_has_a_known_length(monkeypatch):
    def unknown_loops():
        programs, call = [], driver.Program.__call__

        def watched(self, *args):
            programs.append(self.executable)
            return call(self, *args)

        with monkeypatch.context() as patch:
            patch.setattr(driver.Program, "__call__", watched)
            jaxmc.sample(KEY, WALK, np.zeros(3), 4, 501, 120, record=RECORD)
        return sum(len(re.findall(r"\bwhile\[", str(x.jaxpr))) for x in set(programs))

    assert unknown_loops() > 0
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert unknown_loops() == 0


def test_groups_rounded_up_to_whole_vectors_lose_no_chain():
    layout = Layout(chains=1025 * 100, groups=100)  # the last group is all padding
    assert layout.share == 1040
    numbers = np.arange(layout.chains)
    np.testing.assert_array_equal(layout.gather(layout.place(numbers)), numbers)
