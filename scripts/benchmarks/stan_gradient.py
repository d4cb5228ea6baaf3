"""What one gradient of a Stan program costs inside our sampler, against Stan's own.

    python -m scripts.benchmarks.stan_gradient

The program is a logistic regression, whose rows set the cost. Both use every core, and a cost is
the wall time times the cores over the gradients.
"""

import time

import jax
import numpy as np
import stanli

import jaxmc
from jaxmc.backend.machine import cores

PROGRAM = """
data { int N; matrix[N, 20] X; array[N] int y; }
parameters { vector[20] beta; }
model { beta ~ std_normal(); y ~ bernoulli_logit(X * beta); }
"""


def main():
    print("| rows | Stan, µs | `hmc`, µs | ratio |\n|--:|--:|--:|--:|")
    for rows in (100, 400, 1000, 1700, 4000, 20_000):
        rng, steps = np.random.default_rng(0), 3 * 10**6 // (rows + 1000)
        # Correlated predictors make trajectories as long as those of real posteriors.
        X = rng.normal(size=(rows, 1)) + 0.2 * rng.normal(size=(rows, 20))
        data = {"N": rows, "X": X, "y": rng.integers(2, size=rows)}
        model, began = stanli.Model(stan_code=PROGRAM, data=data), time.perf_counter()
        run = model.sample(chains=cores(), warmup=200, samples=steps, save_warmup=True, refresh=0)
        theirs = (time.perf_counter() - began) * cores() / run["n_leapfrog__"].sum()

        target, key = jaxmc.interop.from_stan(PROGRAM, data), jax.random.key(0)
        kernel = jaxmc.hmc(target.logdensity, metric="diagonal")
        with jax.enable_x64(True):
            tuned = jaxmc.sample(
                key, kernel, target.init, 4 * cores(), 200, 1, record=target.record
            )
            for count in (1, steps // 2):  # the first compiles
                began = time.perf_counter()
                result = jaxmc.run(key, tuned.kernel, tuned.state, count, record=target.record)
            ours = (time.perf_counter() - began) * cores() / result.events["leapfrogs"].sum()
        print(f"| {rows:,} | {1e6 * theirs:.0f} | {1e6 * ours:.0f} | {ours / theirs:.2f} |")


if __name__ == "__main__":
    main()
