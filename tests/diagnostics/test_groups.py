"""Groups are found where chains are trapped, and not invented elsewhere."""

import numpy as np
import pytest
from scipy import stats

from jaxmc.diagnostics.groups import FALSE_ALARMS, find_groups
from tests.diagnostics.chains import autoregression, random_walk

pytestmark = pytest.mark.filterwarnings("error")


def groups_of(draws):
    labels, scalars = find_groups(draws.mean(axis=1), draws.var(axis=1), draws.shape[1])
    return labels.tolist(), scalars.tolist()


@pytest.mark.parametrize("sizes", [(2, 2), (3, 1), (2100, 1996), (4093, 3), (4095, 1)])
def test_two_discs(sizes):
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], sizes)
    shape = (len(labels), 200)
    points = np.sqrt(rng.random(shape)) * np.exp(2j * np.pi * rng.random(shape))
    points += (1 + 1j) * (2 * labels[:, None] - 1)
    draws = np.stack([points.real, rng.normal(size=shape), points.imag], axis=-1)
    assert groups_of(draws) == (labels.tolist(), [0, 2])


@pytest.mark.parametrize("sizes", [(4, 3, 2), (50, 40, 30, 20, 1)])
def test_modes_on_a_grid(sizes):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    centres = np.array([[0, 0, 0], [10, 0, 0], [0, 0, 10], [20, 0, 0], [10, 0, -10]])
    draws = autoregression(1, (len(labels), 1000, 3), 0.5) + centres[labels, None]
    assert groups_of(draws) == (labels.tolist(), [0, 2])


@pytest.mark.parametrize("block", [1, 2])
def test_block_diagonal_chains(block):
    labels = np.repeat([0, 1], [5, 3])
    draws = np.random.default_rng(2).integers(block, size=(8, 200, 2))
    assert groups_of(draws + block * labels[:, None, None]) == (labels.tolist(), [0, 1])


def test_crossing_broken_and_slow_chains_do_not_hide_modes():
    labels = np.repeat([0, 1], [600, 400])
    draws = autoregression(3, (1000, 100, 1), 0.5) + 10 * labels[:, None, None]
    for chain in range(20):
        draws[chain, : 5 * chain] += 10
    draws[20] = np.nan
    found, scalars = groups_of(draws)
    assert (found[20:], scalars) == (labels[20:].tolist(), [0])
    slow = autoregression(4, (1000, 50, 1), 0.999) + 1000 * labels[:, None, None]
    assert groups_of(slow) == (labels.tolist(), [0])


@pytest.mark.parametrize("scale", [0.0, 0.02, 0.3, 2.5])
@pytest.mark.parametrize(
    ("draw", "logdensity"),
    [
        (lambda rng, n: rng.normal(size=n), lambda x: -0.5 * x**2),
        (lambda rng, n: rng.standard_cauchy(n), lambda x: -np.log1p(x**2)),
        (lambda rng, n: rng.gumbel(size=n), lambda x: -x - np.exp(-x)),
    ],
)
def test_one_mode_is_one_group(draw, logdensity, scale):
    starts = draw(np.random.default_rng(5), (2048, 1))
    draws = random_walk(6, lambda x: logdensity(x[:, 0]), starts, 200, scale)
    assert groups_of(draws) == ([0] * 2048, [])


@pytest.mark.parametrize("coefficient", [0.9, 0.99, 0.9999])
@pytest.mark.parametrize(("chains", "scalars"), [(4, 1), (4, 10), (16, 2)])
def test_few_slow_chains_rarely_look_like_groups(chains, scalars, coefficient):
    runs = autoregression(7, (100 * chains, 100, scalars), coefficient)
    alarms = sum(bool(groups_of(run)[1]) for run in np.split(runs, 100))
    assert alarms <= stats.binom.ppf(1 - 1e-3, 100, FALSE_ALARMS)


def test_too_little_to_tell():
    for shape in [(1, 50, 2), (8, 1, 2), (8, 50, 0)]:
        assert groups_of(autoregression(8, shape)) == ([0] * shape[0], [])
    assert groups_of(np.full((8, 50, 2), np.nan)) == ([0] * 8, [])
