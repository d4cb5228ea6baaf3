"""Scalar φ⁴ theory on a 16×16 torus with m² = 0.5, sampled in three ways.

At λ = 0 the field is Gaussian, and its two-point function is the Fourier transform of
1/(m² + Σ_μ 4·sin²(k_μ/2)). At any λ, integration by parts shows that the mean of φ·∂S/∂φ at a
site is 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxmc
from experiments.common import compare, run_experiment
from jaxmc.lattice import Observables, Phi4, metropolis

SIDE, MASS_SQUARED, QUARTIC = 16, 0.5, 0.5


def propagator():
    squares = 4 * np.sin(np.pi * np.arange(SIDE) / SIDE) ** 2
    return np.fft.ifft2(1 / (MASS_SQUARED + squares[:, None] + squares)).real


def kernels(model):
    box = jaxmc.groups.translation(model.random_box((4, 4)))
    return {
        "Metropolis sweeps": metropolis(model),
        "HMC": jaxmc.hmc(model),
        "sweeps and box shifts": jaxmc.cycle(
            metropolis(model), jaxmc.group_move(model, box, jaxmc.random_walk)
        ),
    }


def virial(model, state):
    return jnp.mean(state.position * jax.grad(model.energy)(state.position))


def measure(key, model, kernel):
    record = Observables(model, two_point=True), Partial(virial, model)
    result = jaxmc.sample(
        key, kernel, jnp.zeros(model.shape), chains=64, warmup=300, draws=100, thin=4, record=record
    )
    mean_virial = jaxmc.Estimate(result.draws.mean(), jaxmc.diagnostics.mcse(result.draws))
    return result.recorded[0].two_point, mean_virial


def main():
    free = Phi4((SIDE, SIDE), mass_squared=MASS_SQUARED, quartic=0.0)
    interacting = free.replace(quartic=QUARTIC)
    findings = {}
    for number, name in enumerate(kernels(free)):
        keys = jax.random.split(jax.random.key(number))
        two_point = measure(keys[0], free, kernels(free)[name])[0]
        findings[name] = {
            "two_point": two_point,
            "phi squared": jaxmc.Estimate(two_point.value[0, 0], two_point.error[0, 0]),
            "virial": measure(keys[1], interacting, kernels(interacting)[name])[1],
        }
        compare(f"{name}, λ = 0, φ²", findings[name]["phi squared"], propagator()[0, 0])
        compare(f"{name}, λ = {QUARTIC}, φ·∂S/∂φ", findings[name]["virial"], 1)
    return findings


def figure(findings):
    from matplotlib.figure import Figure

    drawing = Figure(figsize=(6, 4), layout="constrained")
    axes, distances = drawing.subplots(), np.arange(SIDE // 2 + 1)
    axes.semilogy(distances, propagator()[0, distances], color="grey", label="exact")
    for number, (name, found) in enumerate(findings.items()):
        value, error = (x[0, distances] for x in found["two_point"])
        axes.errorbar(distances + 0.08 * (number - 1), value, error, fmt=".", label=name)
    axes.set(xlabel="distance r", ylabel="⟨φ(x)·φ(x + r)⟩", title="The free field")
    axes.legend()
    return drawing


if __name__ == "__main__":
    run_experiment(main, figure)
