"""Checkpoints of `sample`: a Zarr directory of draws and saved states (see docs/long-runs.md)."""

from jaxmc.sampling.checkpoint.directory import Checkpoint

__all__ = ["Checkpoint"]
