"""What NumPyro's statements do to the density, the free coordinates and the starts.

Nothing is sampled here: the values are compared with SciPy's, or with autodiff.
"""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from numpyro import handlers, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.distributions.transforms import AffineTransform
from numpyro.infer.reparam import LocScaleReparam, ProjectedNormalReparam
from scipy import stats

import jaxmc
from jaxmc.interop import from_numpyro
from jaxmc.kernels.space import as_space

pytestmark = pytest.mark.usefixtures("quick_to_compile")

KEY = jax.random.key(0)
normal = stats.norm.logpdf


def at(function, **position):
    return jax.jit(lambda p: function(p))(jax.tree.map(np.asarray, position, is_leaf=is_list))


def is_list(node):
    return isinstance(node, list)


def recorded(target, **position):
    return at(lambda p: target.record(jaxmc.State(position=p)), **position)


def starts(target, count=200):
    found = jax.jit(jax.vmap(target.init))(jax.random.split(KEY, count))
    assert np.isfinite(jax.jit(jax.vmap(lambda p: target.logdensity(p)))(found)).all()
    return found


def test_masks_scales_factors_and_params():
    def model():
        with handlers.scale(scale=3.0):
            x = sample("x", dist.Normal(numpyro.param("shift", 1.0)))
        with handlers.mask(mask=np.array([True, False])):
            sample("y", dist.Uniform(x - 2, x + 2), obs=np.array([0.0, np.nan]))
        numpyro.factor("tilt", 5 * x)
        sample("flat", dist.Normal().mask(False))

    target = from_numpyro(model)
    exact = 3 * normal(0.5, 1) - np.log(4) + 2.5
    assert at(target.logdensity, x=0.5, flat=9.0) == pytest.approx(exact)
    assert at(target.logdensity, x=2.5, flat=9.0) == -np.inf
    # The prior is the density of its own draws, or tempering would be wrong.
    assert at(target.prior, x=0.5, flat=9.0) == pytest.approx(normal(0.5, 1) + normal(9))


def test_the_unused_values_of_obs_mask_have_a_proper_density():
    def model(y):
        mean = sample("mean", dist.Normal())
        with handlers.scale(scale=2.0), numpyro.plate("rows", 2):
            sample("y", dist.Normal(mean), obs=y, obs_mask=~np.isnan(y))

    target = from_numpyro(model, np.array([1.5, np.nan]))
    position = {"mean": 0.5, "y_unobserved": [7.0, 3.0]}
    exact = normal(0.5) + 2 * normal([1.5, 3], 0.5).sum() + normal(7, 0.5)
    assert at(target.logdensity, **position) == pytest.approx(exact)
    assert recorded(target, **position)["y"].tolist() == [1.5, 3]


def test_reparameterised_conditioned_and_scoped_sites():
    def model():
        with handlers.scope(prefix="a"):
            scale = sample("scale", dist.Exponential())
        sample("x", dist.Normal(sample("mean", dist.Normal()), scale))

    changed = handlers.reparam(handlers.condition(model, {"mean": 2.0}), {"x": LocScaleReparam(0)})
    target, position = from_numpyro(changed), {"a/scale": 3.0, "x_decentered": 1.0}
    assert at(target.logdensity, **position) == pytest.approx(-3 + normal(2) + normal(1))
    assert recorded(target, **position)["x"] == 5


@pytest.mark.parametrize("scanned", [False, True])
def test_data_outside_a_moving_support_are_impossible_without_numpyros_checks(scanned):
    def model(y):
        top = sample("top", dist.Exponential())
        shifted = dist.TransformedDistribution(dist.Exponential(), AffineTransform(top - 3, 1.0))

        def observe(_, y):
            sample("shifted", shifted, obs=y)
            return None, sample("y", dist.Uniform(0, top), obs=y)

        scan(observe, None, y) if scanned else observe(None, y)

    with numpyro.validation_enabled(False):
        logdensity = from_numpyro(model, np.array([4.0, 5])).logdensity
        found = at(jax.vmap(lambda p: logdensity(p)), top=[4.5, 6, 7.5])
    assert found.tolist() == pytest.approx([-np.inf, -6 - 2 * np.log(6) - 3, -np.inf])


def test_a_backward_scan_keeps_its_sites_in_the_order_of_time():
    def model():
        def step(last, scale):
            return (sample("x", dist.Normal(last, scale)),) * 2

        numpyro.deterministic("path", scan(step, 0.0, jnp.array([1.0, 2, 3]), reverse=True)[1])

    target, x = from_numpyro(model), [0.5, -1.0, 4.0]
    assert at(target.logdensity, x=x) == pytest.approx(normal(x, [-1, 4, 0], [1, 2, 3]).sum())
    assert recorded(target, x=x)["path"].tolist() == x


