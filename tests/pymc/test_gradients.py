"""Our gradient is PyMC's wherever that is finite, over its catalogue of distributions."""

import jax
import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode

import jaxmc
from jaxmc.interop import from_pymc

KEY = jax.random.key(0)

REAL, POSITIVE, UNIT, COUNTS = (
    [-2.5, 0.3, 0.7, 4.0],
    [0.01, 0.7, 2.0, 9.0],
    [0.01, 0.3, 0.9],
    [1, 2, 5],
)

# From a location m, a scale s and a probability p, the arguments; and data inside the support.
CATALOGUE = {
    "AsymmetricLaplace": (lambda m, s, p: {"mu": m, "b": s, "q": p}, REAL),
    "Beta": (lambda m, s, p: {"alpha": s, "beta": 3 * p}, UNIT),
    "Cauchy": (lambda m, s, p: {"alpha": m, "beta": s}, REAL),
    "ChiSquared": (lambda m, s, p: {"nu": s}, POSITIVE),
    "ExGaussian": (lambda m, s, p: {"mu": m, "sigma": s, "nu": p}, REAL),
    "Exponential": (lambda m, s, p: {"lam": s}, POSITIVE),
    "Gamma": (lambda m, s, p: {"alpha": s, "beta": p}, POSITIVE),
    "Gumbel": (lambda m, s, p: {"mu": m, "beta": s}, REAL),
    "HalfCauchy": (lambda m, s, p: {"beta": s}, POSITIVE),
    "HalfNormal": (lambda m, s, p: {"sigma": s}, POSITIVE),
    "HalfStudentT": (lambda m, s, p: {"nu": 5 * p, "sigma": s}, POSITIVE),
    "InverseGamma": (lambda m, s, p: {"alpha": s, "beta": p}, POSITIVE),
    "Kumaraswamy": (lambda m, s, p: {"a": s, "b": 3 * p}, UNIT),
    "Laplace": (lambda m, s, p: {"mu": m, "b": s}, REAL),
    "LogNormal": (lambda m, s, p: {"mu": m, "sigma": s}, POSITIVE),
    "Logistic": (lambda m, s, p: {"mu": m, "s": s}, REAL),
    "LogitNormal": (lambda m, s, p: {"mu": m, "sigma": s}, UNIT),
    "Moyal": (lambda m, s, p: {"mu": m, "sigma": s}, REAL),
    "Normal": (lambda m, s, p: {"mu": m, "sigma": s}, REAL),
    "Pareto": (lambda m, s, p: {"alpha": s, "m": p / 200}, POSITIVE),
    "Rice": (lambda m, s, p: {"nu": p, "sigma": s}, POSITIVE),
    "SkewNormal": (lambda m, s, p: {"mu": m, "sigma": s, "alpha": p}, REAL),
    "SkewStudentT": (lambda m, s, p: {"mu": m, "sigma": s, "a": 3 * p, "b": 2}, REAL),
    "StudentT": (lambda m, s, p: {"nu": 5 * p, "mu": m, "sigma": s}, REAL),
    "Triangular": (lambda m, s, p: {"lower": -3 - s, "c": p, "upper": 5 + s}, REAL),
    "TruncatedNormal": (lambda m, s, p: {"mu": m, "sigma": s, "lower": -12, "upper": 12}, REAL),
    "Uniform": (lambda m, s, p: {"lower": -3 - s, "upper": 5 + p}, REAL),
    "VonMises": (lambda m, s, p: {"mu": m, "kappa": s}, UNIT),
    "Wald": (lambda m, s, p: {"mu": s, "lam": p}, POSITIVE),
    "Weibull": (lambda m, s, p: {"alpha": 3 * p, "beta": s}, POSITIVE),
    "Bernoulli": (
        lambda m, s, p: {"p": p ** np.array([0, 1, 2]) * 0.9 ** np.array([0, 0, 1])},
        [1, 0, 1],
    ),
    "BetaBinomial": (lambda m, s, p: {"alpha": s, "beta": p, "n": 5}, COUNTS),
    "Binomial": (lambda m, s, p: {"n": 5, "p": p}, COUNTS),
    "Categorical": (lambda m, s, p: {"p": pm.math.stack([0 * p, p, 1 - p])}, [1, 2, 2]),
    "DiscreteWeibull": (lambda m, s, p: {"q": p, "beta": s}, COUNTS),
    "Geometric": (lambda m, s, p: {"p": p}, COUNTS),
    "NegativeBinomial": (lambda m, s, p: {"mu": s, "alpha": p}, COUNTS),
    "Poisson": (lambda m, s, p: {"mu": s * np.array([0, 1, 2])}, [0, 0, 5]),
    "HurdleGamma": (lambda m, s, p: {"psi": p, "alpha": s, "beta": 2}, [0, *POSITIVE]),
    "HurdleLogNormal": (lambda m, s, p: {"psi": p, "mu": m, "sigma": s}, [0, *POSITIVE]),
    "HurdleNegativeBinomial": (lambda m, s, p: {"psi": p, "mu": s, "alpha": 2}, [0, *COUNTS]),
    "HurdlePoisson": (lambda m, s, p: {"psi": p, "mu": s}, [0, *COUNTS]),
    "ZeroInflatedBinomial": (lambda m, s, p: {"psi": p, "n": 5, "p": p / 2}, [0, *COUNTS]),
    "ZeroInflatedNegativeBinomial": (lambda m, s, p: {"psi": p, "mu": s, "alpha": 2}, [0, *COUNTS]),
    "ZeroInflatedPoisson": (lambda m, s, p: {"psi": p, "mu": s}, [0, *COUNTS]),
    "OrderedLogistic": (lambda m, s, p: {"eta": m, "cutpoints": pm.math.stack([-s, p])}, [0, 1, 2]),
    "OrderedProbit": (lambda m, s, p: {"eta": m, "cutpoints": pm.math.stack([-s, p])}, [0, 1, 2]),
}
POINTS = [(0.5, 1.5, 0.4), (0.71, 0.12, 0.9), (-6.0, 0.02, 0.01), (30.0, 40.0, 0.999)]

