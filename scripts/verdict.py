"""Print the tables of docs/diagnostics.md: how often is the summary's verdict wrong?

Run it from the project's root as `python3 scripts/dev.py run -m scripts.verdict`. The chains are
simulated in NumPy and start at equilibrium, so every alarm on a healthy one is false.
"""

import argparse
from collections import Counter

import numpy as np
from scipy.signal import lfilter

from jaxmc import diagnostics
from jaxmc.results.summary import Records, from_draws, summarise


def autoregression(rng, shape, correlation):
    """Standard normal series along the last axis."""
    noise = rng.standard_normal(shape, np.float32)
    noise[..., 1:] *= np.sqrt(1 - correlation**2)
    return lfilter(np.float32([1]), np.float32([1, -correlation]), noise)


def metropolis(rng, shape):
    """A random walk on the exponential distribution, which is skewed and repeats its draws."""
    x = rng.exponential(size=shape[:-1])
    draws = np.empty((shape[-1], *x.shape), np.float32)
    for row in draws:
        y = x + rng.uniform(-3, 3, x.shape)
        row[:] = x = np.where((y > 0) & (y - x < rng.exponential(size=x.shape)), y, x)
    return np.moveaxis(draws, 0, -1)


def two_speeds(rng, shape):
    return 0.84 * autoregression(rng, shape, 0) + 0.55 * autoregression(rng, shape, 0.9)


# Each kind of series, and the draws that it takes for one effective draw.
HEALTHY = {
    "independent": (lambda rng, shape: autoregression(rng, shape, 0), 1),
    "antithetic": (lambda rng, shape: autoregression(rng, shape, -0.4), 0.43),
    "correlated": (lambda rng, shape: autoregression(rng, shape, 0.7), 5.7),
    "two speeds": (two_speeds, 6.4),
    "log-normal": (lambda rng, shape: np.exp(2 * autoregression(rng, shape, 0.5)), 3),
    "heavy tails": (lambda rng, shape: np.sinh(3 * autoregression(rng, shape, 0.5)), 3),
    "rare event": (lambda rng, shape: autoregression(rng, shape, 0.7) > 2, 2.7),
    "Metropolis": (metropolis, 12),
}


def healthy(rng, kind, chains, parameters, ess):
    """Draws `(chains, draws, parameters)` with this true bulk ESS, or 10 draws if that is more."""
    series, cost = HEALTHY[kind]
    length = max(10, round(ess * cost / chains))
    return np.moveaxis(series(rng, (parameters, chains, length)), 0, -1)


def summary_of(rng, draws):
    """As after `sample`, whose warmup the chains have forgotten. An event may never happen."""
    earlier = rng.permuted(draws[:, 0], axis=0)
    return summarise(Records(*draws.shape[:2], draws, earlier, unmoved=dict), {}, [])


def of_fixed_length(rng, kind, chains, parameters):
    return summary_of(rng, healthy(rng, kind, chains, parameters, 1000))


def until_ess(rng, kind, chains, parameters):
    """The summary of a run that grows by a quarter until its smallest bulk ESS is 1,000."""
    draws = healthy(rng, kind, chains, parameters, 4000)
    length = max(10, draws.shape[1] // 4)
    for scalar in np.moveaxis(draws, -1, 0):
        while length < draws.shape[1] and diagnostics.ess(scalar[:, :length]) < 1000:
            length += length // 4
    return summary_of(rng, draws[:, :length])


def _shift_one_chain(x):
    x[0] += 3


def _hold_one_chain(x):
    x[0] = x[0, 0]


def _two_modes(x):
    x[::2] += 1


def _drift(x):
    x += np.linspace(0, 1, x.shape[1])


def _unequal_spreads(x):
    x[::2] *= 2


def _diffuse(x):
    x[:] = np.cumsum(x, axis=1)


# Each changes the draws `(chains, draws)` of one parameter in place.
FAULTS = {
    "one chain never moves": _hold_one_chain,
    "one chain 3 sd away": _shift_one_chain,
    "half the chains 1 sd away": _two_modes,
    "half the chains twice as wide": _unequal_spreads,
    "the mean drifts by 1 sd": _drift,
    "a flat, improper density": _diffuse,
}


def planted(rng, fault, chains):
    """One bad parameter. Were it healthy, it would have an ESS of 2,000, or 35 in each chain."""
    draws = healthy(rng, "correlated", chains, 1, max(2000, 35 * chains))
    FAULTS[fault](draws[..., 0])
    return draws


def is_flagged(draws, among):
    """Whether this parameter is flagged by tests as strict as in a table of `among`."""
    with np.errstate(all="ignore"):
        _, (finding,) = from_draws.examine(draws, None, None, among, exact=False)
    return bool(set(finding.faults) - {"correlated"})


def _heading(first, chain_counts):
    print(f"| {first} | " + " | ".join(f"{x:,} chains" for x in chain_counts) + " |")
    print("|---" + "|--:" * len(chain_counts) + "|")


def print_false_alarms(rng, make, chain_counts, repeats):
    _heading("parameters", chain_counts)
    causes = Counter()
    for parameters, rounds in {2: 25, 20: 6, 200: 2, 2000: 1}.items():
        cells = []
        for chains in chain_counts:
            kinds = list(HEALTHY) * rounds * repeats
            found = [(kind, make(rng, kind, chains, parameters).warnings) for kind in kinds]
            causes.update((kind, chains, parameters, x[0][:24]) for kind, x in found if x)
            cells.append(f"{sum(bool(x) for _, x in found)} of {len(found)}")
        print(f"| {parameters:,} | " + " | ".join(cells) + " |", flush=True)
    print("\nThe alarms:", dict(causes))


def print_power(rng, chain_counts, runs):
    _heading("fault", chain_counts)
    for fault in FAULTS:
        cells = [
            sum(is_flagged(planted(rng, fault, chains), 2000) for _ in range(runs))
            for chains in chain_counts
        ]
        print(f"| {fault} | " + " | ".join(f"{x} of {runs}" for x in cells) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=1, help="multiplies the number of runs")
    repeats, rng = parser.parse_args().repeats, np.random.default_rng(0)
    print("One bad parameter among 2,000, flagged:\n")
    print_power(rng, (2, 4, 16, 64, 256, 4096), 20 * repeats)
    print("\nFalse alarms with a true bulk ESS of 1,000, and at least 10 draws a chain:\n")
    print_false_alarms(rng, of_fixed_length, (2, 4, 16, 64, 256, 4096), repeats)
    print("\nFalse alarms in runs that stop at a smallest bulk ESS of 1,000:\n")
    print_false_alarms(rng, until_ess, (2, 8, 32, 64), repeats)


if __name__ == "__main__":
    main()
