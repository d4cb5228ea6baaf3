"""The Ising model on a square torus: where it orders, its energy and its partition function.

The Binder cumulant U = 1 − ⟨m⁴⟩/(3·⟨m²⟩²) does not depend on the lattice's size at the critical
point, so the curves of two sizes cross there, up to a shift that falls with the size and is below
the error here. The exact answers are those of Kramers and Wannier (1941) and of Kaufman (1949).
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from experiments.common import compare, run_experiment
from jaxmc.lattice import Ising, Observables, heat_bath

BETAS = np.linspace(0.428, 0.452, 7)
EXACT = {"critical beta": np.log(1 + np.sqrt(2)) / 2, "energy": -1.4477435, "log Z": 238.38725}


def scan(key, side, chains=64, sweeps=8000):
    """Measurements at every β, from one compiled program."""

    def at(key, beta):
        model = Ising((side, side), beta)
        kernel = heat_bath(model)
        states = jax.vmap(kernel.init)(jnp.ones((chains, side, side)))
        kernel, states = jaxmc.warmup(key, kernel, states, 2000)
        return jaxmc.run(key, kernel, states, sweeps, thin=side, record=Observables(model))

    results = jax.jit(jax.vmap(at))(jax.random.split(key, len(BETAS)), BETAS)
    return [jax.tree.map(lambda x, i=i: x[i], results).recorded for i in range(len(BETAS))]


def crossing(small, large):
    """The root of a cubic through the difference of two curves, with its propagated error."""
    centre, errors = BETAS.mean(), np.hypot(small.error, large.error)
    fit, covariance = np.polyfit(
        BETAS - centre, large.value - small.value, 3, w=1 / errors, cov="unscaled"
    )
    root = min(np.roots(fit), key=abs).real
    gradient = root ** np.arange(3, -1, -1) / np.polyval(np.polyder(fit), root)
    return jaxmc.Estimate(centre + root, np.sqrt(gradient @ covariance @ gradient))


def log_partition_function(key):
    """Tempering from β = 0, where every position is as likely, integrates Z on the way."""
    model = Ising((16, 16), beta=0.44)
    kernel = jaxmc.tempering(model, heat_bath, betas=np.linspace(1, 0, 24), reference=model.uniform)
    result = jaxmc.sample(key, kernel, model.draw_uniform, 32, warmup=400, draws=100, thin=8)
    return result.log_evidence()


def main():
    *keys, ladder_key = jax.random.split(jax.random.key(0), 3)
    scans = {side: scan(key, side) for key, side in zip(keys, (16, 32), strict=True)}
    curves = {
        side: jaxmc.Estimate(*np.transpose([found.binder for found in row]))
        for side, row in scans.items()
    }
    print(f"16×16 at β = {BETAS[3]:.2f}\n{scans[16][3]}\n")
    findings = {
        "critical beta": crossing(curves[16], curves[32]),
        "energy": scans[16][3].energy,
        "log Z": log_partition_function(ladder_key),
    }
    for name, estimate in findings.items():
        compare(name, estimate, EXACT[name])
    return {**findings, "curves": curves}


def figure(findings):
    from matplotlib.figure import Figure

    drawing = Figure(figsize=(6, 4), layout="constrained")
    axes = drawing.subplots()
    for side, curve in findings["curves"].items():
        axes.errorbar(BETAS, curve.value, curve.error, marker=".", label=f"{side}×{side}")
    axes.axvline(EXACT["critical beta"], color="grey", linestyle="--", label="½·log(1 + √2)")
    axes.set(xlabel="β", ylabel="Binder cumulant", title="The curves cross at the critical point")
    axes.legend()
    return drawing


if __name__ == "__main__":
    run_experiment(main, figure)
