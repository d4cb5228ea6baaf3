"""Markov chain Monte Carlo on JAX: composable kernels, thousands of chains at once."""

from jaxmc import (
    bounds,
    constraints,
    diagnostics,
    finite,
    groups,
    interop,
    jumps,
    lattice,
    loops,
    montecarlo,
    perfect,
    plot,
    random,
    testing,
    tunables,
)
from jaxmc.automatic.auto_kernel import auto_kernel
from jaxmc.automatic.evidence import evidence
from jaxmc.automatic.fit import fit
from jaxmc.automatic.many.fit_many import fit_many
from jaxmc.backend.pytree import static
from jaxmc.core.accept import Decision, MetropolisKernel, MetropolisState, accept
from jaxmc.core.checks import SamplingWarning
from jaxmc.core.clock import Clock
from jaxmc.core.estimate import Estimate
from jaxmc.core.kernel import Kernel, State
from jaxmc.core.traits import Traits
from jaxmc.datasets.results import Results
from jaxmc.geometry.learning import learn_transport
from jaxmc.kernels.combinators import cycle, mixture, repeat
from jaxmc.kernels.constrained import constrained
from jaxmc.kernels.coordinatewise import coordinatewise
from jaxmc.kernels.dispersed import dispersed
from jaxmc.kernels.ensemble import differential_evolution, stretch
from jaxmc.kernels.gibbs import conditional, discrete_gibbs
from jaxmc.kernels.gradient.hmc import hmc
from jaxmc.kernels.gradient.mala import mala
from jaxmc.kernels.gradient.microcanonical import microcanonical
from jaxmc.kernels.gradient.multiscale import multiscale_hmc
from jaxmc.kernels.gradient.nuts import nuts
from jaxmc.kernels.grid_gibbs import grid_gibbs
from jaxmc.kernels.group_move import group_gibbs, group_move
from jaxmc.kernels.in_parallel import in_parallel
from jaxmc.kernels.independence import independence
from jaxmc.kernels.integers import integer_walk, markov_chain, matrix_metropolis
from jaxmc.kernels.jumps.kernel import reversible_jump
from jaxmc.kernels.laplace import laplace_independence
from jaxmc.kernels.metropolis_hastings import (
    local_metropolis,
    metropolis_hastings,
    proposal_mixture,
)
from jaxmc.kernels.permutations import random_transposition
from jaxmc.kernels.random_walk import random_walk
from jaxmc.kernels.rejection_gibbs import rejection_gibbs
from jaxmc.kernels.slice.closed_form import closed_form_slice
from jaxmc.kernels.slice.elliptical import elliptical_slice
from jaxmc.kernels.slice.sampler import slice_sampler
from jaxmc.kernels.tempering import tempering
from jaxmc.kernels.transport import transported
from jaxmc.loading import load
from jaxmc.particles.smc import smc
from jaxmc.results.result import Result
from jaxmc.results.summary import Summary
from jaxmc.sampling.initialise import per_chain
from jaxmc.sampling.recorders.histogram import Histogram
from jaxmc.sampling.recorders.moments import Moments
from jaxmc.sampling.recording import SampleStats
from jaxmc.sampling.sample import run, sample, warmup

__all__ = [
    "Clock",
    "Decision",
    "Estimate",
    "Histogram",
    "Kernel",
    "MetropolisKernel",
    "MetropolisState",
    "Moments",
    "Result",
    "Results",
    "SampleStats",
    "SamplingWarning",
    "State",
    "Summary",
    "Traits",
    "accept",
    "auto_kernel",
    "bounds",
    "closed_form_slice",
    "conditional",
    "constrained",
    "constraints",
    "coordinatewise",
    "cycle",
    "diagnostics",
    "differential_evolution",
    "discrete_gibbs",
    "dispersed",
    "elliptical_slice",
    "evidence",
    "finite",
    "fit",
    "fit_many",
    "grid_gibbs",
    "group_gibbs",
    "group_move",
    "groups",
    "hmc",
    "in_parallel",
    "independence",
    "integer_walk",
    "interop",
    "jumps",
    "laplace_independence",
    "lattice",
    "learn_transport",
    "load",
    "local_metropolis",
    "loops",
    "mala",
    "markov_chain",
    "matrix_metropolis",
    "metropolis_hastings",
    "microcanonical",
    "mixture",
    "montecarlo",
    "multiscale_hmc",
    "nuts",
    "per_chain",
    "perfect",
    "plot",
    "proposal_mixture",
    "random",
    "random_transposition",
    "random_walk",
    "rejection_gibbs",
    "repeat",
    "reversible_jump",
    "run",
    "sample",
    "slice_sampler",
    "smc",
    "static",
    "stretch",
    "tempering",
    "testing",
    "transported",
    "tunables",
    "warmup",
]
