"""Kernels, one family a file, and the combinators."""
