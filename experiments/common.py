"""What the experiments share: lines of output, and the `--figure` option."""

import argparse
from importlib.util import find_spec

import jaxmc


def compare(name, estimate, exact):
    """Print a `jaxmc.Estimate` beside the exact answer."""
    distance = abs(estimate.value - exact) / estimate.error
    print(f"{name}: {estimate}   exact {exact:.8g}   ({distance:.1f} standard errors away)")


def compare_means(summary, exact):
    """Print the mean of each entry named in `exact`, and return it with its exact answer."""
    pairs = {}
    for name, answer in exact.items():
        pairs[name] = jaxmc.Estimate(summary[name].mean, summary[name].mcse), answer
        compare(name, *pairs[name])
    return pairs


def run_experiment(main, figure):
    parser = argparse.ArgumentParser(description=main.__globals__["__doc__"])
    parser.add_argument("--figure", metavar="PATH", help="save a figure there")
    path = parser.parse_args().figure
    if path and not find_spec("matplotlib"):
        parser.error('--figure needs matplotlib: pip install ".[plot]"')
    findings = main()
    if path:
        figure(findings).savefig(path, dpi=110)
