"""`scripts/agreement.py` on a few of its models."""

import pytest

from scripts.agreement import compare, our_draws
from scripts.agreement_numpyro import CASES


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["schools", "mixture"])
def test_fit_agrees_with_numpyro_and_a_small_error_would_show(name):
    target, theirs = CASES[name]()
    ours = our_draws(target)
    assert compare(ours, theirs).passed
    for group, arrays in ours._asdict().items():
        shifted = {k: x + 0.3 * x.std(axis=(0, 1)) for k, x in arrays.items()}
        assert not compare(ours._replace(**{group: shifted}), theirs).passed, group
