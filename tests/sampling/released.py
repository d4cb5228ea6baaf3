"""The calls whose checkpoints the first release left in format_1.tar.xz, never to be remade.

Each was stopped twice by Ctrl-C, in its warmup and among its draws, and also run to its end.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial

import jaxmc
from jaxmc.constraints import positive

Y = np.array([0.3, -1.2, 0.8, 1.9, 0.1], np.float32)


def normal_model(data, p):
    terms = -0.5 * ((data["y"] - p["mu"]) / p["sigma"]) ** 2 - jnp.log(p["sigma"])
    return terms.sum() - data["rate"] * p["sigma"]


def ridge(p):
    return -0.5 * (p["a"] ** 2 + jnp.sum((p["b"] - p["a"]) ** 2))


def draw_a(key, p):
    return p["b"].sum() / 3 + jaxmc.random.normal(key) / 3**0.5


def group_means(y):
    import numpyro
    from numpyro import distributions as dist

    sigma = numpyro.sample("sigma", dist.HalfNormal(2.0))
    mu = numpyro.sample("mu", dist.Normal(0.0, 2.0))
    share = numpyro.sample("share", dist.Uniform(0.5, 3.0))
    numpyro.deterministic("ratio", mu / sigma)
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(mu, share * sigma), obs=y)


def two_labels(y):
    import numpyro
    from numpyro import distributions as dist

    mu = numpyro.sample("mu", dist.Normal(0.0, 2.0))
    with numpyro.plate("rows", len(y)):
        label = numpyro.sample("label", dist.Bernoulli(0.4))
        numpyro.sample("y", dist.Normal(mu * label, 1.0), obs=y)


def moving_bound(y):
    import numpyro
    from numpyro import distributions as dist

    top = numpyro.sample("top", dist.Gamma(3.0, 1.0))
    mu = numpyro.sample("mu", dist.Uniform(0.0, top))
    numpyro.sample("y", dist.Normal(mu, 1.0), obs=y)


def of_numpyro(model):
    pytest.importorskip("numpyro")
    target = jaxmc.interop.from_numpyro(model, Y)
    return {"kernel": target.kernel(quiet=True), "init": target.init, "record": target.record}


START = {"a": 0.0, "b": np.zeros(2, np.float32)}
COMMON = {"key": jax.random.key(0), "init": START, "chains": 4, "warmup": 60, "draws": 40}
CALLS = {
    "hmc": lambda: {
        "kernel": jaxmc.constrained(
            Partial(normal_model, {"y": Y, "rate": 0.5}), jaxmc.hmc, {"sigma": positive}
        ),
        "init": {"sigma": 1.0, "mu": 0.0},
    },
    "walk": lambda: {
        "kernel": jaxmc.random_walk(ridge),
        "chains": 8,
        "warmup": 510,
        "thin": 3,
        "optimizer": optax.adam(0.05),
        "record": (lambda state: state.position, jaxmc.Moments()),
    },
    "cycle": lambda: {
        "kernel": jaxmc.cycle(jaxmc.conditional(draw_a, on="a"), jaxmc.nuts(ridge, on="b"))
    },
    "mixture": lambda: {"kernel": jaxmc.mixture(jaxmc.mala(ridge), jaxmc.slice_sampler(ridge))},
    "ladder": lambda: {"kernel": jaxmc.tempering(ridge, jaxmc.random_walk, betas=[1, 0.5, 0.2])},
    "numpyro": lambda: of_numpyro(group_means),
    "numpyro_labels": lambda: of_numpyro(two_labels),
    "numpyro_bound": lambda: of_numpyro(moving_bound),
}


def sample(name, path=None):
    return jaxmc.sample(**{**COMMON, **CALLS[name]()}, checkpoint=path)
