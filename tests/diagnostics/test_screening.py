"""The smallest ESS of many scalars."""

import numpy as np
from scipy.signal import lfilter

from jaxmc.diagnostics import ess
from jaxmc.diagnostics.screening import least


def draws_with_one_slow_scalar():
    draws = np.random.default_rng(0).normal(size=(4, 256, 3000))
    draws[..., 1234] = lfilter([0.2], [1, -0.98], draws[..., 1234], axis=1)
    return draws


def test_it_finds_the_one_slow_scalar():
    draws = draws_with_one_slow_scalar()
    assert least({"x": draws})[0] == ess(draws[..., 1234])
    assert least(draws, held_out=True)[0] == 2 * ess(draws[:, 128:, 1234])


def test_held_out_draws_are_not_the_worst_by_chance():
    draws = np.random.default_rng(0).normal(size=(4, 64, 20_000))
    assert least(draws)[0] < least(draws, held_out=True)[0]
