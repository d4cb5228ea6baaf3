"""Fourteen posteriors of other shapes, on synthetic data, with exact moments.

Each reference comes from conjugacy, or from a sum over a grid in NumPy, and never from a sampler.
`load` gives a `Posterior` for a name in `PLAIN`, and a `NumPyroPosterior` for one in `NUMPYRO`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import jaxmc
from jaxmc.constraints import covariance, interval, positive, simplex
from tests.posteriors.common import Posterior, floats, moments, normal


class NumPyroPosterior(NamedTuple):
    """`reference` names latent and deterministic sites."""

    model: Callable
    args: tuple
    reference: dict

    def target(self):
        return jaxmc.interop.from_numpyro(self.model, *self.args)


def grid(*axes):
    """The points of a grid, one flat array for each axis, which is given as for `np.linspace`."""
    return [x.ravel() for x in np.meshgrid(*(np.linspace(*axis) for axis in axes), indexing="ij")]


def averaged(log_weights, **entries):
    """Moments over weighted points. An entry is its values, or its conditional (mean, variance)."""
    weights, rows = special.softmax(log_weights), {}
    for name, entry in entries.items():
        mean, variance = entry if isinstance(entry, tuple) else (entry, 0.0)
        overall = weights @ mean
        rows |= moments(name, overall, np.sqrt(weights @ (variance + (mean - overall) ** 2)))
    return rows


def given_normal_prior(priors, noise, y):
    """For f ~ N(0, each of `priors`) and y ~ N(f, noise): the log evidence and f's moments."""
    total = priors + noise**2 * np.eye(len(y))
    inverse = np.linalg.inv(total)
    log_evidence = -0.5 * (np.linalg.slogdet(total)[1] + inverse @ y @ y)
    variances = noise**2 - noise**4 * np.diagonal(inverse, axis1=1, axis2=2)
    return log_evidence, (y - noise**2 * inverse @ y, variances)


def logistic(rng):
    """Few events and raw covariates, so that the posterior is skewed and strongly correlated."""
    x = np.column_stack([np.ones(80), rng.normal(50, 8, 80), rng.lognormal(0, 1, 80)])
    signs = np.where(rng.random(80) < special.expit(x @ [-7, 0.1, 0.5]), 1.0, -1.0)
    signed = signs[:, None] * x
    data = floats(signed)

    def logdensity(p):
        return normal(p["beta"], 0, 10.0) + jnp.sum(jax.nn.log_sigmoid(data @ p["beta"]))

    mode = np.zeros(3)
    for _ in range(30):
        miss = special.expit(-signed @ mode)
        curvature = signed.T * (miss * (1 - miss)) @ signed + np.eye(3) / 100
        mode += np.linalg.solve(curvature, signed.T @ miss - mode / 100)
    root = np.linalg.cholesky(np.linalg.inv(curvature))
    beta = mode + np.column_stack(grid(*[(-9, 9, 37)] * 3)) @ root.T
    logs = special.log_expit(beta @ signed.T).sum(1) - (beta**2).sum(1) / 200
    return Posterior(logdensity, {"beta": np.zeros(3)}, {}, reference=averaged(logs, beta=beta))


def odd_units(rng):
    """A regression with flat priors whose coefficients run from 1e-4 to 1e6."""
    rows, units = 60, np.array([1, 1e-4, 1e6, 30])
    x = np.column_stack([np.ones(rows), rng.normal(2, 1, (rows, 3))]) * units
    y = x @ (np.array([900, 150, -200, 60]) / units) + rng.normal(0, 40, rows)
    design, observed = floats(x), floats(y)

    def logdensity(p):
        return normal(observed, design @ p["beta"], p["sigma"]) - jnp.log(p["sigma"])

    inverse = np.linalg.inv((x / units).T @ (x / units)) / np.outer(units, units)
    beta, degrees = inverse @ x.T @ y, rows - 4
    squares = np.sum((y - x @ beta) ** 2)
    variance = squares / (degrees - 2)
    sigma = np.sqrt(squares / 2) * special.poch(degrees / 2, -0.5)
    reference = moments("beta", beta, np.sqrt(variance * np.diag(inverse)))
    reference |= moments("sigma", sigma, np.sqrt(variance - sigma**2))
    centre = {"beta": np.zeros(4), "sigma": 1.0}
    return Posterior(logdensity, centre, {"sigma": positive}, reference=reference)


