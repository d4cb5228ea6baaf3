import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxmc
from jaxmc.jumps import jump, model, nested, space
from tests.statistics import assert_close

KEY = jax.random.key(0)
AUXILIARY = {
    "draw": lambda key, x: jaxmc.random.normal(key),
    "logproposal": lambda u, x: norm.logpdf(u),
}


def models(offset=0.0):
    return {
        "one": model(lambda x: norm.logpdf(x, 3, 0.01), 3.0, probability=3),
        "two": model(
            lambda x: (
                jnp.log(6.0)
                + norm.logpdf(x, jnp.array([3 + offset, 5]), jnp.array([0.01, 2])).sum()
            ),
            [3.0, 5.0],
        ),
    }


def grow(forward=lambda x, u: jnp.array([x, 5 + u]), inverse=lambda y: (y[0], y[1] - 5), **options):
    return jump("one", "two", forward, inverse, **{**AUXILIARY, **options})


def test_probabilities_bayes_factors_tuning_and_summaries_without_padding():
    target = space(models(), [grow()])
    result = jaxmc.sample(KEY, jaxmc.reversible_jump(target), target.position("one"), chains=256)
    assert_close(result.models().probabilities["two"], 2 / 3)
    assert_close(result.models().bayes_factor("two", "one"), 6)
    summary = result.summary()
    assert summary.trustworthy, summary
    for name, mean, sd in (("one", 3, 0.01), ("two[1]", 5, 2)):
        assert_close((summary[name].mean, summary[name].mcse), mean)
        assert summary[name].sd == pytest.approx(sd, rel=0.05)
    assert summary.acceptance == pytest.approx({"one": 0.44, "two": 0.337}, abs=0.03)


@pytest.mark.slow
def test_models_that_no_jump_connects_in_practice_are_flagged_and_tempering_joins_them():
    target = space(models(offset=0.2), [grow()])
    with pytest.warns(jaxmc.SamplingWarning, match="No chain changed model"):
        result = jaxmc.sample(
            KEY, jaxmc.reversible_jump(target), target.position("one"), 64, 100, 100
        )
    with pytest.raises(ValueError, match="No chain visited 'two'"):
        result.models().bayes_factor("two", "one")
    kernel = jaxmc.tempering(target, jaxmc.reversible_jump, rungs=8, smallest_beta=0.005)
    result = jaxmc.sample(KEY, kernel, target.position("one"), chains=128, warmup=3000, draws=3000)
    assert_close(result.models().probabilities["two"], 2 / 3)


@pytest.mark.slow
def test_auxiliary_draws_on_both_sides():
    move = jump(
        "one",
        "two",
        lambda x, u: (jnp.array([x, 5 + u[0] + u[1]]), u[0] - u[1]),
        lambda y, v: (y[0], jnp.array([y[1] - 5 + v, y[1] - 5 - v]) / 2),
        draw=lambda key, x: jaxmc.random.normal(key, (2,)),
        logproposal=lambda u, x: norm.logpdf(u).sum(),
        draw_back=AUXILIARY["draw"],
        logproposal_back=AUXILIARY["logproposal"],
    )
    target = space(models(), [move])
    result = jaxmc.sample(KEY, jaxmc.reversible_jump(target), target.position("two"), 256, 300, 500)
    assert_close(result.models().probabilities["two"], 2 / 3)


MISTAKES = {
    r"dimensions of a jump must match.*1 \+ 0.*2 \+ 0": lambda: space(
        models(), [grow(draw=None, logproposal=None)]
    ),
    "inverse is not the inverse": lambda: space(models(), [grow(inverse=lambda y: (y[0], y[1]))]),
    r"returned shape \(3,\) for two": lambda: space(
        models(), [grow(lambda x, u: jnp.array([x, u, u]))]
    ),
    "No jumps lead from 'one' to 'two'": lambda: space(models(), []),
    "add up to 1.4": lambda: space(models(), [grow(probabilities=(0.7, 0.1))] * 2),
    "target must be one of": lambda: space(models(), [jump("one", "three", abs, abs)]),
    "must be given together": lambda: grow(logproposal=None),
    "other than 'model'": lambda: space({**models(), "model": models()["one"]}, []),
    "needs a jaxmc.jumps.space": lambda: jaxmc.reversible_jump(norm.logpdf),
    r"starts from space.position": lambda: jaxmc.reversible_jump(space(models(), [grow()])).init(
        0.0
    ),
    "smallest must be from 0 to 1": lambda: nested(jnp.sum, np.zeros(2), **AUXILIARY, smallest=2),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_mistake(words):
    with pytest.raises((TypeError, ValueError), match=words):
        MISTAKES[words]()
