"""Exact analysis of Markov chains on finitely many states."""
