"""The Ising model and φ⁴ theory against their exact answers."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from experiments import ising, phi4
from jaxmc.core.estimate import mean_over_chains
from jaxmc.lattice import Ising, heat_bath
from tests import exact

# Each estimate rests on at least 32 chains, and a correct one is further off once in 10,000 runs.
LIMIT = stats.t.isf(1e-4 / 2, 31)


def assert_near(estimate, known, largest_error):
    assert abs(estimate.value - known) < LIMIT * estimate.error, f"{estimate}, not {known}"
    assert estimate.error < largest_error


def energy_and_magnetisation(model, state):
    return model.energy(state.position) / state.position.size, model.magnetisation(state.position)


@pytest.mark.parametrize(
    ("side", "chains", "sweeps"), [(4, 256, 2000), (16, 64, 8000), (64, 32, 24_000)]
)
@pytest.mark.slow
def test_ising_energies(side, chains, sweeps):
    checkerboard = 1 - 2 * (np.indices((side, side)).sum(axis=0) % 2)
    for number, (beta, coupling) in enumerate([(0.3, 1), (0.44, 1), (0.6, 1), (0.6, -1)]):
        model = Ising((side, side), beta, coupling=coupling)
        kernel = heat_bath(model)
        starts = np.broadcast_to(checkerboard ** (coupling < 0), (chains, side, side))
        record = jax.tree_util.Partial(energy_and_magnetisation, model)
        steps = sweeps if beta == 0.44 else 2000  # only the critical point mixes slowly
        result = jaxmc.run(
            jax.random.key(number), kernel, jax.vmap(kernel.init)(starts), steps, side, record
        )
        energy, magnetisation = (np.asarray(x)[:, x.shape[1] // 4 :] for x in result.draws)
        assert_near(mean_over_chains(energy.mean(axis=1)), exact.ising_energy(side, beta), 0.003)
        if side == 4 and coupling > 0:
            found = mean_over_chains(np.abs(magnetisation).mean(axis=1))
            assert_near(found, exact.ising_by_enumeration(beta)[1], 0.002)


@pytest.mark.slow
def test_ising_experiment():
    findings = ising.main()
    energy, log_z = exact.ising_energy(16, 0.44), exact.ising_log_z(16, 0.44)
    assert_near(findings["critical beta"], np.log(1 + np.sqrt(2)) / 2, 0.001)
    assert_near(findings["energy"], energy, 0.003)
    assert_near(findings["log Z"], log_z, 0.1)
    assert (ising.EXACT["energy"], ising.EXACT["log Z"]) == pytest.approx((energy, log_z))
    pytest.importorskip("matplotlib")
    assert len(ising.figure(findings).axes[0].containers) == 2


@pytest.mark.slow
def test_phi4_experiment():
    findings, variance = phi4.main(), exact.free_field_variance(16, 0.5)
    assert phi4.propagator()[0, 0] == pytest.approx(variance)
    for found in findings.values():
        assert_near(found["phi squared"], variance, 0.002)
        assert_near(found["virial"], 1, 0.004)
        neighbours = jaxmc.Estimate(*(part[0, 1] for part in found["two_point"]))
        assert_near(neighbours, phi4.propagator()[0, 1], 0.002)
    pytest.importorskip("matplotlib")
    assert len(phi4.figure(findings).axes[0].containers) == 3
