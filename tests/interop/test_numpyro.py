import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import jaxmc
from experiments import change_point
from jaxmc.interop import from_numpyro
from tests.sampling.chains import compilations
from tests.statistics import assert_close, assert_mean

KEY = jax.random.key(0)


def coal(counts):
    rates = numpyro.sample("rates", dist.Gamma(1, 1).expand([2]))
    m = numpyro.sample("m", dist.DiscreteUniform(1, len(counts)))
    numpyro.deterministic("year", 1850 + m)
    numpyro.sample(
        "counts", dist.Poisson(jnp.where(jnp.arange(len(counts)) < m, *rates)), obs=counts
    )


@pytest.mark.slow
def test_the_change_point_needs_no_conditional(capsys):
    target = from_numpyro(coal, change_point.COUNTS)
    result = jaxmc.sample(KEY, target.kernel(), target.init, 64, 300, 300, record=target.record)
    assert "m: discrete_gibbs over 112 values" in capsys.readouterr().out
    assert_mean(result.draws["year"] - 1850, change_point.EXACT["m"])
    assert_mean(result.draws["rates"], [change_point.EXACT[f"rates[{i}]"] for i in range(2)])


@pytest.mark.slow
def test_dependent_supports_plates_factors_and_unbounded_counts():
    def model():
        outer = numpyro.sample("outer", dist.Uniform(0, 1))
        numpyro.sample("inner", dist.Uniform(0, outer))
        numpyro.sample("weights", dist.Dirichlet(jnp.array([1.0, 2, 5])))
        numpyro.factor(
            "bell",
            -(numpyro.sample("free", dist.ImproperUniform(dist.constraints.real, (), ())) ** 2) / 2,
        )
        with numpyro.plate("coins", 2):
            numpyro.sample("heads", dist.Bernoulli(outer))
        numpyro.sample("count", dist.Poisson(4.0))

    target = from_numpyro(model)
    draws = jaxmc.sample(KEY, target.kernel(), target.init, 128, 200, 200).draws
    for name, exact in {
        "inner": 1 / 4,
        "weights": np.array([1, 2, 5]) / 8,
        "heads": 1 / 2,
        "count": 4,
    }.items():
        assert_mean(draws[name], exact)
    assert_mean(draws["free"] ** 2, 1)


def test_the_prior_as_the_reference_gives_the_evidence():
    def model(y):
        numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Gamma(2, 0.5))), obs=y)

    target = from_numpyro(model, y=np.float32(17))
    kernel = jaxmc.tempering(
        target.logdensity,
        target.inner(),
        4,
        reference=target.prior,
        draw_reference=target.draw_prior,
    )
    result = jaxmc.sample(KEY, kernel, target.init, 64, 200, 300)
    assert_close(result.log_evidence(), stats.nbinom.logpmf(17, 2, 1 / 3))


def test_new_data_leave_the_kernels_structure_alone():
    kernels = [from_numpyro(coal, counts).kernel() for counts in (np.ones(5), np.zeros(5))]
    assert jax.tree.structure(kernels[0]) == jax.tree.structure(kernels[1])


def test_a_model_with_nothing_to_sample():
    with pytest.raises(ValueError, match="no latent site"):
        from_numpyro(lambda: numpyro.sample("y", dist.Normal(), obs=1.0))


def test_a_subsampled_plate_is_refused():
    def model(size):
        with numpyro.plate("rows", 3, subsample_size=size):
            numpyro.sample("x", dist.Normal())

    from_numpyro(model, 3)
    with pytest.raises(ValueError, match="'rows' draws a subsample"):
        from_numpyro(model, 2)


def test_a_discrete_site_that_numpyro_draws_as_floats_holds_integers(capsys):
    target = from_numpyro(lambda: numpyro.sample("k", dist.Geometric(0.3)))
    target.kernel()
    assert capsys.readouterr().out == "k: slice_sampler on the integers\n"
    assert jax.eval_shape(target.init, KEY)["k"].dtype.kind == "i"


def evaluated(logdensity, position):
    return jax.jit(lambda logdensity, position: logdensity(position))(logdensity, position)


def test_a_model_may_read_its_data_in_python():
    def model(groups):
        effects = numpyro.sample("effects", dist.Normal().expand([len(np.unique(groups))]))
        numpyro.sample("y", dist.Normal(effects[groups]), obs=np.zeros(3))

    target = from_numpyro(model, np.array([0, 1, 1]))
    found = evaluated(target.logdensity, {"effects": np.float32([1, 2])})
    assert found == pytest.approx(stats.norm.logpdf([1, 2, 1, 2, 2]).sum())


