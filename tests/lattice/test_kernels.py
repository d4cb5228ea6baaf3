"""From one fixed start, each kernel must reach the whole law of a small model."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import jaxmc
from jaxmc.backend.batching import map_chains
from jaxmc.lattice import Graph, Ising, Phi4, heat_bath, metropolis, swendsen_wang
from jaxmc.lattice.clusters import cluster_roots
from tests.lattice.exact import Small
from tests.suite import ERROR_RATE

KEY = jax.random.key(0)


@jax.jit
def ends(kernel, start, steps):
    def one_chain(key):
        def step(number, state):
            return kernel(jaxmc.random.fold_in(key, number), state)

        return jax.lax.fori_loop(0, steps, step, kernel.init(start)).position

    return map_chains(one_chain, jax.random.key_data(jaxmc.random.split(KEY, 4096)))


one_site = partial(partial, update="site")
CASES = {
    "potts sweep": (heat_bath, Small((2, 2), 0.7, 4, (True, False), glass=True), 30),
    "many states": (heat_bath, Small((2,), 0.7, 14, glass=True), 30),
    "graph sweep": (heat_bath, Small("graph", 0.6, glass=True), 30),
    "grid site": (one_site(heat_bath), Small((3, 2), 0.5, None, (True, False), glass=True), 250),
    "graph site": (one_site(metropolis), Small("graph", 0.7, 3, glass=True), 250),
    "odd antiferromagnet clusters": (swendsen_wang, Small((5,), 0.6, coupling=-1), 30),
    "graph clusters in a field": (swendsen_wang, Small("graph", 0.5, field=0.4), 30),
    # A sweep that always takes a free move never leaves a small cycle on these two.
    "ring sweep": (metropolis, Small((6,), 0.3), 100),
    "sweep at beta 0": (metropolis, Small((6,), 0.0), 100),
}


@pytest.mark.parametrize(("build", "small", "steps"), CASES.values(), ids=CASES.keys())
def test_reaches_the_exact_law(build, small, steps):
    kernel, start = build(small.model()), np.ones(small.shape, np.int8)
    draws = ends(kernel, start, steps)
    assert draws.dtype == np.int8
    assert small.p_value(draws) > ERROR_RATE
    assert small.p_value(ends(kernel, start, 0)) < ERROR_RATE


def test_a_site_step_changes_one_site_and_any_site():
    kernel = metropolis(Phi4((3, 4), mass_squared=1.0, quartic=1.0), update="site")
    changed = np.asarray(ends(kernel, np.zeros((3, 4), np.float32), 1)) != 0
    assert changed.sum(axis=(1, 2)).max() == 1
    assert changed.any(axis=0).all()


def test_clusters_are_the_connected_components():
    size, generator = 500, np.random.default_rng(0)
    path = generator.permutation(size)  # one long thin cluster is the hardest case
    graph = Graph(size, np.c_[path[:-1], path[1:]])
    frozen = generator.random((4, size - 1)) < np.array([0, 0.5, 0.99, 1])[:, None]
    found = jax.jit(jax.vmap(partial(cluster_roots, KEY, graph)))(frozen)
    for roots, kept in zip(np.asarray(found), frozen, strict=True):
        bonds = coo_array((np.ones(kept.sum()), tuple(graph.edges[kept].T)), shape=(size, size))
        labels = connected_components(bonds, directed=False)[1]
        assert np.array_equal(roots, np.unique(labels, return_index=True)[1][labels])


@pytest.mark.parametrize("build", [heat_bath, metropolis, swendsen_wang])
def test_on_moves_one_entry(build):
    kernel = build(Ising((8, 2), 0.1), on="spins")
    position = {"spins": np.ones((8, 2), np.float32), "other": 3.0}
    after = jax.eval_shape(lambda: kernel(KEY, kernel.init(position)).position)
    assert after["spins"].shape == (8, 2)
    assert after["spins"].dtype == np.float32
    assert set(after) == {"spins", "other"}


def test_packed_spins_are_handed_to_and_from_other_kernels():
    small = Small((8, 2), 0.3)

    def mirror(key, position):
        return {"spins": -position["spins"], "steps": position["steps"] + 1}

    kernel = jaxmc.cycle(heat_bath(small.model().replace(field=50.0), on="spins"), mirror)
    after = ends(kernel, {"spins": -np.ones(small.shape, np.int32), "steps": 0}, 3)
    assert np.all(np.asarray(after["spins"]) == -1)
    assert np.all(np.asarray(after["steps"]) == 3)


def test_tempering_samples_a_spin_glass():
    small = Small((3, 2), 2.0, glass=True)
    kernel = jaxmc.tempering(small.model(), heat_bath, betas=[1, 0.6, 0.3, 0.1])
    assert small.p_value(ends(kernel, np.ones(small.shape, np.int32), 100)) > ERROR_RATE


def test_coupling_from_the_past_draws_an_unfrustrated_model_exactly():
    small = Small((2, 3), 0.4, periodic=False, coupling=-1, field=0.3)
    model = small.model()
    found = jaxmc.perfect.monotone_from_the_past(
        KEY, heat_bath(model), *model.extremes(), draws=4096
    )
    assert small.p_value(found.draws) > ERROR_RATE


def test_a_checkpointed_run_is_extended_exactly(tmp_path):
    pytest.importorskip("zarr")
    model = Ising((8, 2), 0.4)

    def run(draws, **options):
        start = np.ones(model.shape, np.int8)
        return jaxmc.sample(KEY, heat_bath(model), start, 4, 0, draws, **options).draws

    run(10, checkpoint=tmp_path / "run")
    assert np.array_equal(run(20, checkpoint=tmp_path / "run"), run(20))


def test_a_field_proposal_that_overflows_is_rejected():
    kernel = metropolis(Phi4((4,), mass_squared=1.0, quartic=1.0), scale=1e30)
    state = kernel(KEY, kernel.init(jnp.zeros(4)))
    assert np.all(np.asarray(state.position) == 0)
    assert (state.proposed, state.accepted) == (4, 0)
