"""The answers that the tests compute for themselves, against each other and the outside data."""

import pytest
from numpy.testing import assert_allclose

from tests import exact


@pytest.mark.parametrize("beta", [0.3, 0.44, 0.6])
def test_kaufmans_formula_agrees_with_enumeration(beta):
    assert_allclose(exact.ising_energy(4, beta), exact.ising_by_enumeration(beta)[0], rtol=1e-7)


def test_they_are_those_of_the_reference(reference):
    counts = reference["zero_inflated"]
    fitted = exact.zero_inflated_poisson(counts["data"]["frequency_of_0_to_6"])
    pairs = [
        (exact.beta_binomial(), reference["beta_binomial"]["pmf"]),
        (exact.mean_of_large_sum(), reference["conditioned_exponentials"]["mean_of_sum"]),
        (exact.truncated_normal(), [reference["truncated_normal"][k] for k in ("mean", "sd")]),
        (exact.product_second_moment(), reference["product_slice"]["second_moment"]),
        (exact.discrete_half_normal_mean(), reference["discrete_slice"]["mean"]),
        (exact.free_field_variance(16, 0.5), reference["free_field"]["phi_squared_16x16"]),
        *((fitted[name], (counts[name]["mean"], counts[name]["sd"])) for name in fitted),
    ]
    for a in range(3):
        known = reference["permutations"]["mean_fixed_points"][f"n=10,a={a}"]
        pairs.append((exact.mean_fixed_points(10, a), known))
    for beta, sizes in reference["ising"].items():
        found = exact.ising_by_enumeration(float(beta))[1]
        pairs.append((found, sizes["4x4"]["abs_magnetisation"]))
        for size, known in sizes.items():
            side = int(size.partition("x")[0])
            pairs.append((exact.ising_energy(side, float(beta)), known["energy_per_site"]))
            pairs.append((exact.ising_log_z(side, float(beta)), known["log_z"]))
    for ours, theirs in pairs:
        assert_allclose(ours, theirs, rtol=1e-5)
