"""Reversible jump between models of different dimension."""