def test_scalar_parameters_and_vector_values_in_a_scan_stay_in_their_steps():
    """With as many steps as elements, a wrong broadcast would raise no error."""
    y = np.array([[1.0, 2], [np.nan, 8]])

    def model():
        def step(_, row):
            x = sample("x", dist.Normal(0.0, 10))
            sample("w", dist.Normal(x), sample_shape=(2,))
            sample("v", dist.Normal(x).expand([2]), obs=row, obs_mask=~jnp.isnan(row))
            return None, x

        x = scan(step, None, y)[1]
        with handlers.mask(mask=~np.isnan(y)):
            scan(lambda _, xs: (None, sample("y", dist.Normal(xs[0]), obs=xs[1])), None, (x, y))

    target, x, w = from_numpyro(model), np.array([[0.5], [6]]), np.array([[0.0, 1], [5, 9]])
    position = {"x": x[:, 0], "w": w, "v_unobserved": w}
    prior = normal(x, 0, 10).sum() + 2 * normal(w, x).sum()
    assert at(target.prior, **position) == pytest.approx(prior)
    value, gradient = at(jax.value_and_grad(lambda p: target.logdensity(p)), **position)
    assert value == pytest.approx(prior + 2 * np.nansum(normal(y, x)))
    assert np.isfinite(gradient["x"]).all()


def test_a_cond_and_a_scan_inside_a_scan():
    def model():
        def branch(scale):
            return lambda mean: sample("x", dist.Normal(mean, scale))

        def inner(last, _):
            return sample("w", dist.Normal(last)), None

        def step(last, wide):
            x = cond(wide, branch(5.0), branch(1.0), last)
            return scan(inner, x, None, length=2)[0], None

        scan(step, 0.0, jnp.array([True, False]))

    exact = normal([1, 2, 4, 7, 11, 16], [0, 1, 2, 4, 7, 11], [5, 1, 1, 1, 1, 1]).sum()
    found = at(from_numpyro(model).logdensity, x=[1.0, 7], w=[[2.0, 4], [11, 16]])
    assert found == pytest.approx(exact)


def interleaved():
    """Each site's support depends on the other's last value, so neither can be mapped alone."""

    def step(last, _):
        a = sample("a", dist.Uniform(-1 - last**2, jnp.array([1.0, 2]) + last**2))
        return sample("b", dist.Uniform(a[0], a[0] + 1 + a[1] ** 2)), None

    scan(step, sample("first", dist.Exponential()), None, length=2)


def transformed():
    base = dist.Uniform(0, 1).expand([2])
    top = sample("box", dist.TransformedDistribution(base, AffineTransform(20.0, 3.0)))
    sample("tail", dist.Pareto(top[0], 3.0))


def branched():
    side = sample("side", dist.Normal()) > 0
    cond(
        side,
        lambda _: sample("x", dist.Uniform(0.0, 1.0)),
        lambda _: sample("x", dist.Uniform(5.0, 9.0)),
        None,
    )


@pytest.mark.parametrize("model", [interleaved, transformed, branched])
def test_free_coordinates_cover_a_varying_support_with_the_right_jacobian(model):
    target = from_numpyro(model)
    space = as_space(target.constraints)
    origin, unravel = ravel_pytree(target.example)

    def facts(free):
        natural, log_jacobian = space.constrain(unravel(free))
        matrix = jax.jacfwd(lambda x: ravel_pytree(space.constrain(unravel(x))[0])[0])(free)
        back = ravel_pytree(space.unconstrain(natural))[0]
        return target.logdensity(natural), back, log_jacobian, jnp.linalg.slogdet(matrix)[1]

    free = np.random.default_rng(0).uniform(-3, 3, (50, len(origin))).astype(np.float32)
    logdensity, back, log_jacobian, by_autodiff = jax.jit(jax.vmap(facts))(free)
    assert np.isfinite(logdensity).all()
    np.testing.assert_allclose(back, free, atol=2e-3)
    np.testing.assert_allclose(log_jacobian, by_autodiff, atol=1e-3)


def test_a_long_simplex_is_not_lost_to_rounding():
    target = from_numpyro(lambda: sample("w", dist.Dirichlet(np.ones(300))))
    weights = np.full(300, (1 + 3e-6) / 300, np.float32)
    assert np.isfinite(at(target.logdensity, w=weights))


def test_a_model_that_is_undefined_at_the_origin():
    def model():
        a = sample("a", dist.Normal().expand([2]))
        sample("b", dist.Uniform(0, jnp.abs(a[0])))
        sample("y", dist.Normal(0, jnp.linalg.norm(a)), obs=1.0)

    assert starts(from_numpyro(model))["a"].std() > 1


def test_valid_starts_are_found_for_many_latent_counts_above_their_data():
    def model(seen):
        counts = sample("counts", dist.DiscreteUniform(0, 100).expand([len(seen)]))
        sample("seen", dist.Binomial(counts, 0.7), obs=seen)
        sample("far", dist.Binomial(sample("total", dist.Poisson(5.0)), 0.5), obs=400)

    found = starts(from_numpyro(model, np.arange(30, 90, 2)))
    assert np.all(found["counts"].std(axis=0) > 0)
    assert found["total"].std() > 0


