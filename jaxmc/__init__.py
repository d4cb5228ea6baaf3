"""Markov chain Monte Carlo on JAX: composable kernels, thousands of chains at once."""

from jaxmc import diagnostics, finite, montecarlo, random
from jaxmc.adaptation.warmup import warmup
from jaxmc.core.checks import SamplingWarning
from jaxmc.core.estimate import Estimate
from jaxmc.kernels.independence import independence
from jaxmc.kernels.integers import integer_walk, markov_chain, matrix_metropolis
from jaxmc.kernels.metropolis_hastings import (
    local_metropolis,
    metropolis_hastings,
    proposal_mixture,
)
from jaxmc.kernels.random_walk import random_walk
from jaxmc.sampling.driver import run
from jaxmc.sampling.recorders.histogram import Histogram
from jaxmc.sampling.recorders.moments import Moments
from jaxmc.sampling.sample import sample
from jaxmc import testing
from jaxmc.kernels.combinators import cycle, mixture, repeat
from jaxmc.kernels.gibbs import conditional, discrete_gibbs
from jaxmc.kernels.rejection_gibbs import rejection_gibbs
