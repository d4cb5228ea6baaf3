"""Energies, colourings, frustration and bad input."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc
from jaxmc.lattice import (
    Graph,
    Ising,
    Observables,
    Phi4,
    Potts,
    heat_bath,
    metropolis,
    swendsen_wang,
)
from tests.lattice.exact import Small, grid_bonds

KEY = jax.random.key(0)
ISING, PACKED, FIELD = Ising((3, 3), 0.4), Ising((8, 8), 0.4), {"mass_squared": 1.0, "quartic": 1.0}


@pytest.mark.parametrize(
    "small",
    [
        Small((3, 1, 2, 4), 0.3, periodic=(True, True, True, False), glass=True),
        Small((3, 4), 0.3, states=5, coupling=-2, field=0.5),
        Small("graph", 0.3, glass=True),
    ],
)
def test_log_density_is_minus_beta_times_the_sum_over_bonds(small):
    flat = np.random.default_rng(0).choice(small.values, (5, len(small.field)))
    found = jax.jit(jax.vmap(small.model()))(flat.reshape(5, *small.shape))
    np.testing.assert_allclose(found, -0.3 * small.energies(flat), atol=1e-5)


def test_the_action_and_its_local_change():
    model = Phi4((3, 4), mass_squared=-1.0, quartic=0.7, periodic=(True, False))
    field = np.random.default_rng(0).normal(size=12).astype(np.float32)

    def action(x):
        kinetic = sum((x[i] - x[j]) ** 2 / 2 for i, j, _ in grid_bonds((3, 4), (True, False)))
        return kinetic + np.sum(-(x**2) / 2 + 0.7 * x**4)

    def change(site):
        return model.change(model.geometry.site(site), field.reshape(3, 4), jnp.float32(0.3))

    exact = [action(np.where(np.arange(12) == i, 0.3, field)) - action(field) for i in range(12)]
    np.testing.assert_allclose(jax.jit(jax.vmap(change))(np.arange(12)), exact, atol=1e-4)
    assert jax.jit(model.energy)(field.reshape(3, 4)) == pytest.approx(action(field), rel=1e-5)


@pytest.mark.parametrize(("shape", "periodic"), [((5, 3, 4), True), ((3, 5), (False, True))])
def test_no_two_neighbours_on_a_grid_share_a_colour(shape, periodic):
    colours = np.ravel(jax.jit(Ising(shape, 1.0, periodic=periodic).geometry.colouring)())
    assert all(colours[i] != colours[j] for i, j, _ in grid_bonds(shape, periodic))


@given(st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), max_size=40), st.booleans())
def test_colours_partition_a_graph_into_independent_sets(pairs, bipartite):
    edges = [(i, j) for i, j in pairs if ((i + j) % 2 if bipartite else i != j)]
    blocks = Graph(12, edges).sweep(lambda block, found: [*found, set(block.sites)], [], KEY)
    assert sorted(node for block in blocks for node in block) == list(range(12))
    assert not any({i, j} <= block for i, j in edges for block in blocks)
    assert len(blocks) <= 2 or not bipartite


@pytest.mark.parametrize("build", [heat_bath, metropolis, swendsen_wang])
@pytest.mark.parametrize("update", ["sweep", "site"])
def test_a_graph_may_have_no_edges(build, update):
    options = {} if build is swendsen_wang else {"update": update}
    kernel = build(Ising(Graph(3, []), 1.0), **options)
    assert jax.eval_shape(lambda: kernel(KEY, kernel.init([1, 1, 1]))).position.shape == (3,)


@given(st.lists(st.sampled_from([-1, 1]), min_size=6, max_size=6))
def test_extremes_satisfy_every_bond_unless_a_ring_is_frustrated(signs):
    model = Ising((6,), 1.0, coupling=[signs])
    if np.prod(signs) < 0:
        with pytest.raises(ValueError, match="frustrated"):
            model.extremes()
    else:
        bottom, top = map(np.asarray, model.extremes())
        assert np.array_equal(top * np.roll(top, -1), signs)
        assert np.array_equal(bottom, -top)


def test_a_model_is_a_frozen_pytree_of_its_parameters():
    model = Potts((4, 4), 0.5, states=3, coupling=2.0, field=3.0)
    assert jax.tree.leaves(model) == [0.5, 2.0, 3.0]
    assert jax.tree.structure(model.replace(beta=1)) == jax.tree.structure(model)
    assert jax.tree.structure(Potts((4, 4), 0.5, states=4)) != jax.tree.structure(model)
    assert repr(pickle.loads(pickle.dumps(model))) == (
        "Potts((4, 4), states=3, beta=0.5, coupling=2.0, field=3.0)"
    )
    with pytest.raises(AttributeError, match="replace"):
        model.beta = 1.0


def test_a_random_box_has_its_size_and_is_anywhere():
    box = Phi4((4, 5), **FIELD).random_box((2, 3))
    boxes = np.asarray(jax.jit(jax.vmap(box))(jax.random.split(KEY, 1000)))
    assert np.all(boxes.sum(axis=(1, 2)) == 6)
    assert len(np.unique(boxes, axis=0)) == 20


def run_from(model, starts):
    kernel = heat_bath(model)
    return jaxmc.run(KEY, kernel, jax.jit(jax.vmap(kernel.init))(starts), 1)


def second_chain_holds(value, model):
    starts = np.ones((3, *model.shape), np.float32)
    starts[1, 2, 1] = value
    return run_from(model, starts)


BAD_INPUT = {
    r"has the value 0.*2 \* spins": lambda: heat_bath(ISING).init(np.eye(3)),
    r"2 \* spins": lambda: ISING.energy(np.ones((3, 3), bool)),
    "uint8 cannot hold": lambda: heat_bath(ISING).init(np.ones((3, 3), np.uint8)),
    "chain 1 has the value 0.5": lambda: second_chain_holds(0.5, ISING),
    r"chain 1 has the value 0.*2 \* spins": lambda: second_chain_holds(0, PACKED),
    "chain 1 has the value -3": lambda: second_chain_holds(-3, PACKED),
    "must start finite, but chain 1": lambda: second_chain_holds(np.nan, PACKED),
    "integer from 0 to 2.*value 3": lambda: Potts((2,), 1.0, states=3).energy([0, 3]),
    r"shape \(3, 3\), but.*\(9,\)": lambda: heat_bath(ISING).init(np.ones(9)),
    "use jax.vmap": lambda: ISING(np.ones((5, 3, 3))),
    "on= with the name": lambda: heat_bath(ISING).init({"spins": np.ones((3, 3))}),
    "the one entry": lambda: heat_bath(ISING, on=("a", "b")),
    r"Edge 1, \(1, 3\), leads to a missing node": lambda: Graph(3, [(0, 1), (1, 3)]),
    r"Edge 0, \(-1, 0\), leads to a missing node": lambda: Graph(3, [(-1, 0)]),
    r"Edge 1, \(2, 2\), joins a node to itself": lambda: Graph(3, [(0, 1), (2, 2)]),
    "pairs of integers": lambda: Graph(3, [(0, 1), (1,)]),
    "nodes must be from 1": lambda: Graph(10**9, []),
    "too dense": lambda: Graph(300, np.transpose(np.triu_indices(300, 1))),
    "periodic= is for a shape": lambda: Ising(Graph(2, [(0, 1)]), 1.0, periodic=False),
    "sites must be a shape": lambda: Ising(32, 1.0),
    "Each side": lambda: Ising((4, 0), 1.0),
    "at most 2,147,483,647 bonds": lambda: Ising((10**6, 10**6), 1.0),
    "periodic must be": lambda: Ising((4, 4), 1.0, periodic=(True,)),
    "beta must be at least 0": lambda: Ising((4,), -1.0),
    "beta must be finite": lambda: ISING.replace(beta=np.nan),
    "beta must be one number": lambda: Ising((4,), [0.1, 0.2]),
    r"coupling must be .* shape \(2, 3, 3\)": lambda: ISING.replace(coupling=np.ones((3, 3))),
    "but not shape": lambda: ISING.replace(shape=(4, 4)),
    "states must be from 2": lambda: Potts((4,), 1.0, states=1),
    "quartic must be at least 0": lambda: Phi4((4,), mass_squared=1.0, quartic=-1.0),
    "no finite integral": lambda: Phi4((4,), mass_squared=0.0, quartic=0.0),
    "Each side of the box": lambda: Phi4((4,), **FIELD).random_box((5,)),
    "frustrated": lambda: Ising((3, 3), 1.0, coupling=-1).extremes(),
    "needs a model": lambda: heat_bath(lambda spins: spins.sum()),
    "needs an Ising or Potts": lambda: swendsen_wang(Phi4((4,), **FIELD)),
    "update must be one of": lambda: heat_bath(ISING, update="random"),
    "no step size": lambda: metropolis(ISING, scale=0.5),
    "scale must be positive": lambda: metropolis(Phi4((4,), **FIELD), scale=0),
    "reference=model.uniform": lambda: jaxmc.tempering(ISING, heat_bath, reference=jnp.sum).init(
        np.ones((3, 3))
    ),
    "needs a grid": lambda: Observables(Ising(Graph(2, [(0, 1)]), 1.0), two_point=True),
}


@pytest.mark.parametrize(("message", "call"), BAD_INPUT.items(), ids=range(len(BAD_INPUT)))
def test_bad_input_is_named(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
