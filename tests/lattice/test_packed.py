"""Many spins to a word must behave as one spin to a word does."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxmc.backend.versions import enable_x64
from jaxmc.lattice import Ising, heat_bath
from jaxmc.lattice.local import HeatBath
from jaxmc.lattice.packed import PackedHeatBath, _threshold_bits
from tests.suite import ERROR_RATE

KEY = jax.random.key(0)


@jax.jit
def stepped(kernel, keys, starts):
    return jax.vmap(lambda key, start: kernel(key, kernel.init(start)))(keys, starts).position


def random_spins(*shape):
    return np.random.default_rng(0).choice(np.array([-1, 1], np.int8), shape)


# Whole words, three to a column; 17 bits, two to a column; and a third dimension.
@pytest.mark.parametrize("shape", [(96, 6), (34, 4), (8, 4, 6)])
def test_a_sweep_with_no_noise_equals_the_plain_one(shape):
    model = Ising(shape, beta=100.0, coupling=-1.0, field=0.5)
    assert isinstance(heat_bath(model), PackedHeatBath)
    arguments = jax.random.split(KEY, 3), random_spins(3, *shape)
    plain = stepped(HeatBath(model=model, update="sweep"), *arguments)
    assert np.array_equal(stepped(heat_bath(model), *arguments), plain)


@pytest.mark.parametrize("wide", [False, True])
def test_thresholds_are_as_exact_as_the_float_type(wide):
    with enable_x64(wide):
        for beta in (0.0, 0.44, 2.0, 100.0):
            bits = np.asarray(jax.jit(_threshold_bits)(Ising((8, 2), beta, field=0.25))) & 1
            depth = len(bits) - 1
            found = (bits[0] + 2.0 ** np.arange(depth) @ bits[1:]) / 2.0**depth
            exact = special.expit(2 * beta * (np.arange(-4, 5, 2) + 0.25))
            assert depth == (52 if wide else 24)
            assert np.abs(found - exact).max() <= 2.0 ** (1 - depth)
        assert found.tolist() == [0, 0, 1, 1, 1]


def test_sites_and_chains_have_independent_uniforms_and_shared_keys_keep_order():
    chains, shape = 2048, (64, 4)
    keys, starts = jax.random.split(KEY, chains), random_spins(chains, *shape)
    free = heat_bath(Ising(shape, beta=0.4, coupling=0.0, field=1.0))
    spins = np.asarray(stepped(free, keys, starts), float).reshape(chains, -1)
    white = (spins - np.tanh(0.4)) * np.cosh(0.4)
    sites = (white.T @ white)[np.triu_indices(white.shape[1], 1)] / chains**0.5
    scores = np.r_[sites, white.sum() / white.size**0.5]
    scores = np.r_[scores, (white[1:] * white[:-1]).sum() / white.size**0.5]
    assert np.abs(scores).max() < stats.norm.isf(ERROR_RATE / 2 / len(scores))

    critical = heat_bath(Ising(shape, beta=0.44))
    above = np.maximum(starts, starts[::-1])
    assert np.all(np.asarray(stepped(critical, keys, starts) <= stepped(critical, keys, above)))
