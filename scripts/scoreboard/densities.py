"""JAX densities of a dozen slow posteriors, in their authors' own coordinates.

Each function takes the data, and returns the log density up to a constant and, in the order of the
Stan program, each parameter's shape and constraint. posteriordb credits the models' authors.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.backend.versions import enable_x64
from jaxmc.constraints import interval, positive
from jaxmc.core.function import as_function
from jaxmc.kernels.space import FreeDensity, as_space

REAL, SCALE = ((), None), ((), positive)


def vector(size, constraint=None):
    return (int(size),), constraint


def between(low, high):
    return (), interval(low, high)


def normal(x, centre=0.0, scale=1.0):
    return jnp.sum(-0.5 * ((x - centre) / scale) ** 2 - jnp.log(scale))


def student(x, degrees, centre=0.0, scale=1.0):
    """For a fixed scale."""
    return -0.5 * (degrees + 1) * jnp.sum(jnp.log1p(((x - centre) / scale) ** 2 / degrees))


def bernoulli(y, logit):
    return jnp.sum(y * logit - jax.nn.softplus(logit))


def poisson(y, log_rate):
    return jnp.sum(y * log_rate - jnp.exp(log_rate))


def election(d):
    groups = dict(zip("abcde", ("age", "edu", "age_edu", "state", "region_full"), strict=True))
    black, female = d["black"], d["female"]
    design = np.column_stack([np.ones(d["N"]), black, female, d["v_prev_full"], female * black])

    def logdensity(p):
        logit = design @ p["beta"] + sum(p[x][d[by] - 1] for x, by in groups.items())
        prior = sum(normal(p[x], 0, p[f"sigma_{x}"]) for x in groups) + normal(p["beta"], 0, 100)
        return prior + bernoulli(d["y"], logit)

    effects = {x: vector(d[f"n_{by}"]) for x, by in groups.items()}
    return logdensity, effects | {"beta": vector(5)} | {
        f"sigma_{x}": between(0, 100) for x in groups
    }


def pilots(d):
    def logdensity(p):
        prior = sum(
            normal(p[f"mu_{x}"]) + normal(p[x], 10 * p[f"mu_{x}"], p[f"sigma_{x}"]) for x in "ab"
        )
        mean = p["a"][d["group_id"] - 1] + p["b"][d["scenario_id"] - 1]
        return prior + normal(d["y"], mean, p["sigma_y"])

    effects = {
        "a": vector(d["n_groups"]),
        "b": vector(d["n_scenarios"]),
        "mu_a": REAL,
        "mu_b": REAL,
    }
    return logdensity, effects | {f"sigma_{x}": between(0, 100) for x in "aby"}


def radon_slopes(d):
    county, lines = d["county_idx"] - 1, ("alpha", "beta")

    def logdensity(p):
        prior = normal(p["sigma_y"])
        for x in lines:
            centre, scale = p[f"mu_{x}"], p[f"sigma_{x}"]
            prior += normal(centre, 0, 10) + normal(scale) + normal(p[x], centre, scale)
        mean = p["alpha"][county] + d["floor_measure"] * p["beta"][county]
        return prior + normal(d["log_radon"], mean, p["sigma_y"])

    scales = {f"sigma_{x}": SCALE for x in ("y", *lines)}
    return logdensity, scales | dict.fromkeys(lines, vector(d["J"])) | {
        f"mu_{x}": REAL for x in lines
    }


def item_response(d):
    def logdensity(p):
        prior = sum(student(p[f"sigma_{x}"], 1, 0, 2) for x in ("theta", "a", "b"))
        prior += normal(p["theta"], 0, p["sigma_theta"]) + normal(p["mu_b"], 0, 5)
        prior += normal(logs := jnp.log(p["a"]), 0, p["sigma_a"]) - logs.sum()
        prior += normal(p["b"], p["mu_b"], p["sigma_b"])
        return prior + bernoulli(d["y"], p["a"][:, None] * (p["theta"] - p["b"][:, None]))

    people = {"sigma_theta": SCALE, "theta": vector(d["J"])}
    slopes = {"sigma_a": SCALE, "a": vector(d["I"], positive)}
    return logdensity, people | slopes | {"mu_b": REAL, "sigma_b": SCALE, "b": vector(d["I"])}


def law_school(d):
    answers = np.repeat(d["response"], np.diff(d["culm"], prepend=0), axis=0)

    def logdensity(p):
        prior = normal(p["alpha"], 0, 100) + normal(p["theta"]) + normal(p["beta"], 0, 100)
        return prior + bernoulli(answers, p["beta"] * p["theta"][:, None] - p["alpha"])

    return logdensity, {"alpha": vector(d["T"]), "theta": vector(d["N"]), "beta": SCALE}


def population_trend(d):
    powers = d["year"][:, None] ** np.arange(4)

    def logdensity(p):
        trend = powers @ jnp.stack([p["alpha"], p["beta1"], p["beta2"], p["beta3"]])
        # The program gives beta2 room up to 20, and a uniform prior up to 10.
        wall = jnp.where(p["beta2"] > 10, -jnp.inf, 0)
        return wall + normal(p["eps"], 0, p["sigma"]) + poisson(d["C"], trend + p["eps"])

    bounds = {"alpha": (-20, 20), "beta1": (-10, 10), "beta2": (-10, 20), "beta3": (-10, 10)}
    trend = {name: between(*ends) for name, ends in bounds.items()}
    return logdensity, trend | {"eps": vector(d["n"]), "sigma": between(0, 5)}


def drivers(d):
    """The three ordered scales are the running sums of `sigma_steps`, as in Stan's transform."""
    y = d["y"]

    def logdensity(p):
        scales, seasonal = jnp.cumsum(p["sigma_steps"]), p["seasonal"]
        over_a_year = jnp.convolve(seasonal, jnp.ones(12), "valid")
        prior = normal(over_a_year, 0, scales[0]) + normal(jnp.diff(p["mu"]), 0, scales[1])
        mean = p["mu"] + p["beta"] * d["x"] + p["lambda"] * d["w"] + seasonal
        return prior + student(scales, 4) + normal(y, mean, scales[2])

    level = vector(d["n"], interval(*(y.mean() + 3 * x * y.std(ddof=1) for x in (-1, 1))))
    others = {"beta": REAL, "lambda": REAL, "sigma_steps": vector(3, positive)}
    return logdensity, {"mu": level, "seasonal": vector(d["n"])} | others