# Those that came out wrong, and one of each other kind, are in the quick tier.
QUICK = {
    ("TruncatedNormal", "plain"),
    ("Bernoulli", "plain"),
    ("Weibull", "censored"),
    ("StudentT", "truncated"),
}


def observed(name, form):
    arguments, data = CATALOGUE[name]
    with pm.Model() as model:
        law = getattr(pm, name).dist(**arguments(*map(pm.Flat, "msp")), shape=len(data))
        if form == "censored":
            law = pm.Censored.dist(law, lower=min(data), upper=max(data))
        elif form == "truncated":
            law = pm.Truncated.dist(law, lower=min(data), upper=max(data))
        model.register_rv(law, "y", observed=np.array(data))
    return model


@pytest.mark.parametrize(
    ("name", "form"),
    [
        pytest.param(name, form, marks=() if (name, form) in QUICK else pytest.mark.slow)
        for name in CATALOGUE
        for form in ("plain", "censored", "truncated")
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
def test_the_gradient_is_pymcs_wherever_that_is_finite(name, form):
    try:
        model = observed(name, form)
        value = model.logp()
        slopes = pytensor.grad(value, model.value_vars, disconnected_inputs="ignore")
    except (NotImplementedError, TypeError, ValueError) as refusal:
        if form == "plain":
            raise
        pytest.skip(f"PyMC has no such density or gradient: {refusal}")
    # With the rewrites that PyMC's own samplers get, which are what keep its gradients finite.
    mode = (
        Mode("py", "fast_run").excluding("fusion").including("local_check_parameter_to_ninf_switch")
    )
    theirs = pytensor.function(model.value_vars, [value, *slopes], mode, on_unused_input="ignore")
    ours, compared = jax.jit(jax.value_and_grad(from_pymc(model).logdensity)), 0
    for point in POINTS:
        expected = np.array(theirs(*point))
        if np.isfinite(expected[0]) and np.isfinite(expected[1:]).any():
            value, slopes = ours(dict(zip("msp", point, strict=True)))
            found, finite = np.array([value, *map(slopes.get, "msp")]), np.isfinite(expected)
            scale = abs(expected[finite]).max()
            # PyMC 5 cuts short the series for an incomplete gamma's slope. Its values then decide.
            for at in np.flatnonzero(~np.isclose(found, expected, 1e-4, 1e-5 * scale)[1:]):
                step = 1e-6 * point[at] * np.eye(3)[at]
                ahead, behind = (theirs(*np.add(point, x))[0] for x in (step, -step))
                expected[1 + at] = (ahead - behind) / (2 * step[at])
            assert_allclose(found[finite], expected[finite], 1e-4, 1e-5 * scale, err_msg=str(point))
            compared += 1
    if not compared:
        pytest.skip("PyMC has no finite gradient at any of the points")


def test_ordinary_truncated_and_censored_models_are_fitted():
    rng = np.random.default_rng(0)
    y, lifetimes = rng.normal(0.7, 0.12, 50), np.minimum(62 * rng.weibull(8, 80), 70)
    with pm.Model() as model:
        pm.TruncatedNormal("y", pm.Normal("m"), pm.HalfNormal("s"), lower=-12, upper=12, observed=y)
        weibull = pm.Weibull.dist(pm.Gamma("k", 2, 0.2), pm.HalfNormal("scale", 100))
        pm.Censored("lifetimes", weibull, lower=None, upper=70, observed=lifetimes)
    summary = jaxmc.fit(KEY, from_pymc(model)).summary()
    assert summary.trustworthy, summary
    assert abs(summary["m"].mean - y.mean()) < 4.5 * summary["m"].mcse + 1e-3
    assert summary["scale"].q5 < 62 < summary["scale"].q95