def test_data_outside_a_support_that_a_latent_site_sets_are_impossible():
    def model(y):
        numpyro.sample("y", dist.Uniform(0, numpyro.sample("top", dist.Exponential())), obs=y)

    logdensity = from_numpyro(model, np.float32(5)).logdensity
    found = evaluated(jax.tree_util.Partial(jax.vmap(logdensity)), {"top": np.float32([4, 6])})
    assert found.tolist() == pytest.approx([-np.inf, -6 - np.log(6)])


def test_a_scanned_support_follows_the_last_value():
    def model():
        def step(last, _):
            return numpyro.sample("x", dist.Uniform(-1 - last**2, 1 + last**2)), None

        scan(step, 0.0, None, length=2)

    target = from_numpyro(model)
    draws = jaxmc.sample(KEY, target.kernel(quiet=True), target.init, 128, 150, 150).draws
    assert_mean(draws["x"] ** 2, [1 / 3, 28 / 45])


@pytest.mark.slow
def test_a_latent_count_and_a_site_below_it():
    def model():
        count = numpyro.sample("count", dist.Poisson(10.0))
        numpyro.sample("seen", dist.Binomial(count, 0.6), obs=25)
        numpyro.sample("marked", dist.Binomial(count, 0.2))

    target = from_numpyro(model)
    draws = jaxmc.sample(KEY, target.kernel(quiet=True), target.init, 64, 200, 200).draws
    assert_mean(draws["count"], 29)  # those unseen are Poisson(4)
    assert_mean(draws["marked"], 29 / 5)


@pytest.mark.slow
def test_values_that_cannot_reach_each_other_are_flagged():
    def model():
        z = numpyro.sample("z", dist.Bernoulli(0.5))
        x = numpyro.sample("x", dist.Normal(0, 30))
        numpyro.sample("y", dist.Normal(x + 20 * z, 0.1), obs=0.0)

    target = from_numpyro(model)
    result = jaxmc.sample(KEY, target.kernel(quiet=True), target.init, 32, 200, 100)
    assert 0.2 < result.draws["z"].mean() < 0.8
    assert not result.summary().trustworthy


@pytest.mark.slow
def test_matrices_simplexes_transformed_sites_and_missing_data():
    def model(y):
        root = numpyro.sample("root", dist.LKJCholesky(3, 2.0))
        numpyro.deterministic("r", (root @ root.T)[np.tril_indices(3, -1)])
        numpyro.sample("weights", dist.Dirichlet(np.array([2.0, 3, 5])).expand([2]))
        shift = dist.transforms.AffineTransform(10.0, 2.0)
        numpyro.sample("late", dist.TransformedDistribution(dist.Exponential(), shift))
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("y", dist.Normal(mean).expand([3]), obs=y, obs_mask=~np.isnan(y))

    target = from_numpyro(model, np.array([1.0, np.nan, 5]))
    kernel = target.kernel(quiet=True)
    draws = jaxmc.sample(KEY, kernel, target.init, 64, 200, 300, record=target.record).draws
    assert_mean(draws["r"] ** 2, 1 / 6)
    assert_mean(draws["weights"], [[0.2, 0.3, 0.5]] * 2)
    assert_mean(draws["late"], 12)
    assert_mean(draws["y"][..., 1], 2)
    assert_mean((draws["mean"] - 2) ** 2, 1 / 3)


@pytest.mark.parametrize(
    "make",
    [
        lambda mean: dist.Normal(mean, -1.0).expand([3]).to_event(1),
        lambda mean: dist.LogNormal(mean, np.array([1, -1.0])),
        lambda mean: dist.MultivariateNormal(mean, scale_tril=np.ones((2, 2))),
    ],
)
def test_a_constant_argument_that_is_invalid_is_named(make):
    with pytest.raises(ValueError, match="invalid scale"):
        from_numpyro(lambda: numpyro.sample("x", make(numpyro.sample("mean", dist.Normal()))))


@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="JAX compiles tril_indices by itself")
def test_reading_a_model_with_a_latent_covariance_compiles_nothing():
    def model():
        root = numpyro.sample("root", dist.LKJCholesky(7))
        numpyro.sample("y", dist.MultivariateNormal(scale_tril=root), obs=np.ones(7))

    with compilations() as compiled:
        from_numpyro(model)
    assert not compiled
