"""Checkpoints (see docs/long-runs.md): the folder and the identity check that all share, and the
Zarr directory of draws and saved states that a run of chains keeps there."""

from jaxmc.sampling.checkpoint.directory import Checkpoint
from jaxmc.sampling.checkpoint.folder import Folder

__all__ = ["Checkpoint", "Folder"]
