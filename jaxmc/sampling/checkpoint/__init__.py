"""Checkpoints (see docs/long-runs.md): the folder and the identity check that all share, and the
Zarr directory of draws and saved states that a run of chains keeps there.

Format 3 has these paths:

- `zarr.json`: under `attributes.jaxmc`: `format`, `chunk_draws` (the length of a chunk along
  `draw`), `draw` (how the entries nest), and `run`, which identifies the run.
- `draws/NAME`: an entry's array, with dimensions `chain`, `draw`, `NAME_dim_0`, … and its own name
  in `long_name`.
- `saves/N/zarr.json`: under `attributes.jaxmc`: `format`, `releases`, `phase`, `step`, `draws`, and
  `leaves`, the path and type of each array. Written last, it makes the save complete.
- `saves/N/0`, `1`, …: those arrays: `state/chains/…`, `state/events/…`, `state/tuner/…` and
  `state/warmup/…`, and the log densities of 32 chains under `densities/…`.
- `saves/N/result.npz`: a saved result without its draws, if a call returned at this save.

The newest two saves are kept. `attributes.jaxmc_crc32` is the CRC-32 of `attributes.jaxmc` as
Python's `json.dumps(..., sort_keys=True)` writes it. In `NAME`, a character other than a letter, a
digit or one of `_.-[]` becomes `%XX`, as does a leading or trailing dot and the first of two
leading underscores. Names are cut to 48 characters, and one that would collide with another or with
a dimension gets `~1`. Types that Zarr lacks, such as bfloat16, are stored as float32. While a run
is going, or after it was killed, rely only on the first `draws` draws that the newest save counts.

Formats 1 and 2 have `probe/…` in place of `densities/…`, so the log densities that their states
cached are compared. Format 1 has some arrays under other paths, and no digest of the arrays that a
function closes over.
"""

from jaxmc.sampling.checkpoint.directory import Checkpoint
from jaxmc.sampling.checkpoint.folder import Folder

__all__ = ["Checkpoint", "Folder"]
