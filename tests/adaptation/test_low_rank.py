from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxmc
from jaxmc.adaptation import low_rank, tuner
from jaxmc.adaptation.optimizer import as_optimizer
from jaxmc.adaptation.pool import PlainPool
from jaxmc.adaptation.schedule import Schedule
from jaxmc.constraints import positive
from jaxmc.core.factors import LowRank
from jaxmc.core.tunables import Mean, Move
from tests.statistics import assert_mean

KEY = jax.random.key(0)
VARIANCES = np.array([1e-4, 1e-2, 0.1, 30, 300])
low_rank_hmc = partial(jaxmc.hmc, metric="low_rank")


def _normal(factor, x):
    return -0.5 * jnp.sum(factor.whiten(x) ** 2)


def spiked(size):
    """The factor of a normal target with very unequal scales, and five odd directions."""
    generator = np.random.default_rng(0)
    directions = np.linalg.qr(generator.normal(size=(size, len(VARIANCES))))[0]
    deviations = np.exp(generator.uniform(-2, 2, size))
    return LowRank(*map(np.float32, (deviations, directions, np.sqrt(VARIANCES))))


def condition(learned, exact):
    """The ratio of the target's widest axis to its narrowest, once `learned` has whitened it."""
    identity = np.eye(len(exact.deviations), dtype=np.float32)
    return np.linalg.cond(jax.vmap(lambda z: learned.whiten(exact.apply(z)))(identity))


def test_a_factor_its_transpose_and_its_inverse_agree():
    factor, identity = spiked(7), np.eye(7, dtype=np.float32)
    matrix = np.asarray(jax.vmap(factor.apply, out_axes=1)(identity))
    assert jax.vmap(factor.whiten_gradient)(identity) == pytest.approx(matrix, abs=1e-4)
    assert jax.vmap(factor.whiten, 1)(matrix) == pytest.approx(identity, abs=1e-3)


@pytest.mark.parametrize(
    ("chains", "steps"),
    [
        (4, 200),
        pytest.param(2, 300, marks=pytest.mark.slow),
        pytest.param(256, 100, marks=pytest.mark.slow),
    ],
)
def test_a_short_warmup_finds_the_wide_and_the_narrow_directions(chains, steps):
    exact = spiked(200)
    kernel, start = low_rank_hmc(Partial(_normal, exact)), jaxmc.dispersed(np.zeros(200))
    result = jaxmc.sample(KEY, kernel, start, chains, steps, max(1600 // chains, 50))
    # It starts above 10,000, and no diagonal metric brings it under 1,000.
    assert condition(result.kernel.factor, exact) < 4
    white = jax.vmap(jax.vmap(exact.whiten))(result.draws)
    assert_mean(np.mean(white**2, axis=-1).reshape(-1, 50), 1)


def test_many_chains_that_drift_together_teach_what_their_own_moves_show():
    """Their moves share columns, which the drift alone would fill."""
    generator, size, chains = np.random.default_rng(0), 40, 2048
    moves = np.float32(generator.normal(size=(size, chains)) + generator.normal(size=(size, 1)))
    changes = -np.float32(generator.normal(size=(size, chains)) + generator.normal(size=(size, 1)))
    metric = low_rank_hmc(lambda x: x.sum(), 1.0).tunables(moves[:, 0])["factor"]
    window, recent = low_rank.start(metric, Move(moves[:, 0], changes[:, 0]))
    recent = jax.tree.map(lambda x: np.zeros((*x.shape, chains), x.dtype), recent)
    update = partial(low_rank.update, pool=PlainPool(chains), schedule=Schedule(*np.int32([0, 99])))
    factor = jax.jit(update)(metric, window, recent, Move(moves, changes))[0]
    expected = (np.mean(moves**2, axis=1) / np.mean(changes**2, axis=1)) ** 0.25
    # The chains' weights vary a little.
    assert factor.deviations == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
def test_a_narrower_metric_lengthens_only_steps_that_are_accepted():
    """With 16 chains every step refits the metric, whose promises would outrun the optimizer."""
    kernel, optimizer = low_rank_hmc(lambda x: -50 * x @ x, 0.1, leapfrogs=1), as_optimizer(None)
    moves = np.float32(np.random.default_rng(0).normal(size=(40, 16)))
    memory, own = tuner.start(kernel, kernel.init(moves[:, 0]), optimizer)
    own = jax.tree.map(lambda x: np.zeros((*x.shape, 16), x.dtype), own)

    @jax.jit
    def step_size(acceptance):
        accepted = Mean(jnp.full(16, acceptance), jnp.ones(16))
        signals = {"scale": accepted, "factor": Move(moves, -100 * moves)}
        schedule = Schedule(*np.int32([0, 99]))
        learned = tuner.update(memory, own, signals, optimizer, PlainPool(16), schedule)[0]
        return learned.values["scale"]

    assert step_size(0.0) < 0.1
    assert step_size(0.8) > 0.3


def test_time_and_memory_are_linear_in_the_dimension():
    size = 100_000
    kernel = low_rank_hmc(Partial(_normal, spiked(size)), max_leapfrogs=4)
    states = jax.vmap(kernel.init)(jnp.zeros((4, size)))
    program = jax.jit(lambda kernel, states: jaxmc.warmup(KEY, kernel, states, 40))
    compiled = program.lower(kernel, states).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1000 * 4 * size
    assert compiled(kernel, states)[0].factor.stretches.min() < 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The ladder has too few rungs")
def test_each_rung_of_a_constrained_ladder_learns_its_own_metric():
    def logdensity(x):
        return _normal(spiked(6)._replace(stretches=np.float32([0.1, 1, 1, 1, 1])), jnp.log(x) * 9)

    def ladder(free):
        return jaxmc.tempering(free, low_rank_hmc, betas=[1, 0.25])

    kernel = jaxmc.constrained(lambda x: logdensity(x) - jnp.sum(jnp.log(x)), ladder, positive)
    result = jaxmc.sample(KEY, kernel, np.ones(6), 16, 200, 200)
    assert_mean(jax.vmap(jax.vmap(logdensity))(result.draws), -3)
    factor = result.kernel.settings["rungs"]["factor"]
    volumes = np.log(factor.deviations).sum(axis=1) + np.log(factor.stretches).sum(axis=1)
    assert volumes[1] - volumes[0] == pytest.approx(6 * np.log(2), abs=0.1)


def test_a_low_rank_metric_needs_gradients_and_no_covariance():
    with pytest.raises(ValueError, match="metric"):
        jaxmc.random_walk(jnp.sum, metric="low_rank")
    with pytest.raises(ValueError, match='cannot have metric="low_rank"'):
        low_rank_hmc(jnp.sum, covariance=np.eye(2))
    with pytest.raises(ValueError, match="learned for 7 numbers"):
        low_rank_hmc(jnp.sum).replace(factor=spiked(7)).init(jnp.zeros(3))
