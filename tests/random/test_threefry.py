import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

from jaxmc.random.threefry import computed_once, threefry

# Key, counter and result, from the known-answer tests of Random123 (D. E. Shaw Research).
KNOWN = [
    ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
    ((0xFFFFFFFF, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF), (0x1CB996FC, 0xBB002BE7)),
    ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
]


@pytest.mark.parametrize(("key", "counter", "result"), KNOWN)
def test_known_answers(key, counter, result):
    assert tuple(map(int, threefry(*np.array(key + counter, np.uint32)))) == result


def test_equal_to_the_threefry_of_jax():
    words = np.random.default_rng(0).integers(2**32, size=2002, dtype=np.uint32)
    key, counters = words[:2], words[2:]
    ours = jax.jit(threefry)(*key, *counters.reshape(2, -1))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counters))


def test_computed_once_changes_no_bit():
    floats = np.array([0.0, -0.0, np.nan, np.inf, 1e-42], np.float32)
    arrays = floats, np.arange(-2, 3, dtype=np.int32)
    for found, given in zip(jax.jit(computed_once)(arrays), arrays, strict=True):
        assert (found.dtype, np.asarray(found).tobytes()) == (given.dtype, given.tobytes())
