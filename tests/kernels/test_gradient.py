import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxmc
from jaxmc.constraints import interval, positive
from tests.adaptation.test_warmup import gaussian, standard
from tests.kernels.targets import altered
from tests.statistics import assert_mean

KEY = jax.random.key(0)
KERNELS = [jaxmc.mala, jaxmc.hmc, jaxmc.nuts]


@pytest.mark.parametrize(
    "build", [*KERNELS, lambda f: jaxmc.cycle(jaxmc.hmc(f, on="b"), jaxmc.random_walk(f, on="a"))]
)
def test_a_nan_gradient_at_the_start_names_the_parameter(build):
    kernel = build(lambda p: -jnp.sum(jnp.sqrt(jnp.abs(p["b"]))) - p["a"] ** 2)
    with pytest.raises(ValueError, match=r"gradient with respect to b\[1\]"):
        jaxmc.sample(KEY, kernel, {"a": 1.0, "b": [1.0, 0.0]}, chains=2)


@pytest.mark.slow
def test_nuts_never_runs_to_its_depth_limit_on_a_standard_normal(monkeypatch):
    def longest(step_size, kernel):
        kernel = kernel.replace(scale=step_size)
        states = jax.vmap(kernel.init)(jaxmc.random.normal(KEY, (4, 100)))
        return jaxmc.run(KEY, kernel, states, 15, record=lambda state: state.leapfrogs).draws.max()

    def ignoring_the_seam(left, right):
        whole = type(left)(left.first, right.last, left.total + right.total)
        return whole, jaxmc.kernels.gradient.nuts.turns(*whole)

    step_sizes, kernel = jnp.linspace(0.08, 0.9, 42), jaxmc.nuts(standard, max_depth=8)
    lengths = []
    # The twin has a class of its own, so that it is traced anew.
    for each in (kernel, altered(kernel)):
        lengths.append(jax.jit(lambda k: jax.lax.map(lambda s: longest(s, k), step_sizes))(each))
        monkeypatch.setattr(jaxmc.kernels.gradient.nuts, "joined", ignoring_the_seam)
    # A trajectory must stop by the first doubling that is longer than half a period.
    assert (lengths[0] * step_sizes < 2.5 * np.pi).all()
    assert lengths[1].max() == 255


CORRELATED = np.array([[1, 0.9999, 0], [0.9999, 1, 0], [0, 0, 1]])
HARD = {
    "scales differ by 1e6": (np.diag([1e-6, 1, 1e6]), 0.0),
    "correlation 0.9999": (CORRELATED, 0.0),
    "a thousand deviations away": (np.eye(3), 1e3),
}