def prophet(d):
    assert d["trend_indicator"] == 0, "only the linear trend is written here"
    since_change = np.maximum(d["t"][:, None] - d["t_change"], 0)

    def logdensity(p):
        prior = normal(p["k"], 0, 5) + normal(p["m"], 0, 5) - jnp.abs(p["delta"]).sum() / d["tau"]
        prior += normal(p["sigma_obs"], 0, 0.5) + normal(p["beta"], 0, d["sigmas"])
        trend = p["m"] + p["k"] * d["t"] + since_change @ p["delta"]
        factor, shift = (d["X"] @ (p["beta"] * d[x]) for x in ("s_m", "s_a"))
        return prior + normal(d["y"], trend * (1 + factor) + shift, p["sigma_obs"])

    trend = {"k": REAL, "m": REAL, "delta": vector(d["S"])}
    return logdensity, trend | {"sigma_obs": SCALE, "beta": vector(d["K"])}


def splines(d):
    def curve(p, part):
        """Its log prior and its values."""
        weights, scale = p[f"zs{part}_1_1"], p[f"sds{part}_1_1"]
        fixed = p[f"Intercept{part}"] + d[f"Xs{part}"] @ p[f"bs{part}"]
        prior = normal(weights) + student(scale, 3, 0, 36)
        return prior, fixed + d[f"Zs{part}_1_1"] @ (scale * weights)

    def logdensity(p):
        (first, mean), (second, log_scale) = curve(p, ""), curve(p, "_sigma")
        prior = student(p["Intercept"], 3, -13, 36) + student(p["Intercept_sigma"], 3, 0, 10)
        return prior + first + second + normal(d["Y"], mean, jnp.exp(log_scale))

    parameters = {}
    for part in ("", "_sigma"):
        parameters |= {f"Intercept{part}": REAL, f"bs{part}": vector(d[f"Ks{part}"])}
        parameters |= {f"zs{part}_1_1": vector(d[f"knots{part}_1"]), f"sds{part}_1_1": SCALE}
    return logdensity, parameters


