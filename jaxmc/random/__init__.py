"""Fast random variates on ordinary JAX keys, with the signatures of `jax.random`.

The bits behind a draw depend on the key, the shape and the float type, and not on the JAX version,
the device or batching. One call draws at most 2³² numbers. No function takes `mode` or
`out_sharding`.

A rejection loop stops after 64 rounds, which valid parameters outlast with a chance below 10⁻³⁰.
The samplers leave out their papers' squeeze steps, which would save nothing on a whole array.

Counts are computed in JAX's default float type. In float32 the probability of a single value is
resolved to about σ/10⁶ of itself, for a standard deviation σ. Gammas are differentiated at their
fixed quantile, to about three digits and to first order only.
"""

from jaxmc.random.bits import fold_in, split
from jaxmc.random.categories import categorical
from jaxmc.random.counts import binomial, multinomial, poisson
from jaxmc.random.elementary import bernoulli, exponential, normal, randint, uniform
from jaxmc.random.gammas import beta, chisquare, dirichlet, gamma, inverse_gamma, loggamma, t
from jaxmc.random.multivariate import inverse_wishart, multivariate_normal, wishart
from jaxmc.random.truncated import truncated_normal

__all__ = [
    "bernoulli",
    "beta",
    "binomial",
    "categorical",
    "chisquare",
    "dirichlet",
    "exponential",
    "fold_in",
    "gamma",
    "inverse_gamma",
    "inverse_wishart",
    "loggamma",
    "multinomial",
    "multivariate_normal",
    "normal",
    "poisson",
    "randint",
    "split",
    "t",
    "truncated_normal",
    "uniform",
    "wishart",
]
