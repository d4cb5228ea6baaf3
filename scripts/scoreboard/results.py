"""The trials so far: a file of facts for each, beside a few of its draws."""

import json
from pathlib import Path

import numpy as np

from jaxmc.storage.files import write_atomically
from scripts.scoreboard.scoring import Sample, disagreement, examined


class Results:
    def __init__(self, folder):
        self.folder = Path(folder).expanduser().resolve()

    def _path(self, posterior, sampler, suffix):
        return self.folder / posterior.name / f"{sampler}.{suffix}"

    def facts(self, posterior, sampler):
        path = self._path(posterior, sampler, "json")
        return json.loads(path.read_bytes()) if path.exists() else None

    def sample(self, posterior, sampler):
        if not (self.facts(posterior, sampler) or {}).get("ess"):
            return None
        with np.load(self._path(posterior, sampler, "npz")) as arrays:
            return Sample(arrays["names"].tolist(), *(arrays[x] for x in Sample._fields[1:]))

    def add(self, posterior, sampler, facts, sample=None):
        """The facts come last, so that a trial which was stopped is taken again."""
        (self.folder / posterior.name).mkdir(parents=True, exist_ok=True)
        if sample is not None and sample.names:
            np.savez(self._path(posterior, sampler, "npz"), **sample._asdict())
            facts = facts | {"ess": float(sample.ess.min()), "rhat": float(sample.rhat.max())}
        write_atomically(self._path(posterior, sampler, "json"), json.dumps(facts).encode())

    def reference(self, posterior):
        """Its name and its draws: posteriordb's, or else the longest run of Stan that converged."""
        if self.facts(posterior, "posteriordb") is None and (draws := posterior.reference()):
            sample = examined(list(draws), np.stack(list(draws.values()), -1))
            self.add(posterior, "posteriordb", {}, sample)
        for name in ("posteriordb", "stan-long", "stan-diagonal", "stan-dense"):
            if (sample := self.sample(posterior, name)) and sample.has_converged:
                return name, sample
        return None, None

    def disagreement(self, posterior, sampler):
        """With the reference, as `scoring.disagreement` gives it; None if either has no draws."""
        sample, (name, reference) = self.sample(posterior, sampler), self.reference(posterior)
        is_known = sample and reference and name != sampler and {*sample.names} & {*reference.names}
        return disagreement(sample, reference) if is_known else None
