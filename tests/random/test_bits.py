import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import random
from jaxmc.random.bits import Stream, blocks, random_bits, step_key
from jaxmc.random.threefry import threefry
from tests.random.laws import counts_fit, independent, key

SIDE = 128
COUNT = np.arange(SIDE**2, dtype=np.uint32)


@jax.jit
def first_uniforms(keys):
    return jax.vmap(lambda key: random.uniform(key, (2,)), out_axes=1)(keys)


def assert_unrelated(keys):
    """The keys all differ, and draws are independent within a key and between nearby keys."""
    keys = np.ascontiguousarray(keys).reshape(-1, 2)
    assert len(np.unique(keys.view(np.uint64))) == len(keys)
    first, second = np.asarray(first_uniforms(keys))
    assert independent(first, second)
    for lag in (1, 2, SIDE):
        pairs = first.reshape(-1, 2, lag)
        assert independent(pairs[:, 0], pairs[:, 1])
        assert independent(second.reshape(-1, 2, lag)[:, 0], pairs[:, 1])


def test_the_independence_test_has_power():
    u, v = np.random.default_rng(0).random((2, SIDE**2 // 2))
    assert independent(u, v)
    assert not independent(u, np.where(np.arange(len(u)) % 50 == 0, u, v))
    assert not independent(u, (u + 0.618) % 1)


def test_consecutive_seeds():
    assert_unrelated(np.stack([0 * COUNT, COUNT], -1))


def test_splits_and_folds():
    splits = jax.jit(lambda key: random.split(key, SIDE**2))(key())
    folds = jax.jit(jax.vmap(random.fold_in, (None, 0)))(key(), COUNT)
    assert_unrelated(splits)
    assert_unrelated(folds)
    assert_unrelated(np.stack([splits, folds], 1)[: SIDE**2 // 2])


def test_chains_steps_and_phases():
    @jax.jit
    def keys(seed, stream):
        each = jax.vmap(lambda chain, step: step_key(seed, stream, chain, step))
        return jax.random.key_data(each(COUNT // SIDE, COUNT % SIDE))

    run = keys(key(0), np.uint32(Stream.RUN))
    assert_unrelated(run)
    for other in keys(key(0), np.uint32(Stream.WARMUP)), keys(key(1), np.uint32(Stream.RUN)):
        assert_unrelated(np.stack([run, other], 1)[: SIDE**2 // 2])


def test_streams_and_words_of_one_key():
    streams = np.array(list(Stream), np.uint32)[:, None]
    words = np.concatenate(jax.jit(threefry)(*key(), streams, COUNT))
    np.testing.assert_array_equal(jax.jit(lambda k: blocks(k, SIDE**2)[0])(key()), words[0])
    for first, second in itertools.combinations(words / 2**32, 2):
        assert independent(first, second)
    assert counts_fit([(words >> bit & 1).sum() for bit in range(32)], words.size, 0.5)


@pytest.mark.parametrize("partitionable", [False, True])
def test_no_collision_with_jax_random(partitionable):
    def words(module, bits):
        def everything(key):
            folds = jax.vmap(module.fold_in, (None, 0))(key, COUNT[:64])
            return jnp.concatenate([bits(key, (128,)), *module.split(key, 64).T, *folds.T])

        return np.asarray(jax.jit(everything)(key()))

    with jax.threefry_partitionable(partitionable):
        theirs = words(jax.random, jax.random.bits)
    ours = words(random, random_bits)
    # Two chance matches among 384² pairs of words have a probability of 6e-10.
    assert len(np.intersect1d(ours, theirs)) <= 1
    assert len(np.intersect1d(ours[:64] ^ ours[64:128], theirs)) <= 1
    assert len(np.unique(theirs)) < len(theirs) or not partitionable  # its folds are its splits


def test_every_kind_of_key():
    @jax.jit
    def draw(key):
        return random.split(key), random.uniform(key, (2**14,))

    old_keys, old = draw(jax.random.PRNGKey(5))
    typed_keys, typed = draw(jax.random.key(5))
    np.testing.assert_array_equal(old, typed)
    np.testing.assert_array_equal(old_keys, jax.random.key_data(typed_keys))
    rbg = jax.random.key(5, impl="rbg")
    np.testing.assert_array_equal(draw(rbg)[1], draw(jax.random.key_data(rbg))[1])
    assert independent(draw(rbg)[1], draw(jax.random.key(6, impl="rbg"))[1])
    assert independent(draw(rbg)[1], typed)
