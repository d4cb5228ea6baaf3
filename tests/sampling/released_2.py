"""The calls whose checkpoints commit 06694d4 left in format_2.tar.xz, never to be remade.

Each was cut off by `max_seconds`, and also run to its end.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxmc

Y = np.array([0.3, -1.2, 0.8, 1.9, 0.1], np.float32)
KEY = jax.random.key(0)
MEAN = Y.sum() / 6


def call(name, path, y=Y, **options):
    def logdensity(x):
        return norm.logpdf(x) + jnp.sum(norm.logpdf(y, x))

    options["checkpoint"] = path
    if name == "sample":
        return jaxmc.sample(KEY, jaxmc.hmc(logdensity), 0.0, 8, 200, 400, **options)
    if name == "fit":
        return jaxmc.fit(KEY, logdensity, 0.0, chains=8, **options)
    return jaxmc.evidence(KEY, logdensity, norm.logpdf, jaxmc.random.normal, **options)
