"""Small models that between them use most of what PyMC offers."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import ordered

NOISE = np.random.default_rng(0).normal(size=(8, 3))
X, Y = NOISE[:, 0], 1 + 2 * NOISE[:, 0] + NOISE[:, 1]


def regression(width=2.0):
    with pm.Model(coords={"row": list("abcdefgh"), "term": ["intercept", "slope"]}) as model:
        x, y = pm.Data("x", X, dims="row"), pm.Data("outcome", Y, dims="row")
        beta = pm.Normal("beta", 0, width, dims="term")
        mean = pm.Deterministic("mean", beta[0] + beta[1] * x, dims="row")
        pm.Normal("y", mean, 1, observed=y, dims="row")
    return model


def transforms():
    with pm.Model() as model:
        a = pm.Exponential("a", 1)
        u = pm.Uniform("u", -a, 2 * a, shape=2)
        pm.TruncatedNormal("t", 0, 1, lower=u[0])
        pm.Dirichlet("w", np.full((2, 3), 2.0))
        pm.ZeroSumNormal("z", sigma=a, shape=(2, 3), n_zerosum_axes=2)
        pm.Potential("penalty", -(pm.Normal("o", shape=3, transform=ordered)[0] ** 2))
        pm.VonMises("angle", 0, 1)
    return model


def matrices():
    with pm.Model() as model:
        factor, _, _ = pm.LKJCholeskyCov("L", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
        pm.MvNormal("y", pm.Normal("m", shape=3), chol=factor, observed=NOISE)
        pm.LKJCorr("C", n=3, eta=2)
    return model


def discrete():
    counts = np.ma.masked_equal([4, 5, -1, 3, 1, -1, 0, 1], -1)
    with pm.Model() as model:
        k, rates = pm.DiscreteUniform("k", 0, 7), pm.Exponential("rates", 1, shape=2)
        pm.Poisson("y", pt.switch(k >= np.arange(8), *rates), observed=counts)
        pm.Normal("x", pm.Categorical("c", [0.2, 0.3, 0.5], shape=8), observed=X)
        pm.Binomial("n", k, 0.5)
    return model


def composite():
    with pm.Model() as model:
        m = pm.Normal("m", [-1, 1], transform=ordered, initval=[-2, 3])
        pm.NormalMixture("y", [0.3, 0.7], m, 1.0, observed=Y)
        pm.Censored("c", pm.Normal.dist(m[0]), lower=0, upper=None, observed=[0, 1.0])
        pm.OrderedLogistic("grade", eta=0.3, cutpoints=m, observed=[0, 1, 2])
        walk = pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), steps=7)
        pm.NegativeBinomial("n", mu=pt.exp(walk), alpha=2, observed=np.arange(8))
        pm.AR("series", m / 9, init_dist=pm.Normal.dist(shape=2), observed=X)
        pm.MvNormal("pair", m, np.eye(2) + 1, observed=np.ma.masked_less(NOISE[:3, :2], -1))
    return model


def processes():
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern52(1, pm.InverseGamma("length", 3, 1))
        pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", X[:, None], Y, sigma=0.5)
        f = pm.gp.HSGP(m=[5], c=2, cov_func=kernel).prior("f", X[:, None])
        pm.CustomDist("z", f, logp=lambda z, f: -abs(z - f), observed=Y)
    return model
