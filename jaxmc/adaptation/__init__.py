"""Warmup: tune a kernel on many chains, and hand it back frozen."""
