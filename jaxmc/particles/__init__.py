"""Populations of particles that travel from a reference to the target: SMC and nested sampling.

Weights, resampling and fitted proposals are a few NumPy operations on the whole population, and
change shape from stage to stage. So they run on the host, and only densities and kernels compile.
"""
