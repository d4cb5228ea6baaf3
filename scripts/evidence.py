"""Print the tables of docs/testing.md: do intervals cover, and do the checks catch bugs?

Run it from the project's root as `python3 scripts/dev.py run -m scripts.evidence`.
"""

import argparse

import jax
import numpy as np

import jaxmc
from experiments import oring, pumps
from scripts.planted_bugs import BUGS

# Chains, and draws in each. The summary's error comes from the spread of the chains from 64 on.
FEW, MANY = (4, 2500), (64, 100)
WARMUP = 300
CHECK_CHAINS = 16_384


def autoregression(key, x):
    return 0.9 * x + jaxmc.random.normal(key)


def position(x):
    return {"x": x}


def beta(state):
    return {"x": state.position["beta"]}


MODELS = {
    "AR(1), coefficient 0.9": (autoregression, 10.0, position, 0.0),
    "pumps, β": (pumps.KERNEL, pumps.START, beta, pumps.EXACT["beta"]),
    "O-rings, β": (jaxmc.random_walk(oring.logdensity), oring.START, beta, oring.EXACT["beta"]),
}


def coverage(key, model, design, replications):
    """The share of nominal 95% intervals that hold the exact mean, for each kind of error."""
    (kernel, start, record, exact), (chains, draws) = model, design
    warm_key, *keys = jax.random.split(key, 1 + replications)
    warm = jaxmc.sample(
        warm_key, kernel, start, chains * replications, WARMUP, draws=1, progress=False
    )
    states, covered = jax.device_get(warm.state), []
    for number, own_key in enumerate(keys):
        own = jax.tree.map(lambda x, n=number: x[n * chains : (n + 1) * chains], states)
        result = jaxmc.run(own_key, warm.kernel, own, draws, record=record, progress=False)
        row, values = result.summary()["x"], np.asarray(result.draws["x"])
        errors = [
            row.mcse,
            jaxmc.diagnostics.mcse(values),
            jaxmc.diagnostics.mcse(values, method="batch_means"),
            row.sd / np.sqrt(values.size),
        ]
        covered.append(abs(row.mean - exact) < 1.96 * np.array(errors))
    return np.mean(covered, axis=0)


def print_coverage(key, replications):
    print(f"Coverage of mean ± 1.96 errors, in {replications:,} replications each:\n")
    print("| model | chains × draws | `summary()` | `mcse` | `mcse`, batch means | naive |")
    print("|---|---|---|---|---|---|")
    cases = [(name, design) for name in MODELS for design in (FEW, MANY)]
    for own_key, (name, design) in zip(jax.random.split(key, len(cases)), cases, strict=True):
        shares = coverage(own_key, MODELS[name], design, replications)
        marks = ["" if 0.93 <= share <= 0.97 else " †" for share in shares[:-1]] + [""]
        cells = " | ".join(f"{share:.1%}{mark}" for share, mark in zip(shares, marks, strict=True))
        print(f"| {name} | {design[0]} × {design[1]:,} | {cells} |", flush=True)
    print("\n† Outside the target of 93% to 97%.")


def p_value(report):
    return min(each.p_value for each in getattr(report, "reports", {"": report}).values())


def print_bugs(key, planted_runs, correct_runs):
    print(f"\nPlanted bugs, with {CHECK_CHAINS:,} chains and the error rate 0.1%:\n")
    print("| bug | check | caught | false alarms without it |\n|---|---|---|---|")
    p_values = []
    for bug_key, (name, bug) in zip(jax.random.split(key, len(BUGS)), BUGS.items(), strict=True):
        keys = jax.random.split(bug_key, planted_runs + correct_runs)
        reports = [bug.check(k, n < planted_runs, chains=CHECK_CHAINS) for n, k in enumerate(keys)]
        planted, correct = reports[:planted_runs], reports[planted_runs:]
        caught, alarms = (sum(not each.passed for each in some) for some in (planted, correct))
        p_values += map(p_value, correct)
        counts = f"{caught} of {planted_runs} | {alarms} of {correct_runs}"
        print(f"| {name} | `{bug.caught_by}` | {counts} |", flush=True)
    print("\n| stated error rate | false alarms, over all correct samplers |\n|---|---|")
    for rate in (0.001, 0.01, 0.05, 0.2):
        alarms = np.count_nonzero(np.array(p_values) < rate)
        print(f"| {rate:.1%} | {alarms} of {len(p_values)} ({alarms / len(p_values):.1%}) |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000, help="for each coverage")
    parser.add_argument("--checks", type=int, default=10, help="runs of each correct sampler")
    options = parser.parse_args()
    if min(options.replications, options.checks) < 1:
        parser.error("--replications and --checks must be at least 1")
    coverage_key, bug_key = jax.random.split(jax.random.key(0))
    print_coverage(coverage_key, options.replications)
    print_bugs(bug_key, 3, options.checks)


if __name__ == "__main__":
    main()
