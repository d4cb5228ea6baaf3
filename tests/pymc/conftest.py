"""These tests run in a process of their own, since PyTensor switches JAX to float64."""

import pytest

pytest.importorskip("pymc")
pytensor = pytest.importorskip("pytensor")


@pytest.fixture(autouse=True)
def _compile_little(quick_to_compile):
    """PyMC's own answers come from its Python operations, with no compiler."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
