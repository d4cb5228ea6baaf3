"""Eryn on the two-modes problem. It needs `numpy<2.3`, so this runs in an environment of its own.

Saves the cold walkers' mode indicator and the seconds that the kept steps took.
"""

import sys
import time

import numpy as np
from eryn.ensemble import EnsembleSampler
from eryn.prior import ProbDistContainer, uniform_dist

WALKERS, RUNGS, WARMUP, STEPS = 256, 8, 500, 1000


def loglikelihood(x: np.ndarray) -> np.ndarray:
    near, far = (-0.5 * np.sum((x - centre) ** 2 / [0.25, 2], axis=-1) for centre in (0, 5))
    return np.logaddexp(near, np.log(2) + far)


if __name__ == "__main__":
    priors = ProbDistContainer({axis: uniform_dist(-10.0, 15.0) for axis in range(2)})
    ladder = {"ntemps": RUNGS, "Tmax": np.inf}
    sampler = EnsembleSampler(
        WALKERS, 2, loglikelihood, priors, tempering_kwargs=ladder, vectorize=True
    )
    starts = np.random.default_rng(0).normal(0, 0.5, (RUNGS, WALKERS, 1, 2))
    state = sampler.run_mcmc(starts, WARMUP, store=False)
    start = time.perf_counter()
    sampler.run_mcmc(state, STEPS)
    seconds = time.perf_counter() - start
    np.savez(
        sys.argv[1], seconds=seconds, far=sampler.get_chain()["model_0"][:, 0, :, 0, 0].T > 2.5
    )
