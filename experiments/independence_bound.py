"""How far the independence sampler is from its target after n steps: the bound, and the truth.

If π ≤ C·g, the total variation is at most (1 − 1/C)ⁿ from any start (Mengersen and Tweedie 1996).
For π = N(0, 1) and g = N(0, 2²), C = 2, and a chain started at 0, where π/g is largest, attains
the bound. With g = N(0, 0.5²) there is no C, and a chain started in the tail stays there.
"""

import jax
import numpy as np
from common import compare, run_experiment
from jax.tree_util import Partial

import jaxmc

STEPS = 8


def lognormal(scale, x):
    return -0.5 * (x / scale) ** 2


def draw_normal(scale, key):
    return scale * jaxmc.random.normal(key)


def check(scale, start, **options):
    proposal = Partial(draw_normal, scale), Partial(lognormal, scale)
    return jaxmc.bounds.check_independence(
        jax.random.key(0), Partial(lognormal, 1.0), *proposal, start, STEPS, 100_000, **options
    )


def main():
    reports = {start: check(2.0, start) for start in (0.0, 1.0, 3.0)}
    worst = reports[0.0]
    compare("C", worst.estimated_constant, 2)
    compare("acceptance", worst.acceptance, 4 / np.pi * np.arctan(1 / 2))
    print("\nstep  exact bound" + "".join(f"   from {start:g}" for start in reports) + "    noise")
    for step in range(STEPS + 1):
        measured = "".join(f"{report.distance[step]:9.4f}" for report in reports.values())
        print(f"{step:4d}{0.5**step:13.4f}{measured}{worst.noise_floor[step]:9.4f}")
    false, light = check(2.0, 0.0, constant=1.5), check(0.5, 3.0)
    print(f"\nSteps to come within 0.001: {worst.steps_needed(0.001)}")
    print(f"Claiming C = 1.5: {'; '.join(false.warnings)}.")
    print(f"With g = N(0, 0.5²): C = {light.constant}, as {light.warnings[0]}.")
    return {"reports": reports, "false": false, "light": light}


def figure(findings):
    import matplotlib.pyplot as plt

    worst, steps = findings["reports"][0.0], np.arange(STEPS + 1)
    figure, axes = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
    axes.plot(steps, worst.bound, "k", label="bound (1 − 1/C)ⁿ")
    for start, report in findings["reports"].items():
        axes.plot(steps, report.distance, "o", label=f"from {start:g}")
    axes.plot(steps, findings["light"].distance, "x", label="light tails, from 3")
    axes.fill_between(steps, 0, worst.noise_floor, color="0.88", label="noise")
    axes.set(xlabel="step", ylabel="total variation", yscale="log", ylim=(1e-3, 1.5))
    figure.legend(loc="outside right center")
    return figure


if __name__ == "__main__":
    run_experiment(main, figure)