@pytest.mark.slow
def test_valid_starts_far_from_the_origin_come_from_the_prior():
    def model():
        x = sample("x", dist.Normal(1e5, 2.0))
        sample("y", dist.Uniform(x - 1, x + 1), obs=1e5)

    assert starts(from_numpyro(model))["x"].std() > 0.3


def test_starts_reach_both_parts_of_a_support_that_few_draws_fall_in():
    def model():
        z = sample("z", dist.Bernoulli(0.01).expand([14]))
        sample("ties", dist.Delta(z[0]), obs=z[1:])

    assert 0 < starts(from_numpyro(model))["z"].mean() < 1


def test_starting_values_for_some_sites_alone():
    def model():
        top = sample("top", dist.Exponential())
        sample("below", dist.Uniform(0, top))
        sample("counts", dist.Poisson(3.0).expand([2]))
        sample("other", dist.Normal())

    target = from_numpyro(model)
    found = starts(target.starting_at({"top": 50, "counts": 9}))
    assert np.all(found["top"] == 50)
    assert np.all(found["counts"] == 9)
    assert found["other"].std() > 0.5
    assert 10 < found["below"].mean() < 40
    for words, values in {
        "among": {"tip": 1},
        "'counts' must be whole": {"counts": 1.5},
        r"'top' must be numbers of the shape \(\)": {"top": [1, 2]},
    }.items():
        with pytest.raises(ValueError, match=words):
            target.starting_at(values)


def scoped_scan():
    with handlers.scope(prefix="a"):
        scan(lambda last, _: (sample("x", dist.Normal(last)), None), 0.0, None, length=2)


def subsampled_scan():
    def step(last, _):
        with numpyro.plate("rows", 5, subsample_size=2):
            return sample("x", dist.Normal(last)).sum(), None

    scan(step, 0.0, None, length=2)


REFUSED = {
    "'x' is a Delta": lambda: sample("x", dist.Delta(1.0)),
    "'x' is a vector of counts": lambda: sample("x", dist.Multinomial(3, np.ones(2) / 2)),
    "site 'x'.*Reparameterise": lambda: sample("x", dist.ProjectedNormal(jnp.ones(2))),
    "'a/x' is renamed": scoped_scan,
    "'rows' draws a subsample": subsampled_scan,
    "site 'y' stays impossible or NaN": lambda: sample(
        "y", dist.Normal(sample("x", dist.Normal())), obs=np.array([1, np.nan])
    ),
}


@pytest.mark.parametrize("words", REFUSED)
def test_a_refusal_names_the_site(words):
    with pytest.raises(ValueError, match=words):
        _ = from_numpyro(REFUSED[words]).init


def test_the_remedy_for_a_site_on_a_sphere_works():
    model = handlers.reparam(REFUSED["site 'x'.*Reparameterise"], {"x": ProjectedNormalReparam()})
    assert recorded(from_numpyro(model), x_normal=[2.0, 3])["x"] == pytest.approx(
        np.array([0.6, 0.8])
    )


def test_an_improper_prior_cannot_be_a_reference():
    target = from_numpyro(
        lambda: sample("x", dist.ImproperUniform(dist.constraints.positive, (), ()))
    )
    assert starts(target)["x"].min() > 0
    with pytest.raises(ValueError, match="'x' has an improper prior"):
        target.draw_prior(KEY)


def test_a_support_that_changed_since_the_target_was_made_is_refused():
    top = 1.0
    target = from_numpyro(lambda: sample("x", dist.Uniform(0, top)))
    top = 5.0
    with pytest.raises(ValueError, match=r"site 'x'.*Call from_numpyro again"):
        target.kernel()


def every_kind(y):
    top = sample("top", dist.Uniform(0, 9))
    rate = sample("rate", dist.Uniform(0, top))
    sample(
        "y",
        dist.Normal(sample("x", dist.Normal(0, rate)) + sample("k", dist.Bernoulli(0.5))),
        obs=y,
    )


def test_a_target_and_its_kernel_pickle():
    target = from_numpyro(every_kind, np.array([1.0, 2])).noncentred()
    copied, kernel = pickle.loads(pickle.dumps((target, target.kernel(quiet=True))))
    position = {"top": 5.0, "rate": 2.0, "x_noncentred": 0.25, "k": 1}
    exact = -np.log(9 * 5 * 2) + normal(0.25) + normal([1, 2], 1.5).sum()
    assert at(copied.logdensity, **position) == pytest.approx(exact)
    assert kernel.init(position).parts["k"].logdensity == pytest.approx(exact)
    assert jax.eval_shape(pickle.loads(pickle.dumps(copied.init)), KEY).keys() == position.keys()
