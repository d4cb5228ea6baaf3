"""The posteriors of a posteriordb checkout, read where they lie."""

import hashlib
import json
import re
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

# Near-copies of one model, which count once in a mean and fall in the same half.
FAMILIES = {
    "radon": "radon",
    "earnings": "earn|log(10)?earn",
    "wells": "wells",
    "kidiq": "kidscore",
    "mesquite": "(log)?mesquite",
    "rate": "Rate_",
    "seeds": "seeds",
    "dogs": "dogs",
    "covid": "covid19",
    "eight_schools": "eight_schools",
    "lda": "lda",
}


def unzipped(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(path.stem))


class Posterior(NamedTuple):
    name: str
    model: str
    program: Path
    data_file: Path
    reference_file: Path

    @property
    def family(self):
        return next((k for k, x in FAMILIES.items() if re.match(x, self.model)), self.model)

    @property
    def half(self):
        """Only the half called "tuning" may be looked at for speed."""
        return ("tuning", "held-out")[hashlib.sha256(self.family.encode()).digest()[0] % 2]

    def data(self):
        return unzipped(self.data_file)

    def reference(self):
        """posteriordb's own draws `(chains, draws)` by Stan's name of each scalar, or None."""
        if not self.reference_file.exists():
            return None
        chains = unzipped(self.reference_file)
        return {name: np.array([chain[name] for chain in chains]) for name in chains[0]}


def posteriors(checkout):
    """Those whose data is there, by name."""
    root = Path(checkout).expanduser().resolve()
    root = root / "posterior_database" if (root / "posterior_database").is_dir() else root
    if not (root / "posteriors").is_dir():
        raise SystemExit(f"{checkout} is no checkout of posteriordb: it has no posteriors folder.")
    found = {}
    for path in sorted((root / "posteriors").glob("*.json")):
        facts = json.loads(path.read_bytes())
        posterior = Posterior(
            path.stem,
            facts["model_name"],
            root / "models/stan" / f"{facts['model_name']}.stan",
            root / "data/data" / f"{facts['data_name']}.json.zip",
            root / "reference_posteriors/draws/draws" / f"{path.stem}.json.zip",
        )
        if posterior.data_file.exists():
            found[posterior.name] = posterior
    return found
