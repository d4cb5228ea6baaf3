"""PyMC models of five kinds, each with the draws of `pm.sample`."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pymc as pm
from pymc.distributions.transforms import ordered

import jaxmc
from scripts.agreement import Draws

Generator = np.random.Generator


def robust_regression(generator: Generator) -> None:
    predictors = generator.normal(size=(60, 3))
    outcome = predictors @ [1, -2, 0.5] + generator.standard_t(4, 60)
    x = pm.Data("x", predictors, dims=("row", "term"))
    mean = pm.Deterministic("mean", x @ pm.Normal("beta", 0, 3, dims="term"), dims="row")
    nu, sigma = 2 + pm.Gamma("extra_freedom", 4, 0.5), pm.HalfNormal("sigma", 2)
    pm.StudentT("y", nu=nu, mu=mean, sigma=sigma, observed=outcome, dims="row")


def hierarchical_counts(generator: Generator) -> None:
    group = np.repeat(np.arange(8), 10)
    counts = generator.poisson(np.exp(1 + generator.normal(0, 0.6, 8)[group]))
    effect = pm.HalfNormal("spread") * pm.ZeroSumNormal("effect", shape=8)
    pm.Poisson("y", pm.math.exp(pm.Normal("level", 0, 2) + effect[group]), observed=counts)


def covariance(generator: Generator) -> None:
    rows = generator.normal(size=(50, 3)) @ [[1, 0.5, 0], [0, 1, -0.7], [0, 0, 2]]
    factor = pm.LKJCholeskyCov(
        "packed", n=3, eta=2, sd_dist=pm.Exponential.dist(1), compute_corr=False
    )
    chol = pm.expand_packed_triangular(3, factor)
    pm.MvNormal("y", pm.Normal("mean", 0, 2, shape=3), chol=chol, observed=rows)


def mixture(generator: Generator) -> None:
    values = generator.normal(generator.choice([-2, 2], 100, p=[0.3, 0.7]))
    means = pm.Normal("means", [-1, 1], 3, transform=ordered)
    weights, sigma = pm.Dirichlet("weights", [2, 2]), pm.LogNormal("sigma", 0, 0.3)
    pm.NormalMixture("y", weights, means, sigma, observed=values)


def change_point_with_gaps(generator: Generator) -> None:
    years = np.arange(50)
    counts = np.ma.array(generator.poisson(np.where(years < 20, 4, 1)), mask=years % 20 == 9)
    change, rates = pm.DiscreteUniform("change", 5, 45), pm.Exponential("rates", 0.5, shape=2)
    pm.Poisson("y", pm.math.switch(years < change, rates[0], rates[1]), observed=counts)


def case(define: Callable[[Generator], None]) -> tuple[object, Draws]:
    with pm.Model():
        define(np.random.default_rng(0))
        options = {"progressbar": False, "random_seed": 0}
        data = pm.sample(1000, chains=4, cores=1, compute_convergence_checks=False, **options)
        pm.compute_log_likelihood(data, progressbar=False)
        pm.sample_posterior_predictive(data, extend_inferencedata=True, **options)
        target = jaxmc.interop.from_pymc()
    groups = ({k: x.values for k, x in data[name].data_vars.items()} for name in Draws._fields)
    return target, Draws(*groups)


CASES = {
    define.__name__: partial(case, define)
    for define in (
        robust_regression,
        hierarchical_counts,
        covariance,
        mixture,
        change_point_with_gaps,
    )
}
