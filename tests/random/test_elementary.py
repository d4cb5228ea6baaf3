import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from jaxmc import random
from jaxmc.backend.versions import enable_x64
from jaxmc.random import elementary
from jaxmc.random.bits import blocks, random_bits
from tests.random.laws import DRAWS, assert_rows_fit, counts_fit, draw_rows, fits, key, quick_jit


def unsigned(dtype):
    return np.uint32 if dtype == np.float32 else np.uint64


@pytest.mark.parametrize(
    ("name", "law"),
    [("uniform", stats.uniform), ("normal", stats.norm), ("exponential", stats.expon)],
)
def test_distribution(name, law, dtype):
    draws = jax.jit(lambda key: getattr(random, name)(key, (2**19 + 1,)))(key())
    assert draws.dtype == dtype
    assert fits(draws, law())
    assert not fits(draws, law(scale=1.03))


def test_uniform_between_ends(dtype):
    huge = np.finfo(dtype).max
    ends = [(-3, 5), (1000, 1001), (-huge, huge), (2, 2), (1, 0), (np.nan, 1), (0, np.inf)]
    low, high = np.array(ends, dtype).T
    draws = draw_rows(
        lambda key, low, high, shape: random.uniform(key, shape, None, low, high), low, high
    )
    assert_rows_fit(draws[:2], stats.uniform, low[:2], high[:2] - low[:2])
    assert fits(draws[2] / huge, stats.uniform(-1, 2))
    assert ((low <= draws.T) & (high > draws.T))[:, :3].all()
    assert (draws[3] == 2).all()
    assert np.isnan(draws[4:]).all()


def test_uniform_is_differentiable_in_its_ends():
    draw, slope = jax.jit(jax.value_and_grad(lambda x: random.uniform(key(), maxval=x)))(2.0)
    assert slope == draw / 2


def test_the_extreme_bits_stay_inside_the_support(dtype):
    bits = np.array([0, 1, np.iinfo(unsigned(dtype)).max], unsigned(dtype))
    names = "uniform", "fine_uniform", "exponential", "normal"
    coarse, fine, waits, normals = map(
        np.asarray,
        jax.jit(lambda bits: [getattr(elementary, f"{n}_from_bits")(bits) for n in names])(bits),
    )
    assert 0 < coarse[0] == 1 - coarse[2]
    assert 0 < fine[0] < fine[2] < 1
    assert waits[2] > 0
    assert normals[0] == -normals[1]
    documented = (22.2, 6.3) if dtype == np.float32 else (44.4, 9.2)
    np.testing.assert_allclose([waits[0], normals[0]], documented, atol=0.05)


def test_the_inverse_normal_cdf_to_the_last_bits(dtype):
    width = np.finfo(dtype).bits
    spread = np.concatenate([np.geomspace(1, 2.0**width, 10**5), np.linspace(0, 2.0**width, 10**5)])
    bits = np.concatenate([np.arange(4096), spread[spread < 2.0**width]]).astype(unsigned(dtype))
    exact = np.where(bits & 1, 1, -1) * special.ndtri(((bits >> 1) + 0.5) / 2.0**width)
    error = abs(np.asarray(elementary.normal_from_bits(bits)) - exact)
    # Near 0 the tail area is itself rounded, so the error there is absolute.
    assert (error / np.maximum(abs(exact), 1)).max() < 5 * np.finfo(dtype).eps


def box_muller(first, second):
    area = np.asarray(elementary.fine_uniform_from_bits(first), float)
    angle = (np.asarray(elementary.uniform_from_bits(second), float) - 0.5) * np.pi
    radius = np.where(first & 1, -1, 1) * np.sqrt(-2 * np.log(area))
    return radius * np.cos(angle), radius * np.sin(angle)


