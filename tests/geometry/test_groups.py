"""The map by groups is exact for normal effects, however the hyperparameters set their law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import jaxmc
from jaxmc.core.position import from_vector
from jaxmc.geometry.groups import independent_groups
from jaxmc.kernels.group_transport import GroupTransport
from tests.geometry.hierarchies import Slopes, normal, rough_draws
from tests.geometry.test_learning import free_density

pytestmark = pytest.mark.usefixtures("quick_to_compile", "float64")


@given(
    st.integers(0, 1000), st.lists(st.integers(1, 6), min_size=40, max_size=60), st.integers(0, 4)
)
def test_the_groups_are_what_the_fewest_hubs_leave(seed, sizes, hubs):
    labels = np.random.default_rng(seed).permutation(
        [*np.repeat(range(len(sizes)), sizes), *[-1] * hubs]
    )
    pattern = (labels == labels[:, None]) | (np.minimum.outer(labels, labels) < 0)
    members = independent_groups(sparse.csr_array(pattern))
    found = {tuple(sorted(x[x < len(labels)])) for x in members}
    assert found == {tuple(np.flatnonzero(labels == k)) for k in range(len(sizes))}


@pytest.mark.parametrize("is_centred", [True, False])
def test_correlated_effects_are_standard_normal_at_any_correlation_and_deep_in_a_neck(is_centred):
    model = Slopes.simulated()._replace(is_centred=is_centred)
    transport = jaxmc.learn_transport(model, rough_draws(model), model.constraints, kind="groups")
    assert transport.members.shape == (2, 40)
    density, like = free_density(model, model.constraints), jax.tree.map(jnp.asarray, model.start)

    def of_vector(x):
        return density(from_vector(x, like))

    @jax.jit
    def error(hyperparameters, noise):
        w = jnp.append(noise, (hyperparameters - transport.centre[80:]) / transport.units[80:])
        return jax.grad(lambda w: of_vector(transport.forward(w, of_vector)[0]))(w)[:80] + noise

    noise = np.random.default_rng(0).normal(size=80)
    for free in ([0.0, 0, 0], [4, 1, -3], [-3, 0, -18], [1, -18, 0]):
        assert abs(error(np.array(free, float), noise)).max() < 1e-4


def test_it_has_an_inverse_and_its_jacobian_where_the_density_is_convex_or_has_no_gradient():
    members, places = np.int32([[1, 3], [2, 4]]), np.int32([4, 0, 2, 1])
    transport = GroupTransport(
        centre=np.ones(4), units=np.full(4, 0.5), members=members, places=places
    )

    def logdensity(x):
        return x[0] * jnp.sum(x[1:] ** 2) + x[1] * x[2] + jnp.sqrt(x[0] + x[3])

    def forward(w):
        return transport.forward(w, logdensity)

    volumes = []
    for w in jnp.array([[1, 0.3, -1, 2], [-3, 1, 1, 1], [-9, 0.5, 0, 1]]):
        x, log_jacobian = forward(w)
        np.testing.assert_allclose(transport.backward(x, logdensity), w, atol=1e-9)
        volumes.append(np.linalg.slogdet(jax.jacrev(lambda w: forward(w)[0])(w))[1] - log_jacobian)
    np.testing.assert_allclose(volumes, volumes[0])


def test_a_density_with_no_groups_or_no_second_derivative_is_named():
    draws = np.random.default_rng(0).normal(size=(4, 16, 40))

    @jax.custom_jvp
    def opaque(x):
        return normal(x)

    @opaque.defjvp
    def _(primals, tangents):
        slope = jax.pure_callback(np.negative, primals[0], *primals, vmap_method="expand_dims")
        return opaque(*primals), slope @ tangents[0]

    for logdensity in (lambda x: normal(jnp.cumsum(x)), opaque):
        with pytest.raises(ValueError, match="in no small group"):
            jaxmc.learn_transport(logdensity, draws, kind="groups")
