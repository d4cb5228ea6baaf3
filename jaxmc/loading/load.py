"""Tell what a path holds, and open it."""

import os

from jaxmc.datasets.results import Results
from jaxmc.loading import many
from jaxmc.loading.chains import attempts_in, latest_result, of_checkpoint
from jaxmc.loading.particles import of_particles
from jaxmc.loading.saved import of_contents
from jaxmc.particles.checkpoint import FILE, ParticleCheckpoint
from jaxmc.results import saving
from jaxmc.results.result import Result
from jaxmc.sampling.checkpoint import Checkpoint
from jaxmc.storage import archive, files, zarr_files


def load(path: str | os.PathLike[str]) -> Result | Results:
    """Open what `result.save` wrote, or any function's checkpoint.

    It opens those of any earlier release, needs no model, runs no stored code and changes no file.
    A checkpoint of a run that was cut off gives the draws up to its last save.

    Args:
        path: the saved file, or the checkpoint's directory.

    Returns:
        A `Result` with the draws as NumPy arrays, the summary and `to_arviz()`. It has no kernel,
        and `with_model` brings back predictions. A checkpoint of `fit_many` gives `Results`.

    >>> import jax, jaxmc, tempfile
    >>> kernel = jaxmc.random_walk(lambda x: -0.5 * x**2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jaxmc.sample(jax.random.key(0), kernel, 0.0, chains=64).save(f"{folder}/run.npz")
    ...     result = jaxmc.load(f"{folder}/run.npz")
    >>> result.draws.shape, result.summary().trustworthy
    ((64, 1000), True)
    """
    path = files.as_path("path", path)
    if not path.exists():
        raise FileNotFoundError(f"There is nothing at {path}.")
    if path.is_file():
        if not archive.holds_facts(path):
            raise ValueError(
                f"{path} is not a saved result, or else it is damaged: it is no whole .npz archive "
                "of jaxmc's. Give a file that result.save wrote, or a checkpoint's directory."
            )
        return of_contents(saving.read(path))
    if (path / FILE).exists():
        checkpoint, result = ParticleCheckpoint(path), path / saving.IN_CHECKPOINT
        return of_contents(saving.read(result)) if result.exists() else of_particles(checkpoint)
    if (path / many.FILE).exists():
        return Results(many.ManyCheckpoint(path).read())
    if attempts := attempts_in(path):
        return latest_result(attempts)
    is_zarr = any((path / name).exists() for name in (zarr_files.METADATA, "saves"))
    if is_zarr and (chains := Checkpoint(path)).facts():
        return of_checkpoint(chains)
    raise ValueError(
        f"{path} holds no jaxmc checkpoint. Give the directory that checkpoint= named."
    )