def test_pairs_of_normals_to_the_last_bits_and_exactly_symmetric(dtype):
    word, generator = unsigned(dtype), np.random.default_rng(0)
    first, second = generator.integers(0, np.iinfo(word).max, (2, 10**5), word, endpoint=True)
    first[::2] >>= generator.integers(0, np.iinfo(word).bits, len(first) // 2, word)
    first[:2], second[:2] = (0, np.iinfo(word).max), (0, np.iinfo(word).max)
    found, exact = np.array(elementary.normals_from_bits(first, second)), box_muller(first, second)
    assert (abs(found - exact) / np.hypot(*exact)).max() < 4 * np.finfo(dtype).eps
    assert abs(found).max() == pytest.approx(6.7 if dtype == np.float32 else 9.4, abs=0.05)
    np.testing.assert_array_equal(elementary.normals_from_bits(first ^ 1, second), -found)


def test_which_bits_make_which_normal(dtype):
    """A stored run resumes only while this holds."""
    words = blocks(key(), 3) if dtype == np.float32 else random_bits(key(), (2, 3), 64)
    expected = np.concatenate(box_muller(*np.asarray(words)))[:5]
    np.testing.assert_allclose(random.normal(key(), (5,)), expected, atol=1e-5)


def test_the_two_normals_of_a_pair_are_independent(dtype):
    x, y = np.asarray(jax.jit(lambda key: random.normal(key, (2, 2**18)))(key()))
    assert fits(np.arctan2(y, x), stats.uniform(-np.pi, 2 * np.pi))
    assert fits(x**2 + y**2, stats.chi2(2))
    assert fits(x / y, stats.cauchy())
    assert not fits(x / (y + 0.05 * x), stats.cauchy())


@pytest.mark.parametrize("shape", [(), (3,)])
def test_a_few_normals(shape, dtype):
    draw = jax.jit(jax.vmap(lambda key: random.normal(key, shape)))
    draws = np.ravel(draw(random.split(key(), 2**19)))
    assert fits(draws, stats.norm())
    assert not fits(draws, stats.norm(scale=1.03))


def test_bernoulli(dtype):
    p = np.array([0, 1e-4, 0.3, 0.5, 0.9999, 1, -1, 2, np.nan], dtype)
    hits = draw_rows(random.bernoulli, p).sum(-1)
    assert counts_fit(hits, DRAWS, np.nan_to_num(p).astype(float))
    assert not counts_fit(hits[2], DRAWS, 0.32)


@pytest.mark.parametrize("name", ["int8", "uint16", "int32", "uint32", "int64", "uint64"])
def test_randint(name):
    limits = np.iinfo(name)
    least, most = limits.min, limits.max
    ranges = [(0, 7), (least, most), (least, most // 3 * 2), (most - 3, most), (least, least + 2)]
    empty = [(5, 5), (9, 2), (5, 6), (most, least), (least, least)]
    low, high = np.array(ranges + empty, name).T[..., None]

    @quick_jit
    def draw(key, low, high):
        whole = random.randint(key, (DRAWS,), least, most + 1, name)
        return random.randint(key, (len(low), DRAWS), low, high, name), whole

    with enable_x64(limits.bits == 64):
        draws, whole = map(np.asarray, draw(key(), low, high))
    assert draws.dtype == whole.dtype == name
    assert (draws == low)[len(ranges) :].all()
    for row, (start, stop) in zip([whole, *draws], [(least, most + 1), *ranges], strict=False):
        assert start <= int(row.min()) <= int(row.max()) < stop
        span = stop - start
        offsets = (row - row.dtype.type(start)).view(f"uint{limits.bits}")
        edges = [span * eighth // 8 for eighth in range(1, 8)]
        counts = [np.sum(offsets < edge) for edge in edges] + [np.sum(offsets % 3 == 0)]
        chances = np.array([count / span for count in (*edges, -(-span // 3))])
        assert counts_fit(counts, DRAWS, chances), (start, stop)
        assert not counts_fit(counts, DRAWS, chances * 1.05)


def test_randint_clips_ends_of_other_types():
    @quick_jit
    def draw(key):
        def values(low, high, dtype):
            return random.randint(key, (4096,), low, high, dtype)

        return [
            values(jnp.int32(-5), jnp.int32(3), "uint32"),
            values(jnp.int32(250), jnp.int32(1000), "uint8"),
            values(2**31 - 2, jnp.uint32(2**32 - 1), "int32"),
            values(jnp.int8(125), 300, "int16"),
            values(np.int64(2**31 - 2), np.int64(2**31), "int32"),
        ]

    found = [(int(np.min(x)), int(np.max(x))) for x in map(np.asarray, draw(key()))]
    top = (2**31 - 2, 2**31 - 1)
    assert found == [(0, 2), (250, 255), top, (125, 299), top]


@given(st.integers(0, 2**32 - 1), st.integers(0, 2**32 - 1))
def test_high_product(x, y):
    assert (
        elementary._high_product(np.array([x], np.uint32), np.array([y], np.uint32)) == x * y >> 32
    )
