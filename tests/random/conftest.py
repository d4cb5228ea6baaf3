import jax
import numpy as np
import pytest


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Each float width in turn, as JAX's default."""
    with jax.enable_x64(request.param == np.float64):
        yield request.param
