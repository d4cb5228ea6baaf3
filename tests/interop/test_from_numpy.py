"""Log densities that JAX cannot trace."""

import math
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.backend.host import calls_host
from jaxmc.interop import from_numpy
from jaxmc.sampling import devices
from tests.statistics import assert_mean

KEY = jax.random.key(0)

pytestmark = [
    pytest.mark.usefixtures("quick_to_compile"),
    pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning"),
]


def normal(x):
    return -0.5 * (x**2).sum(axis=-1)


class Counted:
    def __init__(self, function=normal):
        self.function, self.batches = function, []

    def __call__(self, x):
        self.batches.append(len(x))
        return self.function(x)

    def while_sampling(self):
        """Without the four calls at the end, in which the draws are checked."""
        return self.batches[:-4]


class SolverError(Exception):
    pass


def fragile(x):
    if np.any(x[..., 0] > 2):
        raise SolverError("no convergence")
    return normal(x)


def sample(logdensity, init=(0.0, 0.0), chains=8, warmup=0, draws=40, **options):
    kernel = jaxmc.random_walk(logdensity)
    return jaxmc.sample(KEY, kernel, np.array(init), chains, warmup, draws, **options)


@pytest.mark.parametrize(("chains", "warmup"), [(1, 0), (3, 0), (16, 30), (16, 510)])
def test_one_call_a_step_and_the_draws_of_the_same_density_in_jax(chains, warmup):
    counted = Counted()
    result = sample(from_numpy(counted, vectorized=True), chains=chains, warmup=warmup)
    assert counted.while_sampling() == [1] + [chains] * (warmup + 40)  # all start at one point
    if not warmup:
        np.testing.assert_allclose(result.draws, sample(normal, chains=chains).draws, atol=1e-5)


def test_chains_are_not_split_among_threads(monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 4)
    counted = Counted()
    sample(from_numpy(counted, vectorized=True), chains=4096, draws=5)
    assert counted.while_sampling() == [1] + [4096] * 5


def test_one_call_serves_every_rung():
    counted = Counted()
    kernel = jaxmc.tempering(from_numpy(counted, vectorized=True), jaxmc.random_walk, rungs=3)
    result = jaxmc.sample(KEY, kernel, np.zeros(2), chains=8, warmup=0, draws=200)
    assert counted.while_sampling()[-200:] == [24] * 200
    assert len(counted.while_sampling()) <= 203
    assert result.draws.std() > 0.5


@pytest.mark.parametrize("make", [ThreadPoolExecutor, ProcessPoolExecutor, multiprocessing.Pool])
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_pool_gives_the_same_draws_and_the_same_exception(make):
    with make(2) as pool:
        result = sample(from_numpy(normal, pool=pool))
        with pytest.raises(SolverError, match="at the position"):
            sample(from_numpy(fragile, pool=pool), draws=400)
    np.testing.assert_allclose(result.draws, sample(normal).draws, atol=1e-5)
    assert pickle.loads(pickle.dumps(result)).kernel.logdensity(np.ones(2)) == -1


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_exception_comes_through_with_its_position(vectorized):
    logdensity = from_numpy(fragile, vectorized)
    for options in ({"draws": 400}, {"warmup": 400}, {"init": (2.5, 0.0)}):
        with pytest.raises(SolverError, match="no convergence") as caught:
            sample(logdensity, **options)
        (note,) = caught.value.__notes__
        assert float(note.partition("[")[2].partition(",")[0]) > 2
    with pytest.raises(SolverError):
        jaxmc.random_walk(logdensity).init(np.array([3.0, 0.0]))
    assert np.isfinite(sample(logdensity, init=(-50.0, 0.0), draws=3).state.logdensity).all()


def test_ctrl_c_inside_the_function_returns_the_draws_so_far():
    def interrupted(x):
        if len(counted.batches) > 300:
            raise KeyboardInterrupt
        return normal(x)

    counted = Counted(interrupted)
    result = sample(from_numpy(counted, vectorized=True), draws=1000)
    assert result.stopped_by == "interrupt"
    assert np.isfinite(result.state.logdensity).all()


@pytest.mark.parametrize(
    ("function", "vectorized", "error", "words"),
    [
        (lambda x: None, False, TypeError, r"None at the position \[0.0, 0.0\]"),
        (lambda x: (0.0, "blob"), False, TypeError, "blobs"),
        (lambda x: [(0.0, 1.0) for _ in x], True, TypeError, "blobs"),
        (lambda x: x, False, ValueError, r"shape \(2,\).*one number"),
        (lambda x: x.sum(), True, ValueError, "one number for each row"),
        (lambda x: 1j, False, TypeError, "must be real"),
        (lambda x: math.nan, False, ValueError, "NaN at the position"),
        (lambda x: np.full(len(x), np.inf), True, ValueError, r"\+inf at the position"),
    ],
)
def test_what_is_no_log_density_is_named(function, vectorized, error, words):
    with pytest.raises(error, match=words):
        sample(from_numpy(function, vectorized))


def test_bad_arguments():
    with pytest.raises(TypeError, match="callable"):
        from_numpy(3.0)
    with pytest.raises(TypeError, match="partial"):
        from_numpy(normal, (1, 2))
    with pytest.raises(TypeError, match="map method"):
        from_numpy(normal, pool=4)
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="drop pool"):
        from_numpy(normal, True, pool)


def test_a_gradient_kernel_is_refused():
    with pytest.raises(ValueError, match="from_numpy has no gradient"):
        jaxmc.sample(KEY, jaxmc.hmc(from_numpy(normal)), np.zeros(2), chains=8)


