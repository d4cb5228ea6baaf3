"""Recorded observables against enumeration, and a long run that is resumed."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.lattice import Observables, heat_bath
from tests.lattice.exact import Small
from tests.suite import ERROR_RATE

CHAINS = 128


def exact_observables(small, periodic):
    size, spins = len(small.field), small.positions.reshape(-1, *small.shape)
    mean = small.probabilities.__matmul__
    e, m = small.energies(small.positions) / size, spins.mean(axis=(1, 2))
    q = small.states
    if q:
        commonest = np.max([np.mean(spins == state, axis=(1, 2)) for state in range(q)], axis=0)
        m = (q * commonest - 1) / (q - 1)
    two_point = np.zeros(small.shape)
    for r in np.ndindex(small.shape):
        further = np.roll(spins, np.negative(r), (1, 2))
        products = (q * (spins == further) - 1) / (q - 1) if q else spins * further
        inside = (
            slice(None if p else n - d) for p, n, d in zip(periodic, small.shape, r, strict=True)
        )
        two_point[r] = mean(products[:, *inside].mean(axis=(1, 2)))
    return {
        "energy": mean(e),
        "magnetisation": mean(m),
        "abs_magnetisation": mean(abs(m)),
        "susceptibility": small.beta * size * (mean(m**2) - mean(abs(m)) ** 2),
        "specific_heat": small.beta**2 * size * (mean(e**2) - mean(e) ** 2),
        "binder": 1 - mean(m**4) / (3 * mean(m**2) ** 2),
        "two_point": two_point,
    }


@pytest.mark.parametrize(("states", "periodic"), [(None, (True, True)), (3, (False, True))])
def test_every_observable_matches_enumeration(states, periodic):
    small = Small((3, 3), 0.3, states, periodic, field=0.2)
    model = small.model()
    kernel, record = heat_bath(model), Observables(model, two_point=True)
    starts = jax.jit(jax.vmap(lambda key: kernel.init(small.draw(key))))(
        jax.random.split(jax.random.key(1), CHAINS)
    )
    found = jaxmc.run(jax.random.key(0), kernel, starts, 2000, record=record).recorded
    limit = stats.t.isf(ERROR_RATE / 2 / 15, CHAINS - 1)
    for name, exact in exact_observables(small, periodic).items():
        value, error = getattr(found, name)
        # At no displacement there is no Monte Carlo error, only float32 rounding.
        assert np.all(np.abs(value - exact) < limit * error + 1e-6), name
        assert np.all(error < 0.01), name
    assert found.rhat < 1.01
    assert "specific_heat" in repr(found)
