import numpy as np
import pytest

from jaxmc.backend.versions import enable_x64


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Each float width in turn, as JAX's default."""
    with enable_x64(request.param == np.float64):
        yield request.param
