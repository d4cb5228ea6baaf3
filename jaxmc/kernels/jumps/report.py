"""Posterior model probabilities and Bayes factors, with errors from the spread between chains."""

from dataclasses import dataclass

import numpy as np

from jaxmc.core.checks import check_choice
from jaxmc.core.estimate import Estimate, mean_over_chains
from jaxmc.core.kernel import Events
from jaxmc.storage.trees import storable


@storable("models")
@dataclass(frozen=True, repr=False)
class ModelReport:
    """`probabilities` has an `Estimate` for each model, and `acceptance` is that of the jumps.

    The errors need at least two chains.
    """

    probabilities: dict[str, Estimate]
    acceptance: float
    _priors: dict[str, float]
    _shares: dict[str, np.ndarray]

    def bayes_factor(self, model: str, against: str) -> Estimate:
        """The ratio of the two models' evidences: their posterior odds over their prior odds."""
        for argument, name in (("model", model), ("against", against)):
            if not self._shares[check_choice(argument, name, self._shares)].any():
                raise ValueError(
                    f"No chain visited {name!r}, so its Bayes factor cannot be estimated. Give it "
                    "a higher prior probability, which the factor does not depend on."
                )
        first, second = self._shares[model], self._shares[against]
        factor = first.mean() / second.mean() * self._priors[against] / self._priors[model]
        relative = mean_over_chains(first / first.mean() - second / second.mean()).error
        return Estimate(float(factor), float(factor * relative))

    def __repr__(self) -> str:
        width = max(map(len, [*self.probabilities, "model"]))
        rows = [
            f"{name:{width}}  {self._priors[name]:6.4f}  {p}"
            for name, p in self.probabilities.items()
        ]
        return "\n".join(
            [
                f"{'model':{width}}   prior  posterior",
                *rows,
                f"Jumps accepted: {self.acceptance:.3f}",
            ]
        )


def model_report(names: tuple[str, ...], priors: np.ndarray, totals: Events) -> ModelReport:
    visits = totals["visits"]
    # Scaled by the mean count, so that chains which took more steps of this kernel weigh more.
    counts = visits.sum(axis=1, keepdims=True)
    pooled = visits.sum(axis=0) / max(counts.sum(), 1)
    shares = pooled + (visits - pooled * counts) / max(counts.mean(), 1e-300)
    return ModelReport(
        {
            name: Estimate(*map(float, mean_over_chains(share)))
            for name, share in zip(names, shares.T, strict=True)
        },
        float(totals["jumps"].sum() / max(totals["jumps_tried"].sum(), 1)),
        dict(zip(names, priors, strict=True)),
        dict(zip(names, shares.T, strict=True)),
    )
