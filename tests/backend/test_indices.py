"""An index out of range in the data is an error, unless it is masked or meant."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.tree_util import Partial

import jaxmc

FROM_ONE, Y = np.array([1, 2, 3, 3]), np.float32([0.5, 1, 2, 3])


def start(term, group):
    logdensity = Partial(lambda group, x: jnp.sum(term(x, group)) - x @ x, group)
    return jaxmc.sample(jax.random.key(0), jaxmc.random_walk(logdensity), np.zeros(3), 2, 0, 0)


@pytest.mark.parametrize(
    "term",
    [
        lambda x, group: x[group],
        lambda x, group: jnp.take(x, group),
        lambda x, group: jnp.outer(x, x)[0, group],
        lambda x, group: jnp.asarray(Y[:3])[group] * x[0],
        lambda x, group: jax.vmap(lambda g: x[g])(group),
        lambda x, group: lax.scan(lambda total, g: (total + x[g], None), 0.0, group)[0],
        lambda x, group: lax.fori_loop(0, 4, lambda i, t: t + x[jnp.asarray(group)[i]], 0.0),
        lambda x, group: lax.cond(x[0] > 1, lambda: x[group], lambda: jnp.zeros(4)),
        lambda x, group: jax.ops.segment_sum(Y, group, 3) * x,
        lambda x, group: jnp.where(Y < 2.5, x[group], 0),
    ],
)
def test_groups_counted_from_one_are_refused_by_name(term):
    start(term, FROM_ONE - 1)
    with pytest.raises(IndexError, match=r"index 3 in group is out of range .* size 3.* 0 to 2"):
        start(term, FROM_ONE)


def test_a_negative_index_may_count_from_the_end_and_no_further():
    start(lambda x, group: x[group], -FROM_ONE)
    with pytest.raises(IndexError, match="index -4 in group"):
        start(lambda x, group: x[group], -1 - FROM_ONE)


@pytest.mark.parametrize(
    "term",
    [
        lambda x, group: jnp.where(group < 3, x[group], 0),
        lambda x, group: (Y < 1.5) * jnp.exp(x[group]),
        lambda x, group: x[group][:2],
        lambda x, group: x.at[group].get(mode="clip"),
        lambda x, group: x.at[group].get(mode="fill", fill_value=0),
        lambda x, group: jax.ops.segment_sum(Y, group % 2 * 3, 3) * x,
        lambda x, group: x[jnp.nonzero(Y[:3] > 0, size=3)[0]],
        lambda x, group: jnp.interp(jnp.asarray(group), Y[:3], x),
        lambda x, group: lax.scan(lambda t, g: (t + jnp.where(g < 3, x[g], 0), None), 0.0, group)[
            0
        ],
        lambda x, group: lax.map(lambda g: lax.cond(g < 3, lambda: x[g], lambda: 0.0), group),
    ],
)
def test_padding_is_let_through(term):
    assert start(term, FROM_ONE).steps == 0
