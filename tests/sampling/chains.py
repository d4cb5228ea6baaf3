"""Small kernels with known answers, shared so that their programs compile once."""

import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc.sampling.pacing import Pacer

KEY = jax.random.key(0)


def gaussian(x):
    return -0.5 * sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x))


WALK = jaxmc.random_walk(gaussian, 1.4)


def walkers(chains, size=3):
    """States of `WALK` at equilibrium."""
    positions = np.random.default_rng(0).normal(size=(chains, size)).astype(np.float32)
    return jax.jit(jax.vmap(WALK.init))(positions)


def count_up(key, x):
    return x + 1


def autoregression(key, x):
    """Standard normal, with autocorrelation 0.8 and so an autocorrelation time of 9."""
    return 0.8 * x + 0.6 * jaxmc.random.normal(key, x.shape, x.dtype)


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


@contextlib.contextmanager
def compilations():
    """Collects the name of each program that is compiled."""
    names = []

    def listen(event, seconds, **details):
        if "backend_compile" in event:
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        if hasattr(jax.monitoring, "unregister_event_duration_listener"):
            jax.monitoring.unregister_event_duration_listener(listen)
        else:
            names = []  # JAX 0.7 keeps the listener, so give it a list that no one reads


def chunks_of(steps, monkeypatch):
    """Make the driver's chunks this long, whatever the clock says."""
    monkeypatch.setattr(Pacer, "finished", lambda self, _: setattr(self, "steps", steps))


def interrupt_after(chunks, monkeypatch):
    """Make chunks 10 steps long, and press Ctrl-C once, after this many."""
    finished = itertools.count(1)

    def pace(self, _):
        self.steps = 10
        if next(finished) == chunks:
            raise KeyboardInterrupt

    monkeypatch.setattr(Pacer, "finished", pace)
