"""The calls whose checkpoints commit 06694d4 left in format_2.tar.xz, never to be remade.

Each was run to its end, and also cut off: the first three by `max_seconds` at once, and the
others by Ctrl-C, late in their run. NAME.npz has `draws[:, ::-16]` of the finished call.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxmc

Y = np.array([0.3, -1.2, 0.8, 1.9, 0.1], np.float32)
KEY = jax.random.key(0)
MEAN = Y.sum() / 6


def with_angle(y):
    import numpyro
    from numpyro import distributions as dist

    numpyro.sample("angle", dist.VonMises(0.5, 4.0))
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), 1.0), obs=y)


def with_groups(y):
    """Beside `x`, a hierarchy to non-centre and a label to sum out."""
    import numpyro
    from numpyro import distributions as dist

    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), 1.0), obs=y)
    scale = numpyro.sample("scale", dist.HalfNormal(2.0))
    label = numpyro.sample("label", dist.Bernoulli(0.4))
    with numpyro.plate("groups", len(y)):
        effect = numpyro.sample("effect", dist.Normal(0.0, scale))
        numpyro.sample("z", dist.Normal(effect + 0.01 * label, 0.02), obs=y)


def from_numpyro(model, y):
    pytest.importorskip("numpyro")
    return jaxmc.interop.from_numpyro(model, y)


def call(name, path, y=Y, **options):
    def logdensity(x):
        return norm.logpdf(x) + jnp.sum(norm.logpdf(y, x))

    def with_funnel(p):
        neck = norm.logpdf(p["v"], 0, 1.5) + norm.logpdf(p["w"] * jnp.exp(-p["v"] / 2)).sum()
        return logdensity(p["x"]) + neck - 2 * p["v"]

    options["checkpoint"] = path
    prior = norm.logpdf, jaxmc.random.normal
    match name:
        case "sample":
            return jaxmc.sample(KEY, jaxmc.hmc(logdensity), 0.0, 8, 200, 400, **options)
        case "fit":
            return jaxmc.fit(KEY, logdensity, 0.0, chains=8, **options)
        case "evidence":
            return jaxmc.evidence(KEY, logdensity, *prior, **options)
        case "sample_angle":
            target = from_numpyro(with_angle, y)
            record = target.record, jaxmc.Moments(), jaxmc.SampleStats()
            kernel = target.kernel(quiet=True)
            return jaxmc.sample(KEY, kernel, target.init, 8, 200, 400, 1, record, **options)
        case "fit_funnel":
            start = {"x": 0.0, "v": 0.0, "w": np.zeros(4, np.float32)}
            return jaxmc.fit(KEY, with_funnel, start, None, 400, chains=8, **options)
        case "fit_groups":
            return jaxmc.fit(
                KEY, from_numpyro(with_groups, y), None, None, 400, chains=8, **options
            )
        case "evidence_angle":
            return jaxmc.evidence(KEY, from_numpyro(with_angle, y), **options)
        case "smc":
            return jaxmc.smc(KEY, logdensity, jaxmc.random_walk, *prior, 256, **options)
