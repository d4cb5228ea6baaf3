"""Fast random variates on ordinary JAX keys, with the signatures of `jax.random`."""

from jaxmc.random.bits import fold_in, split
from jaxmc.random.elementary import bernoulli, exponential, normal, randint, uniform

__all__ = ["bernoulli", "exponential", "fold_in", "normal", "randint", "split", "uniform"]