def accidents(d):
    def logdensity(p):
        rho, phi = p["rho"], p["phi"]
        effect = jnp.sqrt(1 - rho) * p["theta"] + jnp.sqrt(rho / d["scaling_factor"]) * phi
        field = normal(phi[d["node1"] - 1] - phi[d["node2"] - 1]) + normal(
            phi.sum(), 0, d["N"] / 1000
        )
        prior = (
            sum(normal(p[x]) for x in ("beta0", "theta", "sigma")) - jnp.log(rho * (1 - rho)) / 2
        )
        return prior + field + poisson(d["y"], np.log(d["E"]) + p["beta0"] + p["sigma"] * effect)

    fields = dict.fromkeys(("theta", "phi"), vector(d["N"]))
    return logdensity, {"beta0": REAL, "sigma": SCALE, "rho": between(0, 1)} | fields


def horseshoe(d):
    def logdensity(p):
        slab, local = d["slab_scale"] ** 2 * p["caux"], (p["tau"] * p["lambda"]) ** 2
        beta = p["z"] * jnp.sqrt(slab * local / (slab + local))
        prior = normal(p["z"]) + normal(p["beta0"], 0, d["scale_icept"])
        prior += student(p["lambda"], d["nu_local"])
        prior += student(p["tau"], d["nu_global"], 0, 2 * d["scale_global"])
        prior -= (d["slab_df"] / 2 + 1) * jnp.log(p["caux"]) + d["slab_df"] / 2 / p["caux"]
        return prior + bernoulli(d["y"], p["beta0"] + d["x"] @ beta)

    scales = {"tau": SCALE, "lambda": vector(d["d"], positive), "caux": SCALE}
    return logdensity, {"beta0": REAL, "z": vector(d["d"])} | scales


DENSITIES = {
    "election88-election88_full": election,
    "pilots-pilots": pilots,
    "radon_mn-radon_variable_intercept_slope_centered": radon_slopes,
    "irt_2pl-irt_2pl": item_response,
    "lsat_data-lsat_model": law_school,
    "GLMM_Poisson_data-GLMM_Poisson_model": population_trend,
    "uk_drivers-state_space_stochastic_level_stochastic_seasonal": drivers,
    "rstan_downloads-prophet": prophet,
    "mcycle_splines-accel_splines": splines,
    "traffic_accident_nyc-bym2_offset_only": accidents,
    "ovarian-logistic_regression_rhs": horseshoe,
    "prostate-logistic_regression_rhs": horseshoe,
}


def checked(posterior):
    """`fit`'s density, starts and constraints, once the value and the gradient in free coordinates
    have matched Stan's. The starts are uniform from −2 to 2 in those, as the peers' are."""
    import stanli

    data = posterior.data()
    logdensity, parameters = DENSITIES[posterior.name]({k: np.asarray(x) for k, x in data.items()})
    constraints = {name: x for name, (_, x) in parameters.items() if x is not None}
    space, stan = as_space(constraints), stanli.Model(stan_file=posterior.program, data=data)

    def by_name(free):
        parts = jnp.split(free, np.cumsum([np.prod(x, dtype=int) for x, _ in parameters.values()]))
        return {k: x.reshape(parameters[k][0]) for k, x in zip(parameters, parts, strict=False)}

    with enable_x64(True):
        density = FreeDensity(logdensity=as_function("logdensity", logdensity), space=space)
        both = jax.jit(jax.value_and_grad(lambda free: density(by_name(free))))
        points = np.random.default_rng(0).uniform(-0.5, 0.5, (3, stan.n_unconstrained))
        ours, theirs = (
            np.array([np.append(*f(x)) for x in points]) for f in (both, stan.log_prob_grad)
        )
    for each in (ours, theirs):
        each[:, 0] -= each[0, 0]
    np.testing.assert_allclose(ours, theirs, 1e-7, 1e-9 * np.abs(theirs).max())
    jax.clear_caches()

    def start(key):
        free = jax.random.uniform(key, (stan.n_unconstrained,), minval=-2, maxval=2)
        return space.constrain(by_name(free))[0]

    return logdensity, start, constraints, list(parameters)
