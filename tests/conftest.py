"""Fixtures for every test."""

import json
from pathlib import Path

import jax
import pytest
from hypothesis import settings

SHARED = Path(__file__).parents[2] / "shared"

settings.register_profile("jaxmc", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("jaxmc")


def read_shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the outside test data ../shared/{name} is absent")
    return json.loads((SHARED / name).read_text())


@pytest.fixture
def reference():
    """Exact answers to the worked problems."""
    return read_shared("reference.json")


@pytest.fixture
def float64():
    """JAX remembers how it narrowed a float64 NumPy array, so never close over the same one both
    with and without this fixture: make shared constants float32, or copy them."""
    with jax.enable_x64(True):
        yield
