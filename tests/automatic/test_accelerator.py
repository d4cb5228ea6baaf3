"""The route that an accelerator gets, forced on a CPU. Its counts carry over, and no time does."""

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.automatic.monitor import Monitor
from jaxmc.backend.executable import Program
from jaxmc.backend.pytree import size_of
from jaxmc.diagnostics import screening
from jaxmc.sampling import pacing
from scripts.benchmarks.evidence_targets import PROBLEMS
from scripts.benchmarks.evidence_trial import in_jax
from tests.conftest import give_memory_back
from tests.sampling.chains import KEY, assert_same, compilations
from tests.statistics import LIMIT


def normal(x):
    return -0.5 * x @ x


@pytest.fixture
def traffic(monkeypatch):
    """The names of the programs that are launched, and the arrays that the host reads."""
    launches, read, call, kind = [], {}, Program.__call__, type(jax.numpy.zeros(1))
    made = {}

    def launch(program, *args):
        launches.append(program.executable.name)
        results = call(program, *args)
        made.update({id(x): x for x in jax.tree.leaves(results)})
        return results

    def reading(function):
        def watched(array, *args, **kwargs):
            if id(array) in made:
                read[id(array)] = array
            return function(array, *args, **kwargs)

        return watched

    monkeypatch.setattr(Program, "__call__", launch)
    monkeypatch.setattr(kind, "copy_to_host_async", reading(kind.copy_to_host_async))
    for name in ("asarray", "array"):
        monkeypatch.setattr(np, name, reading(getattr(np, name)))
    monkeypatch.setattr(pacing, "SECONDS_A_CHUNK", 1e3)  # so that the machine's speed is moot
    return launches, read


def test_fit_takes_a_few_long_launches_and_copies_little_but_its_draws(
    as_if_on_a_gpu, traffic, monkeypatch
):
    give_memory_back()
    monkeypatch.delattr(screening, "_shares")  # the host's own pass over the draws
    with compilations() as compiled:
        result = jaxmc.fit(KEY, normal, np.zeros(10))
    (launches, read), row = traffic, result.summary()["x"]
    assert result.summary().trustworthy
    assert "Before that" not in str(result.summary())
    assert result.draws.dtype == np.float32
    assert np.all(abs(row.mean) < LIMIT * row.mcse)
    assert row.ess_bulk.min() < 30_000
    assert len(launches) <= 20
    assert len(compiled) <= 6
    kept = size_of((result.draws, result._statistics))
    assert kept < size_of(read) <= 2 * kept


def test_a_fit_with_sums_on_the_device_resumes_as_an_unbroken_one(
    as_if_on_a_gpu, tmp_path, monkeypatch
):
    pytest.importorskip("zarr")
    monkeypatch.delattr(screening, "_shares")
    whole, reason = jaxmc.fit(KEY, normal, np.zeros(10)), Monitor.reason

    def interrupted(monitor, result):
        if result.steps == 64:
            raise KeyboardInterrupt
        return reason(monitor, result)

    with monkeypatch.context() as patch:
        patch.setattr(Monitor, "reason", interrupted)
        with pytest.raises(KeyboardInterrupt):
            jaxmc.fit(KEY, normal, np.zeros(10), checkpoint=tmp_path)
    assert_same(jaxmc.fit(KEY, normal, np.zeros(10), checkpoint=tmp_path).draws, whole.draws)


def test_the_route_is_that_of_the_devices_in_use(as_if_on_a_gpu):
    cpu = jax.devices("cpu")[:1]
    assert jaxmc.fit(KEY, normal, np.zeros(2), devices=cpu).draws.dtype == np.float64
    with jax.default_device(cpu[0]):
        assert jaxmc.fit(KEY, normal, np.zeros(2)).draws.dtype == np.float64


@pytest.mark.slow
def test_evidence_moves_its_particles_on_the_device(as_if_on_a_gpu, traffic, monkeypatch):
    problem = PROBLEMS["mixture-2"]()
    result = jaxmc.evidence(KEY, *in_jax(problem))
    value, error = result.log_evidence()
    assert result.summary().trustworthy
    assert abs(value - problem.log_evidence) < LIMIT * error
    assert problem.weight_error(result.draws.reshape(-1, problem.size)) < 0.03
    assert "moved" in traffic[0]
