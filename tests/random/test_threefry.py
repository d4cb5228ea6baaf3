import jax
import numpy as np
import pytest
from jax import export
from jax.extend.random import threefry_2x32

from jaxmc.random.threefry import computed_once, rounds, threefry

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


@pytest.mark.parametrize("axes", [(0, None, None, None), (None, 0, 1, None), (0, 0, 1, 0)])
def test_numpy_and_xla_agree_under_vmap_with_scalars_among_arrays(axes):
    shapes = [(3,), (3,), (5, 3), (3, 5)]
    words = [
        np.random.default_rng(i).integers(2**32, size=x, dtype="u4") for i, x in enumerate(shapes)
    ]
    words = [
        x if axis is not None else x.take(0, x.shape.index(3))
        for x, axis in zip(words, axes, strict=True)
    ]
    rows = [
        [x if axis is None else x.take(i, axis) for x, axis in zip(words, axes, strict=True)]
        for i in range(3)
    ]
    expected = np.stack([rounds(*np.broadcast_arrays(*row)) for row in rows], axis=1)
    for function in (jax.vmap(threefry, axes), jax.jit(jax.vmap(threefry, axes))):
        np.testing.assert_array_equal(function(*words), expected)


def test_it_runs_without_jit_and_is_exported_for_any_length():
    key, counter, result = KNOWN[2]
    with jax.disable_jit():
        assert tuple(map(int, threefry(*np.array(key + counter, np.uint32)))) == result
    function = jax.jit(jax.vmap(lambda x: threefry(*np.uint32(key), x, np.uint32(counter[1]))))
    any_length = jax.ShapeDtypeStruct(export.symbolic_shape("n"), np.uint32)
    found = export.export(function)(any_length).call(np.full(3, counter[0], np.uint32))
    np.testing.assert_array_equal(np.transpose(found), [result] * 3)
