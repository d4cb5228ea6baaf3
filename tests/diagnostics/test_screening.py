"""The smallest ESS of many scalars."""

import numpy as np
from scipy.signal import lfilter

from jaxmc.backend.layout import Layout
from jaxmc.diagnostics import ess
from jaxmc.diagnostics.screening import least
from jaxmc.sampling.sums import RunningSums, added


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


def test_sums_on_the_device_show_the_slow_scalars_however_the_draws_arrive():
    draws = np.random.default_rng(0).normal(size=(40, 100, 50)).astype(np.float32)
    draws[..., 7] = lfilter([0.2], [1, -0.98], draws[..., 7], axis=1)
    draws[::2, :, 9] *= 2
    draws, layout = draws + 1e3, Layout(chains=40)
    stored, live = (RunningSums(draws[0, 0], layout) for _ in range(2))
    stored.add_stored(draws, 100)
    block = np.pad(np.moveaxis(draws, 0, -1), ((0, 20), (0, 0), (0, 0)), constant_values=np.nan)
    for done, rows in np.int32([[0, 60], [60, 40]]):  # the second block has room to spare
        live.update(done + rows, added(live.latest, block[done : done + 60], layout, done, rows))
    (shares,) = live.shares(100)
    np.testing.assert_allclose(shares, stored.shares(100)[0], rtol=1e-3)
    np.testing.assert_allclose(shares[0], draws.mean(1).var(0) / draws.var((0, 1)), rtol=0.02)
    assert np.argmax(shares[0]) == 7
    assert set(np.argsort(shares[1])[-2:]) == {7, 9}
    assert least(draws, shares=[shares]).bulk == least(draws).bulk