def heavy_tails(rng):
    """A correlated Student distribution in 20 dimensions, with 7 degrees of freedom."""
    mean, scales = rng.normal(0, 5, 20), np.geomspace(0.1, 10, 20)
    matrix = 0.9 ** np.abs(np.subtract.outer(range(20), range(20))) * np.outer(scales, scales)
    location, whitening = floats(mean), floats(np.linalg.inv(np.linalg.cholesky(matrix)))

    def logdensity(p):
        return -27 / 2 * jnp.log1p(jnp.sum((whitening @ (p["x"] - location)) ** 2) / 7)

    reference = moments("x", mean, scales * np.sqrt(7 / 5))
    return Posterior(logdensity, {"x": np.zeros(20)}, {}, reference=reference)


def wishart(rng):
    """The covariance of 30 centred vectors in 4 dimensions, under an inverse Wishart prior."""
    y = rng.normal(size=(30, 4)) @ rng.normal(size=(4, 4)) * [0.2, 1, 3, 20]
    scatter, degrees = np.eye(4) + y.T @ y, 6 + len(y)
    root = floats(np.linalg.cholesky(scatter))

    def logdensity(p):
        factor = jnp.linalg.cholesky(p["S"])
        squares = jnp.sum(jax.scipy.linalg.solve_triangular(factor, root, lower=True) ** 2)
        return -(degrees + 5) * jnp.sum(jnp.log(jnp.diag(factor))) - squares / 2

    exact = stats.invwishart(degrees, scatter)
    reference = moments("S", exact.mean(), np.sqrt(exact.var()))
    return Posterior(logdensity, {"S": np.eye(4)}, {"S": covariance}, reference=reference)


def word_counts(rng):
    """A simplex of 40 frequencies, from thousands of counts down to none."""
    counts = rng.multinomial(5000, special.softmax(-2.2 * np.log(np.arange(1, 41))))
    powers = floats(counts - 0.5)

    def logdensity(p):
        return jnp.sum(powers * jnp.log(p["weights"]))

    shapes = counts + 0.5
    mean = special.digamma(shapes) - special.digamma(shapes.sum())
    sd = np.sqrt(special.polygamma(1, shapes) - special.polygamma(1, shapes.sum()))
    return Posterior(
        logdensity,
        {"weights": np.full(40, 1 / 40)},
        {"weights": simplex},
        lambda p: {"log_weights": jnp.log(p["weights"])},
        moments("log_weights", mean, sd),
    )


def recapture(rng):
    """An unbounded integer and a probability: the size of a population caught on six nights."""
    caught = rng.random((120, 6)) < 0.2
    seen, catches = int(caught.any(axis=1).sum()), int(caught.sum())

    def logdensity(p):
        size = p["size"] + 0.0
        orders = jax.lax.lgamma(size) - jax.lax.lgamma(size - seen + 1)  # with the prior 1/size
        return orders + catches * jnp.log(p["rate"]) + (6 * size - catches) * jnp.log1p(-p["rate"])

    size = np.arange(seen, 3000.0)
    rate = stats.beta(catches + 1, 6 * size - catches + 1)
    logs = special.gammaln(size) - special.gammaln(size - seen + 1) + special.betaln(*rate.args)
    reference = averaged(logs, size=size, rate=(rate.mean(), rate.var()))
    constraints = {"size": interval(seen), "rate": interval(0, 1)}
    return Posterior(logdensity, {"size": seen, "rate": 0.5}, constraints, reference=reference)


def orbit(rng):
    """Kepler's equation is solved in a `while_loop`, so JAX has no reverse-mode gradient."""
    phases = rng.uniform(0, 2 * np.pi, 25)

    def exact_distance(eccentricity, axis):
        anomaly = np.full((len(axis), len(phases)), np.pi)
        for _ in range(30):
            error = anomaly - eccentricity[:, None] * np.sin(anomaly) - phases
            anomaly -= error / (1 - eccentricity[:, None] * np.cos(anomaly))
        return axis[:, None] * (1 - eccentricity[:, None] * np.cos(anomaly))

    y = rng.normal(exact_distance(np.array([0.4]), np.array([3.0]))[0], 0.3)
    times, observed = floats(phases), floats(y)

    def logdensity(p):
        def error(anomaly):
            return anomaly - p["e"] * jnp.sin(anomaly) - times

        def newton(last):
            return last[0] + 1, last[1] - error(last[1]) / (1 - p["e"] * jnp.cos(last[1]))

        def rough(last):
            return (last[0] < 30) & (jnp.abs(error(last[1])).max() > 1e-5)

        anomaly = jax.lax.while_loop(rough, newton, (0, jnp.full_like(times, np.pi)))[1]
        return normal(observed, p["axis"] * (1 - p["e"] * jnp.cos(anomaly)), 0.3) - p["axis"] / 10

    e, axis = grid((0.05, 0.8, 76), (2.4, 3.6, 61))
    logs = stats.norm.logpdf(y, exact_distance(e, axis), 0.3).sum(1) - axis / 10
    constraints = {"e": interval(0, 1), "axis": positive}
    reference = averaged(logs, e=e, axis=axis)
    return Posterior(logdensity, {"e": 0.5, "axis": 1.0}, constraints, reference=reference)


