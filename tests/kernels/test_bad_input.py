"""Every mistake in building or starting a kernel gets an error that names its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import constraints, groups

pytestmark = pytest.mark.usefixtures("quick_to_compile")

KEY = jax.random.key(0)
POINT = {"a": 0.5, "b": [1.0, 2.0], "n": 1}


def flat(position):
    return 0.0


def step(kernel, position=POINT):
    return jax.eval_shape(kernel, KEY, kernel.init(position))


TAKES_A_SCALE = {
    "scale": [
        jaxmc.random_walk,
        lambda f, s: jaxmc.elliptical_slice(f, scale=s),
        lambda f, s: jaxmc.coordinatewise(f, jaxmc.random_walk, scale=s),
    ],
    "width": [jaxmc.slice_sampler, lambda f, s: jaxmc.slice_sampler(f, s, direction="random")],
    "step_size": [jaxmc.mala, jaxmc.hmc, jaxmc.nuts],
}

TAKES_A_DENSITY_AND_ON = [
    jaxmc.random_walk,
    jaxmc.slice_sampler,
    jaxmc.elliptical_slice,
    jaxmc.mala,
    jaxmc.hmc,
    jaxmc.nuts,
    lambda f, on: jaxmc.metropolis_hastings(f, lambda key, x: (x, 0.0), on=on),
    lambda f, on: jaxmc.independence(f, jaxmc.random.normal, flat, on=on),
    lambda f, on: jaxmc.discrete_gibbs(f, [0.5, 1.5], on=on),
    lambda f, on: jaxmc.grid_gibbs(f, [0, 1], on=on),
    lambda f, on: jaxmc.laplace_independence(f, 0.0, on=on),
    lambda f, on: jaxmc.coordinatewise(f, jaxmc.random_walk, on=on),
    lambda f, on: jaxmc.group_move(f, groups.scaling(), on=on),
    lambda f, on: jaxmc.tempering(f, lambda density: jaxmc.random_walk(density, on=on)),
]


@pytest.mark.parametrize("value", [0.0, -1.0, np.nan, np.inf, [1.0, 0.0], "big", None])
@pytest.mark.parametrize("name", TAKES_A_SCALE)
def test_a_scale_must_be_positive(name, value):
    for build in TAKES_A_SCALE[name][: 2 if value is None else None]:
        with pytest.raises((TypeError, ValueError), match=f"{name} must be"):
            build(flat, value)


@pytest.mark.parametrize("build", [jaxmc.random_walk, jaxmc.hmc, jaxmc.elliptical_slice])
@pytest.mark.parametrize(
    ("covariance", "words"),
    [
        ([[1, 2], [2, 1]], "positive definite"),
        ([[1, 0], [0.5, 1]], "symmetric"),
        ([1, 2], "square"),
        (np.eye(3), "2×2"),
    ],
)
def test_a_bad_covariance(build, covariance, words):
    with pytest.raises(ValueError, match=f"covariance must be.*{words}"):
        step(build(flat, covariance=covariance, on="b"))


@pytest.mark.parametrize("build", TAKES_A_DENSITY_AND_ON)
def test_an_unknown_entry_or_a_density_that_is_no_scalar(build):
    with pytest.raises(ValueError, match=r"on='z'.*'a', 'b', 'n'"):
        build(flat, on="z").init(POINT)
    with pytest.raises(TypeError, match=r"must return a real scalar.*shape \(2,\)"):
        build(lambda p: p["b"], on="a").init(POINT)
    with pytest.raises(TypeError, match=r"must return a real scalar.*None"):
        build(lambda p: None, on="a").init(POINT)


def ladder(**options):
    return jaxmc.tempering(flat, jaxmc.random_walk, **options)


def confined(constraint, start):
    return jaxmc.constrained(flat, jaxmc.random_walk, {"s": constraint}).init({"s": start})


MISTAKES = {
    r"key must be.*jax.random.key\(7\)": lambda: jaxmc.random_walk(flat)(7, None),
    r"state must come from kernel.init": lambda: jaxmc.random_walk(flat)(KEY, 0.0),
    "logdensity must be a function": lambda: jaxmc.random_walk(0.5),
    "on must be": lambda: jaxmc.random_walk(flat, on=3),
    "needs a dict position": lambda: jaxmc.random_walk(flat, on="a").init(0.0),
    "scale must be one number or be shaped": lambda: jaxmc.random_walk(
        flat, [1, 2, 3], on="b"
    ).init(POINT),
    "target_acceptance must be between": lambda: jaxmc.random_walk(flat, target_acceptance=1.2),
    "low < high": lambda: jaxmc.random_walk(flat, bounds=(1, 0)),
    r"b\[1\] = 2, outside bounds": lambda: jaxmc.slice_sampler(flat, bounds=(0, 1.5), on="b").init(
        POINT
    ),
    r"propose must return \(y, log": lambda: step(
        jaxmc.metropolis_hastings(flat, lambda key, x: x, on="a")
    ),
    "propose returned float32 for x.*1.0": lambda: step(
        jaxmc.metropolis_hastings(flat, lambda key, x: (x + 0.5, 0)), 0
    ),
    r"conditional returned shape \(\) for b": lambda: step(
        jaxmc.conditional(lambda key, p: 0.0, on="b")
    ),
    "conditional returned float32 for n": lambda: step(
        jaxmc.conditional(lambda key, p: 1.5, on="n")
    ),
    "conditional returned int32 for a": lambda: step(
        jaxmc.conditional(lambda key, p: p["n"], on="a")
    ),
    "new value for 'a'.*dict": lambda: step(jaxmc.conditional(lambda key, p: p, on="a")),
    "integer_walk moves integers, but a": lambda: jaxmc.integer_walk(flat).init(POINT),
    "integer_walk moves integers, but n": lambda: jaxmc.cycle(
        jaxmc.integer_walk(flat, on="n"), jaxmc.random_walk(flat)
    ).init(POINT),
    "states of a 2×2 matrix": lambda: jaxmc.markov_chain(np.eye(2)).init(2),
    "[Rr]ow 1": lambda: jaxmc.matrix_metropolis(flat, [[1, 0], [0.5, 0.6]]),
    "not among values": lambda: jaxmc.discrete_gibbs(flat, [2, 3], on="n").init(POINT),
    "must not repeat a value, which": lambda: jaxmc.discrete_gibbs(flat, [2, 2]),
    "increasing": lambda: jaxmc.grid_gibbs(flat, [1, 0]),
    "at least one kernel": jaxmc.cycle,
    "Argument 1 of cycle": lambda: jaxmc.cycle([flat]),
    "weights must be 2 numbers": lambda: jaxmc.mixture(flat, flat, weights=[1]),
    "weights must be finite and not negative": lambda: jaxmc.mixture(flat, flat, weights=[2, -1]),
    "times must be": lambda: jaxmc.repeat(flat, 0),
    "cannot move at once": lambda: jaxmc.in_parallel(
        lambda x, j, p: p["b"].sum(), jaxmc.random_walk, on="b"
    ).init(POINT),
    "must come from jaxmc.groups": lambda: jaxmc.group_move(flat, "scale"),
    "not a kernel": lambda: jaxmc.tempering(flat, jaxmc.random_walk(flat)),
    "betas must be in order": lambda: ladder(betas=[1, 0.1, 0.5]),
    "betas must not repeat": lambda: ladder(betas=[1, 0.5, 0.5]),
    "betas must be between 0 and 1": lambda: ladder(betas=[1.5, 1, 0.5]),
    "betas must include 1": lambda: ladder(betas=[0.9, 0.5]),
    "Give a reference": lambda: ladder(betas=[1, 0]),
    "rungs must be from 2": lambda: ladder(rungs=1),
    "s must be positive.*s = -1": lambda: confined(constraints.positive, -1.0),
    "s must be inside its interval": lambda: confined(constraints.interval(0, 1), 1.0),
    "s must be ordered": lambda: confined(constraints.ordered, [2.0, 1.0]),
    "s must be a simplex": lambda: confined(constraints.simplex, [0.5, 0.6]),
    "s must be a covariance": lambda: confined(constraints.covariance, [[1.0, 2], [2, 1]]),
    "s must be a correlation": lambda: confined(constraints.correlation, [[2.0, 0], [0, 1]]),
    r"For s: an array of shape \(\) cannot be a simplex": lambda: confined(
        constraints.simplex, 1.0
    ),
    "must come from jaxmc.constraints": lambda: confined("positive", 1.0),
    "constraints names 's'": lambda: jaxmc.constrained(
        flat, jaxmc.hmc, {"s": constraints.positive}
    ).init(POINT),
    "Write 0.0": lambda: jaxmc.dispersed({"a": 0}),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_mistake(words):
    with pytest.raises((TypeError, ValueError), match=words):
        MISTAKES[words]()


@pytest.mark.parametrize("build", [jaxmc.random_walk, jaxmc.slice_sampler, jaxmc.hmc])
def test_a_float32_position_keeps_its_type_under_a_float64_density(build, float64):
    kernel = build(lambda x: -jnp.sum(np.float64([1, 2]) * x**2))
    state = jax.vmap(kernel.init)(jnp.zeros((4, 2), np.float32))
    kernel, state = jaxmc.warmup(KEY, kernel, state, 20)
    assert (state.position.dtype, state.logdensity.dtype) == (np.float32, np.float64)
    assert state.position.any()


@pytest.mark.parametrize("build", TAKES_A_DENSITY_AND_ON[:6])
def test_a_start_of_zero_is_promoted_to_a_float(build):
    assert build(flat).init(0).position.dtype == np.float32


def test_a_nan_proposal_is_rejected_and_counted_even_where_the_density_ignores_it():
    kernel = jaxmc.metropolis_hastings(flat, lambda key, x: (x * jnp.nan, 0.0))
    with pytest.warns(jaxmc.SamplingWarning) as caught:
        result = jaxmc.sample(KEY, kernel, 1.0, chains=4, warmup=0, draws=10)
    assert "40 proposals were rejected" in " ".join(str(warning.message) for warning in caught)
    assert (result.draws == 1).all()


def test_an_integer_walk_does_not_wrap_around():
    kernel = jaxmc.integer_walk(flat)
    draws = jaxmc.run(KEY, kernel, jax.vmap(kernel.init)(jnp.zeros(64, np.uint8)), 20).draws
    assert 0 < draws.max() <= 20


@pytest.mark.parametrize("direction", ["axes", "random"])
def test_a_slice_of_a_flat_density_returns_and_reports_its_bound(direction):
    kernel = jaxmc.slice_sampler(flat, direction=direction)
    assert kernel(KEY, kernel.init(0.0)).bounded
    with pytest.warns(jaxmc.SamplingWarning, match="Stepping out hit its bound.*improper"):
        result = jaxmc.sample(KEY, kernel, 0.0, chains=8, draws=20)
    assert np.isfinite(result.draws).all()


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (
            jaxmc.rejection_gibbs(
                lambda x: -(x**2) / 4,
                lambda key, x: jaxmc.random.normal(key),
                lambda x: -(x**2) / 2,
            ),
            "above its envelope",
        ),
        (
            jaxmc.closed_form_slice((lambda x: -(x**2), lambda level, x: (1, 2))),
            "missed the chain's own",
        ),
    ],
)
def test_a_wrong_envelope_or_interval_is_reported(kernel, words):
    states = jax.vmap(kernel.init)(jnp.zeros(16))
    assert words in " ".join(jaxmc.run(KEY, kernel, states, 20).summary().warnings)
