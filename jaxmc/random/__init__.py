"""Fast random variates on ordinary JAX keys, with the signatures of `jax.random`."""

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