def poisson_rates(rng):
    """Sixty Poisson rates with a common gamma prior, and exposures from 0.1 to 1,000."""

    def model(exposure, counts):
        shape, mean = sample("shape", dist.LogNormal(1, 1)), sample("mean", dist.LogNormal(0, 2))
        with plate("units", len(counts)):
            rates = sample("rates", dist.Gamma(shape, shape / mean))
            sample("counts", dist.Poisson(rates * exposure), obs=counts)

    exposure = np.geomspace(0.1, 1000, 60)
    counts = rng.poisson(rng.gamma(3, 0.2, 60) * exposure)
    log_shape, log_mean = grid((-1, 4, 101), (-1.6, 0.6, 89))
    shape, rate = np.exp(log_shape)[:, None], np.exp(log_shape - log_mean)[:, None]
    logs = stats.nbinom.logpmf(counts, shape, rate / (rate + exposure)).sum(1)
    logs -= (log_shape - 1) ** 2 / 2 + log_mean**2 / 8
    rates = (shape + counts) / (rate + exposure), (shape + counts) / (rate + exposure) ** 2
    reference = averaged(logs, shape=np.exp(log_shape), mean=np.exp(log_mean), rates=rates)
    return NumPyroPosterior(model, (exposure, counts), reference)


def lkj(rng):
    """The correlations of 15 standardised vectors in 3 dimensions, by their Cholesky factor."""

    def model(y):
        root = sample("root", dist.LKJCholesky(3, 2.0))
        deterministic("r", (root @ root.T)[np.tril_indices(3, -1)])
        sample("y", dist.MultivariateNormal(0.0, scale_tril=root), obs=y)

    y = rng.multivariate_normal(np.zeros(3), [[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]], 15)
    r = np.column_stack(grid(*[(-0.98, 0.98, 50)] * 3))
    r = r[1 + 2 * r.prod(1) - (r**2).sum(1) > 1e-9]
    matrices = np.column_stack([np.ones(len(r)), r])[:, [[0, 1, 2], [1, 0, 3], [2, 3, 0]]]
    squares = np.sum(np.linalg.inv(matrices) * (y.T @ y), axis=(1, 2))
    logs = (1 - len(y) / 2) * np.linalg.slogdet(matrices)[1] - squares / 2
    return NumPyroPosterior(model, (y,), averaged(logs, r=r))


def gaussian_process(rng):
    """A latent Matérn process at 25 points, written centred, with unknown amplitude and length."""

    def kernel(xp, distances, amplitude, length):
        scaled = 3**0.5 * distances / length
        return amplitude**2 * ((1 + scaled) * xp.exp(-scaled) + 1e-3 * np.eye(len(distances)))

    def model(distances, y):
        amplitude = sample("amplitude", dist.LogNormal(0, 0.5))
        length = sample("length", dist.LogNormal(0, 0.5))
        f = sample("f", dist.MultivariateNormal(0.0, kernel(jnp, distances, amplitude, length)))
        sample("y", dist.Normal(f, 0.5), obs=y)

    x = np.sort(rng.uniform(0, 8, 25))
    distances, y = np.abs(np.subtract.outer(x, x)), rng.normal(np.sin(x), 0.5)
    logs = np.array(grid(*[(-2.6, 2.6, 41)] * 2))
    log_evidence, f = given_normal_prior(
        kernel(np, distances, *np.exp(logs)[..., None, None]), 0.5, y
    )
    amplitude, length = np.exp(logs)
    reference = averaged(
        log_evidence - 2 * (logs**2).sum(0), amplitude=amplitude, length=length, f=f
    )
    return NumPyroPosterior(model, (distances, y), reference)


