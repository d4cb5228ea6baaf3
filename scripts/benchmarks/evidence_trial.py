"""One library on one problem, in this process. `evidence.py` starts it and reads its last line.

    python -m scripts.benchmarks.evidence_trial LIBRARY PROBLEM [SEED]

Every library is asked for an error of 0.1. Nested samplers have the error √(H / live points), so
they are told the information H in advance, which a user would need a pilot run to learn.
"""

import importlib
import json
import sys
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxmc
from scripts.benchmarks.evidence_targets import PROBLEMS

ERROR = 0.1


class Answer(NamedTuple):
    value: float
    error: float
    evaluations: int
    draws: np.ndarray
    log_weights: np.ndarray | None = None


def in_jax(problem):
    """The log density, the log prior and its sampler."""

    def draw(key):
        if problem.low is None:
            return problem.high * jaxmc.random.normal(key, (problem.size,))
        return problem.from_unit_cube(jaxmc.random.uniform(key, (problem.size,)))

    def logprior(x):
        return problem.logprior(x, jnp)

    return lambda x: logprior(x) + problem.loglikelihood(x, jnp), logprior, draw


def live_points(problem):
    return max(500, round(problem.information / ERROR**2))


def by_jaxmc(problem, seed):
    result = jaxmc.evidence(jax.random.key(seed), *in_jax(problem), target_error=ERROR)
    return Answer(
        *result.log_evidence(), result.evaluations, result.draws.reshape(-1, problem.size)
    )


def by_dynesty(problem, seed):
    """The static sampler, which suits the evidence, with its own choice of bounds and moves."""
    sampler = sys.modules["dynesty"].NestedSampler(
        lambda x: problem.loglikelihood(x, np),
        problem.from_unit_cube,
        problem.size,
        nlive=live_points(problem),
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(print_progress=False)
    found = sampler.results
    return Answer(found.logz[-1], found.logzerr[-1], sum(found.ncall), found.samples, found.logwt)


def by_nautilus(problem, seed):
    """Vectorised, and with just the effective size that mode weights within 0.03 need."""
    sampler = sys.modules["nautilus"].Sampler(
        problem.from_unit_cube,
        lambda x: problem.loglikelihood(x, np),
        n_dim=problem.size,
        vectorized=True,
        pass_dict=False,
        seed=seed,
    )
    sampler.run(n_eff=2500)
    draws, log_weights, _ = sampler.posterior()
    return Answer(sampler.log_z, sampler.n_eff**-0.5, sampler.n_like, draws, log_weights)


def by_jaxns(problem, seed):
    core, models, priors, tfp = (sys.modules[name] for name in MODULES["jaxns"])
    high = jnp.full(problem.size, problem.high)
    if problem.low is None:
        prior = tfp.distributions.Normal(0 * high, high)
    else:
        prior = tfp.distributions.Uniform(jnp.full_like(high, problem.low), high)

    def model():
        return problem.loglikelihood(priors.Prior(prior, name="x").realise(), jnp)

    sampler = core.NestedSampler(
        model=models.Model(prior_model=model), root_allocation_degree=live_points(problem)
    )
    found = sampler.run(key=jax.random.PRNGKey(seed)).to_result().trim()
    evaluations = found.total_num_likelihood_evaluations
    draws = jax.tree.leaves(found.X_samples)[0]
    return Answer(found.log_Z_mean, found.log_Z_uncert, evaluations, draws, found.log_dp)


def by_blackjax(problem, seed):
    """Nested slice sampling, with the steps that its manual asks for and half removed at a time."""
    _, logprior, draw = in_jax(problem)
    live, key = live_points(problem), jax.random.key(seed)
    sampler = sys.modules["blackjax"].nss(
        logprior, lambda x: problem.loglikelihood(x, jnp), max(5, 2 * problem.size), live // 2
    )

    @jax.jit
    def start(key):
        return sampler.init(jax.vmap(draw)(jax.random.split(key, live)))

    @jax.jit
    def step(key, state):
        key, own = jax.random.split(key)
        state, info = sampler.step(own, state)
        slices = info.update_info
        calls = jnp.sum(slices.num_expansions + slices.num_shrink + 2)
        left = state.integrator.logZ_live - state.integrator.logZ
        return key, state, info.particles, calls, left

    state, dead, evaluations, left = start(jax.random.fold_in(key, 2)), [], live, 0.0
    while not left < -3:
        key, state, particles, calls, left = step(key, state)
        dead.append(particles)
        evaluations += int(calls)
    points = jax.tree.map(lambda *parts: np.concatenate(parts), *dead, state.particles)
    # Its own functions for the weights cannot be jitted, and would take seconds to start.
    order = np.argsort(points.loglikelihood)
    alive = np.concatenate([*[live - np.arange(live // 2)] * len(dead), live - np.arange(live)])
    log_weights = points.loglikelihood[order] - np.cumsum(1 / alive) + np.log(np.expm1(1 / alive))
    later = 1 - np.cumsum(special.softmax(log_weights))
    value, error = special.logsumexp(log_weights), np.linalg.norm(later / alive)
    return Answer(value, error, evaluations, points.position[order], log_weights)


LIBRARIES = {
    "jaxmc": by_jaxmc,
    "blackjax": by_blackjax,
    "jaxns": by_jaxns,
    "nautilus": by_nautilus,
    "dynesty": by_dynesty,
}

# Imported before the clock starts, and only in the library's own process: jaxns enables float64.
MODULES = {
    "jaxmc": (),
    "blackjax": ("blackjax",),
    "jaxns": ("jaxns.core", "jaxns.model", "jaxns.priors", "tensorflow_probability.substrates.jax"),
    "nautilus": ("nautilus",),
    "dynesty": ("dynesty",),
}


def judged(problem, answer):
    weights = (
        None if answer.log_weights is None else special.softmax(np.asarray(answer.log_weights))
    )
    return {
        "evaluations": int(answer.evaluations),
        "off": float(answer.value) - float(problem.log_evidence),
        "error": float(answer.error),
        "weights": problem.weight_error(answer.draws, weights),
    }


def main(library, name, seed="0"):
    problem = PROBLEMS[name]()
    for module in MODULES[library]:
        importlib.import_module(module)
    jax.devices()
    print("started", flush=True)
    start = time.perf_counter()
    answer = jax.block_until_ready(LIBRARIES[library](problem, int(seed)))
    print(json.dumps({"seconds": time.perf_counter() - start, **judged(problem, answer)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
