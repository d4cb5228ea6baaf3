import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxmc
from experiments import change_point
from jaxmc.interop import from_numpyro
from tests.statistics import assert_close, assert_mean

KEY = jax.random.key(0)


def coal(counts):
    rates = numpyro.sample("rates", dist.Gamma(1, 1).expand([2]))
    m = numpyro.sample("m", dist.DiscreteUniform(1, len(counts)))
    numpyro.deterministic("year", 1850 + m)
    numpyro.sample(
        "counts", dist.Poisson(jnp.where(jnp.arange(len(counts)) < m, *rates)), obs=counts
    )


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