def horseshoe(rng):
    """Twenty normal means of which three are far from 0, written centred: a funnel for each."""

    def model(y):
        tau = sample("tau", dist.HalfCauchy(1.0))
        deterministic("log_tau", jnp.log(tau))
        with plate("means", len(y)):
            beta = sample("beta", dist.Normal(0, tau * sample("local", dist.HalfCauchy(1.0))))
            sample("y", dist.Normal(beta, 1), obs=y)

    y = rng.normal(np.r_[6, -5, 4, np.zeros(17)])
    log_tau, log_local = np.linspace(-9, 4, 131), np.linspace(-14, 20, 341)
    variance = np.exp(2 * np.add.outer(log_tau, log_local))[..., None]
    joint = stats.norm.pdf(y, 0, np.sqrt(1 + variance)) / np.cosh(log_local)[:, None]
    kept, weights = variance / (1 + variance), joint / joint.sum(1, keepdims=True)
    mean = np.sum(weights * kept * y, axis=1)
    spread = np.sum(weights * (kept + (kept * y) ** 2), axis=1) - mean**2
    logs = np.log(joint.sum(1)).sum(1) - np.log(np.cosh(log_tau))
    return NumPyroPosterior(model, (y,), averaged(logs, log_tau=log_tau, beta=(mean, spread)))


def local_level(rng):
    """A random walk of 60 steps in a `scan`, written centred, under noise far above its steps."""

    def model(y):
        drift = sample("drift", dist.LogNormal(-2, 0.7))

        def step(last, observed):
            level = sample("level", dist.Normal(last, drift))
            sample("y", dist.Normal(level, 1.0), obs=observed)
            return level, None

        scan(step, 0.0, y)

    y, times = rng.normal(rng.normal(0, 0.15, 60).cumsum()), np.arange(1, 61)
    log_drift = np.linspace(-6.5, 1, 151)
    priors = np.exp(2 * log_drift)[:, None, None] * np.minimum.outer(times, times)
    log_evidence, level = given_normal_prior(priors, 1.0, y)
    logs = log_evidence + stats.norm.logpdf(log_drift, -2, 0.7)
    return NumPyroPosterior(model, (y,), averaged(logs, drift=np.exp(log_drift), level=level))


def outliers(rng):
    """A mean, and a discrete label for each of 12 measurements that says if it is an outlier."""

    def model(y):
        mean, share = sample("mean", dist.Normal(0, 10)), sample("share", dist.Beta(2, 6))
        with plate("measurements", len(y)):
            wild = sample("wild", dist.Bernoulli(share))
            sample("y", dist.Normal(mean, jnp.where(wild, 4.0, 1.0)), obs=y)
        deterministic("count", wild.sum())

    y = rng.normal(5, np.r_[np.ones(9), 4, 4, 4])
    mean, share = grid((-3, 13, 321), (0.0025, 0.9975, 200))
    wild = share[:, None] * stats.norm.pdf(y, mean[:, None], 4)
    either = wild + (1 - share[:, None]) * stats.norm.pdf(y, mean[:, None], 1)
    logs = np.log(either).sum(1) - mean**2 / 200 + stats.beta.logpdf(share, 2, 6)
    count = (wild / either).sum(1), (wild / either * (1 - wild / either)).sum(1)
    return NumPyroPosterior(model, (y,), averaged(logs, mean=mean, share=share, count=count))


def uniform_ends(rng):
    """Both ends of a uniform distribution: the data put walls where the priors have none."""

    def model(y):
        low = sample("low", dist.Uniform(0, 100))
        sample("y", dist.Uniform(low, sample("high", dist.Uniform(low, 200))), obs=y)

    y = rng.uniform(30, 42, 20)
    below, above = np.exp(grid(*[(-12, np.log(y.min()), 300)] * 2))
    low, high = y.min() - below, y.max() + above
    logs = np.log(below * above / (200 - low)) - len(y) * np.log(high - low)
    return NumPyroPosterior(model, (y,), averaged(logs, low=low, high=high))


PLAIN = {
    each.__name__: each
    for each in (logistic, odd_units, heavy_tails, wishart, word_counts, recapture, orbit)
}
NUMPYRO = {
    each.__name__: each
    for each in (
        poisson_rates,
        lkj,
        gaussian_process,
        horseshoe,
        local_level,
        outliers,
        uniform_ends,
    )
}
NAMES = (*PLAIN, *NUMPYRO)


def load(name):
    """The posterior, with its data in JAX's default float type."""
    return (PLAIN | NUMPYRO)[name](np.random.default_rng(0))
