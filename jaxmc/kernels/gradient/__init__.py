"""Kernels that follow the gradient. They share one integrator and one metric."""
