import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc.backend.pytree import named_leaves
from jaxmc.core import position as positions
from jaxmc.core import tally
from jaxmc.core.function import hold

SHAPES = st.dictionaries(st.sampled_from("abc"), st.sampled_from([(), (2,), (2, 1)]), min_size=1)


@given(SHAPES, st.data())
def test_a_part_survives_the_trip_through_a_vector(shapes, data):
    position = {name: np.float32(np.full(shape, ord(name))) for name, shape in shapes.items()}
    names = st.sampled_from(sorted(shapes))
    on = data.draw(st.none() | names | st.lists(names, min_size=1, unique=True).map(tuple))
    part = positions.take(position, on)
    vector = positions.to_vector(part)
    assert len(vector) == len(positions.coordinate_names(part, on))
    moved = positions.put(position, on, positions.from_vector(vector + 1, part))
    for name, value in position.items():
        np.testing.assert_array_equal(moved[name], value + (on is None or name in on))


def test_an_integer_too_large_for_32_bits_is_refused():
    with pytest.raises(ValueError, match="jax_enable_x64"):
        positions.as_position(2**40)


def test_leaves_whose_names_would_collide_stay_apart():
    assert len(named_leaves({"a.b": 1, "a": {"b": 2}})) == 2


def test_a_callable_that_cannot_be_hashed_can_be_held():
    class Scaled:
        __hash__ = None

        def __call__(self, x):
            return 2 * x

    assert jax.jit(lambda function: function(1.0))(hold(Scaled())) == 2


@given(st.lists(st.floats(-500, 500) | st.just(-np.inf), min_size=1, max_size=6))
def test_log_sums_add_as_their_exponentials_do(logs):
    total = tally.LogSum(0.0, 0.0)
    for log in logs:
        total = tally.add(
            total, tally.LogSum(log if log > -np.inf else 0.0, float(log > -np.inf)), np
        )
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(
            total.shift + np.log(total.total), np.logaddexp.reduce(logs), atol=1e-9
        )
