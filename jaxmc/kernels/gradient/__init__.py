"""Kernels that follow the gradient, each made of an integrator, a metric and an accept step."""