@pytest.mark.parametrize(
    ("build", "chains"),
    [
        pytest.param(jaxmc.mala, 64, marks=pytest.mark.slow),
        (jaxmc.hmc, 64),
        pytest.param(jaxmc.nuts, 4, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("name", HARD)
def test_warmup_survives(build, chains, name):
    covariance, mean = HARD[name]
    result = jaxmc.sample(
        KEY, build(gaussian(covariance, mean)), jaxmc.dispersed(np.zeros(3)), chains
    )
    white = np.linalg.solve(
        np.linalg.cholesky(covariance), (np.asarray(result.draws) - mean)[..., None]
    )[..., 0]
    batches = white.reshape(-1, 100, 3)
    assert_mean(batches, 0)
    assert_mean(batches**2, 1)
    assert result.summary().trustworthy, result.summary()
    assert result.events["leapfrogs"].sum() / jaxmc.diagnostics.ess(white).min() < 8


ODD_UNITS = {
    "a step below the float spacing": ([0.05, 5e8], [1e-3, 1e7], [0.05, 5e8]),
    "squares that underflow": ([0, 0], [1e-10, 1e10], [0, 0]),
    "a gradient that rounds to a constant": ([1, 3e10], [1e-2, 1e10], [1, 0]),
}


@pytest.mark.parametrize(
    ("build", "chains"),
    [
        (jaxmc.hmc, 16),
        pytest.param(partial(jaxmc.hmc, metric="diagonal"), 16, marks=pytest.mark.slow),
        pytest.param(partial(jaxmc.hmc, metric="low_rank"), 4, marks=pytest.mark.slow),
        pytest.param(jaxmc.nuts, 4, marks=pytest.mark.slow),
        pytest.param(jaxmc.multiscale_hmc, 16, marks=pytest.mark.slow),
        pytest.param(jaxmc.mala, 16, marks=pytest.mark.slow),
        pytest.param(jaxmc.random_walk, 64, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("name", ODD_UNITS)
def test_coordinates_in_odd_units_all_move_in_float32(build, chains, name):
    mean, deviation, start = np.float32(ODD_UNITS[name])
    kernel = build(Partial(lambda m, s, x: standard((x - m) / s), mean, deviation))
    result = jaxmc.sample(KEY, kernel, start, chains)
    batches = ((np.asarray(result.draws) - mean) / deviation).reshape(-1, 200, 2)
    assert_mean(batches, 0)
    assert_mean(batches**2, 1)
    assert result.summary().trustworthy, result.summary()


def test_trajectories_grow_to_the_widest_direction_and_all_chains_share_them():
    deviations = np.float32([30, *np.ones(19)])
    kernel = jaxmc.hmc(lambda x: standard(x / deviations), metric="fixed")
    result = jaxmc.sample(
        KEY, kernel, np.zeros(20), 64, 400, 100, record=lambda state: state.leapfrogs
    )
    # A quarter of the slowest period is best, and from half to twice that is within 50% of it.
    assert 0.5 < result.kernel.scale * result.kernel.leapfrogs / (30 * np.pi / 2) < 2
    assert (result.draws == result.draws[0]).all()
    assert result.draws.max() > 2.5 * result.draws.min()


def steep(x):
    return -jnp.sum(x**4)


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_restarted_chains_shrink_nobodys_step_and_stranded_ones_are_not_hidden():
    def init(share, key):
        return jnp.full(2, jnp.where(jaxmc.random.uniform(key) < share, 3e4, 0.5))

    healthy = jaxmc.sample(KEY, jaxmc.hmc(steep), Partial(init, 0.0), 256, 300, 100)
    rescued = jaxmc.sample(KEY, jaxmc.hmc(steep), Partial(init, 0.03), 256, 300, 100)
    left = jaxmc.sample(KEY, jaxmc.hmc(steep, rescue=False), Partial(init, 0.03), 256, 300, 100)
    sizes = [np.diag(each.kernel.scale * each.kernel.factor) for each in (rescued, healthy)]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.2)
    assert_mean(rescued.draws**4, 1 / 4)
    assert "restarted" in str(rescued.summary())
    assert "restarted" not in str(healthy.summary())
    assert not left.summary().trustworthy
    states = jax.vmap(jaxmc.hmc(steep).init)(jnp.full((256, 2), 0.5).at[7].set(3e4))
    with pytest.warns(jaxmc.SamplingWarning, match="1 of 256 chains were stranded"):
        jaxmc.warmup(KEY, jaxmc.hmc(steep), states, 300)


def test_a_second_mode_of_some_weight_is_never_rescued_away():
    def logdensity(x):
        return jnp.logaddexp(standard(x - 30), standard(x + 30) - 10)

    result = jaxmc.sample(KEY, jaxmc.hmc(logdensity), jaxmc.dispersed(10.0, 25.0), 64, 300, 100)
    assert "2 separate groups" in " ".join(result.summary().warnings)


@pytest.mark.parametrize(
    ("build", "chains"), [(jaxmc.hmc, 256), pytest.param(jaxmc.nuts, 4, marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_the_centred_funnel_is_flagged(build, chains):
    def funnel(p):
        return -(p["v"] ** 2) / 18 - 0.5 * jnp.sum(p["x"] ** 2) * jnp.exp(-p["v"]) - 4.5 * p["v"]

    summary = jaxmc.sample(
        KEY, build(funnel), jaxmc.dispersed({"v": 0.0, "x": np.zeros(9)}), chains
    ).summary()
    assert not summary.trustworthy


def test_divergences_are_counted_and_explained():
    kernel = jaxmc.hmc(standard, 3.0, leapfrogs=10)
    with pytest.warns(jaxmc.SamplingWarning) as caught:
        result = jaxmc.sample(KEY, kernel, 1.0, chains=16, warmup=0, draws=50)
    assert f"{result.events['diverged'].sum()} trajectories diverged" in " ".join(
        str(w.message) for w in caught
    )
    assert "target_acceptance" in str(result.summary())


@pytest.mark.parametrize(
    "wrap", [lambda k: k, lambda k: jaxmc.repeat(k, 3), lambda k: jaxmc.cycle(k, k)]
)
@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_the_share_of_divergences_is_at_most_all(wrap):
    kernel = wrap(jaxmc.mala(standard, 1e12))
    summary = jaxmc.sample(KEY, kernel, 1.0, chains=16, warmup=0, draws=50, thin=2).summary()
    shares = re.findall(r"diverged \(([\d.]+)%", " ".join(summary.warnings))
    assert shares
    assert all(97 < float(share) <= 100 for share in shares)


def test_a_step_size_for_each_entry_can_be_tuned():
    kernel = jaxmc.hmc(lambda p: standard(p["a"]) + standard(p["b"] / 9), {"a": 0.1, "b": 1.0})
    states = jax.vmap(kernel.init)({"a": jnp.zeros(16), "b": jnp.zeros(16)})
    factor = jaxmc.warmup(KEY, kernel, states, 100)[0].factor
    assert np.diag(factor) == pytest.approx([1, 9], rel=0.05)


def test_the_automatic_kernel_says_what_it_chose_and_samples_a_mixed_position(capsys):
    def logdensity(p):
        poisson = p["count"] * jnp.log(300.0) - jax.scipy.special.gammaln(p["count"] + 1.0)
        return -p["rate"] * p["m"] + poisson + jnp.sum(p["on"] * np.float32([0, 1]))

    start = {"rate": 1.0, "m": 2, "count": 5, "on": np.zeros(2, bool)}
    kernel = jaxmc.auto_kernel(
        logdensity, start, {"rate": positive, "m": interval(1, 3), "count": interval(0)}
    )
    assert capsys.readouterr().out.splitlines() == [
        "rate (positive): hmc",
        "count: slice_sampler on the integers",
        "m: discrete_gibbs over 3 values",
        "on: discrete_gibbs over 2 values, element by element",
    ]
    draws = jaxmc.sample(KEY, kernel, start, 128, 200, 200).draws
    assert_mean(draws["m"] == 1, 6 / 11)
    assert_mean(draws["count"], 300)
    assert_mean(draws["on"], [0.5, 1 / (1 + np.exp(-1))])


def test_the_automatic_kernel_does_without_a_gradient_that_jax_lacks(capsys):
    jaxmc.auto_kernel(
        lambda x: -jax.lax.while_loop(lambda y: y < 1, lambda y: y + x**2 + 0.1, x), 0.0
    )
    assert "slice_sampler" in capsys.readouterr().out


def test_early_leapfrogs_limits_only_the_first_part_of_a_warmup():
    def logdensity(x):
        return -0.5 * jnp.sum((x / jnp.array([1.0, 30.0])) ** 2)

    kernel = jaxmc.hmc(logdensity, metric="fixed").replace(early_leapfrogs=5.0)
    states = jax.vmap(kernel.init)(jnp.zeros((16, 2)))
    lengths = jaxmc.warmup(jax.random.key(0), kernel, states, 100, trace=True)[2].values[
        "leapfrogs"
    ]
    assert lengths[:44].max() == pytest.approx(5)
    assert lengths[-1] > 15  # a quarter of the slow period is 47, at a step size of at most 2
