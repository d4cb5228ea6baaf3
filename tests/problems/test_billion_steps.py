"""The billion-step experiment, at a twenty-fifth of its length."""

import pytest

pytest.importorskip("zarr")
pytest.importorskip("resource")


@pytest.mark.slow
def test_a_killed_and_resumed_run_ends_like_an_unbroken_one():
    from experiments import billion_steps

    found = billion_steps.main(10_000)
    assert 0 < found["killed_at"] < 10_000
    assert found["same"]
    assert abs(found["square"].value - 10) < 4 * found["square"].error < 0.03