def test_a_position_keeps_its_structure_order_and_integers():
    seen = []

    def function(position):
        seen.append(position)
        return -(position["z"] ** 2).sum() - position["a"] ** 2

    kernel = jaxmc.random_walk(from_numpy(function), on=("z", "a"))
    jaxmc.sample(KEY, kernel, {"z": np.zeros((2, 3)), "a": 0.0, "n": 4}, 8, 0, 2)
    assert list(seen[-1]) == ["z", "a", "n"]
    assert (seen[-1]["z"].shape, seen[-1]["z"].dtype) == ((2, 3), np.float64)
    assert isinstance(seen[-1]["a"], float)
    assert isinstance(seen[-1]["n"], np.integer)


def test_a_closure_that_changes_is_seen():
    centre = np.zeros(2)
    logdensity = from_numpy(lambda x: normal(x - centre))
    assert abs(sample(logdensity, draws=200).draws[:, -1].mean()) < 2
    centre += 10
    assert sample(logdensity, draws=200).draws[:, -1].mean() > 8


def test_a_prior_in_jax_keeps_the_likelihood_from_outside_its_support():
    loglikelihood = from_numpy(lambda x: 3 * math.log(x[0]))

    def logdensity(x):
        prior = jax.scipy.stats.expon.logpdf(x[0])
        return prior + loglikelihood(x, where=prior > -jnp.inf)

    assert calls_host(logdensity, np.ones(1))
    assert not calls_host(normal, np.ones(1))
    row = sample(logdensity, init=[1.0], chains=16, warmup=200, draws=1000).summary()["x[0]"]
    assert abs(row.mean - 4) < 4 * row.mcse


def test_float64_arrives_unrounded_and_float32_says_how_to_get_that():
    date, seen = 2459000.123456789, []
    logdensity = from_numpy(lambda x: seen.append(x[0]) or 1e-3 * math.pi)
    assert logdensity(np.array([date])) == 1e-3 * math.pi
    assert seen.pop() == date
    with pytest.warns(jaxmc.SamplingWarning, match=r"x\[0\].*steps of 0.25.*jax_enable_x64"):
        sample(logdensity, init=[date])
    seen.clear()
    with jaxmc.backend.versions.enable_x64(True):
        assert sample(logdensity, init=[date]).state.logdensity[0] == 1e-3 * math.pi
    assert seen[0] == date


def test_a_posterior_too_narrow_for_float32_is_reported():
    with pytest.warns(jaxmc.SamplingWarning, match="rounded to float32"):
        sample(from_numpy(lambda x: normal((x - 1) / 2e-7), True), init=[1.0], warmup=400)


def test_a_checkpoint_resumes_and_notices_another_function(tmp_path):
    sample(from_numpy(normal), warmup=20, draws=20, checkpoint=tmp_path)
    resumed = sample(from_numpy(normal), warmup=20, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.draws, sample(from_numpy(normal), warmup=20).draws)
    with pytest.raises(ValueError, match="log density"):
        sample(from_numpy(lambda x: 2 * normal(x)), warmup=20, draws=60, checkpoint=tmp_path)


def test_a_checkpoint_notices_a_change_of_data_that_the_density_hardly_shows(tmp_path):
    y = np.zeros(7)
    logdensity = from_numpy(lambda x: normal(x - y.mean()))
    sample(logdensity, warmup=0, draws=5, checkpoint=tmp_path)
    y[0] = 1e-6
    with pytest.raises(ValueError, match="the array y changed"):
        sample(logdensity, warmup=0, draws=9, checkpoint=tmp_path)


def test_inside_jit_and_shard_map():
    kernel = jaxmc.random_walk(from_numpy(normal))
    states, keys = jax.vmap(kernel.init)(jnp.ones((4, 2))), jax.random.split(KEY, 4)
    rows = jax.sharding.PartitionSpec("chains")
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("chains",))
    step = jax.jit(jax.shard_map(jax.vmap(kernel), mesh=mesh, in_specs=rows, out_specs=rows))
    moved = step(keys, states)
    np.testing.assert_allclose(moved.logdensity, normal(np.asarray(moved.position)), rtol=1e-6)
    assert jax.jit(lambda x: jaxmc.run(KEY, kernel, x, 20).draws)(states).std() > 0.3


def test_fit_takes_few_evaluations_on_a_correlated_target():
    """A random walk with the exact covariance takes about 33 for each effective draw."""
    root = np.tril(np.ones((10, 10)))
    counted = Counted(lambda x: normal((x - 2) @ root))
    result = jaxmc.fit(KEY, from_numpy(counted, vectorized=True), np.zeros(10))
    assert result.summary().trustworthy
    assert "8 chains of differential_evolution" in str(result.summary())
    assert sum(counted.batches) < 20 * 1000
    assert_mean((((np.asarray(result.draws) - 2) @ root) ** 2).mean(axis=-1), 1)


@pytest.mark.slow
def test_fit_with_a_pool_a_constraint_and_an_integer():
    def logdensity(p):
        return p["n"] * math.log(p["rate"]) - p["rate"] - math.lgamma(p["n"] + 1)

    constraints = {"rate": jaxmc.constraints.positive, "n": jaxmc.constraints.interval(1, 3)}
    with ThreadPoolExecutor(3) as pool:
        result = jaxmc.fit(
            KEY, from_numpy(logdensity, pool=pool), {"rate": 1.0, "n": 2}, constraints
        )
    assert len(result.draws["n"]) == 9
    assert_mean(result.draws["rate"], 3)
