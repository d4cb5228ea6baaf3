"""Check `fit` on other libraries' models against those libraries' own samplers.

    python -m scripts.agreement [library or model ...]

For each model it compares the posterior means and variances, the predictive means and `elpd_loo`,
in units of their Monte Carlo standard errors, and runs ArviZ's LOO and plots on our result. If both
samplers are right, a model fails about once in 1,000 runs.

A library's models are in `agreement_<library>.py`, whose `CASES` maps each name to a function that
returns our target and the library's own `Draws`. A library that is not installed is skipped.
"""

import argparse
import importlib.util
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import arviz
import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import special, stats

import jaxmc

ERROR_RATE = 1e-3
TARGET_ESS = 2000
OLD_ARVIZ = arviz.__version__.startswith("0.")

Arrays = Mapping[str, np.ndarray]


class Draws(NamedTuple):
    """Arrays `(chains, draws, ...)` by variable. The last two have the one observed variable."""

    posterior: Arrays
    log_likelihood: Arrays
    posterior_predictive: Arrays


class Agreement(NamedTuple):
    """The largest difference of each kind in standard errors, and the `limit` for all of them."""

    posterior: float
    predictive: float
    elpd: float
    limit: float
    elpds: tuple[float, float]

    @property
    def passed(self) -> bool:
        return bool(np.max(self[:3]) < self.limit)


def differences(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Between the means of each scalar, in standard errors. Constants are left out."""
    pair = [np.asarray(x, float).reshape(*x.shape[:2], -1) for x in (ours, theirs)]
    pooled = np.concatenate([x.reshape(-1, x.shape[2]) for x in pair])
    varies = ~(pooled.std(axis=0) < 1e-6)
    pair = [x[..., varies] for x in pair]
    # The variance is pooled, since one sampler may not have seen a rare value at all.
    sizes = [np.asarray(jaxmc.diagnostics.ess(x, method="mean")) for x in pair]
    sizes = [np.where(np.isnan(n), x[..., 0].size, n) for n, x in zip(sizes, pair, strict=True)]
    error = pooled[:, varies].std(axis=0) * np.sqrt(1 / sizes[0] + 1 / sizes[1])
    return np.abs(pair[0].mean(axis=(0, 1)) - pair[1].mean(axis=(0, 1))) / error


def elpd(draws: Draws) -> tuple[float, float]:
    """ArviZ's `elpd_loo`, and by the delta method the Monte Carlo error of its sum of log means."""
    (pointwise,) = (np.asarray(x, float) for x in draws.log_likelihood.values())
    groups = {"posterior": dict(draws.posterior), "log_likelihood": {"y": pointwise}}
    loo = arviz.loo(arviz.from_dict(**groups) if OLD_ARVIZ else arviz.from_dict(groups))
    weights = special.softmax(-pointwise, axis=(0, 1)) * np.prod(pointwise.shape[:2])
    error = jaxmc.diagnostics.mcse(weights.reshape(*weights.shape[:2], -1).sum(-1), method="ess")
    return float(loo.elpd_loo if OLD_ARVIZ else loo.elpd), float(error)


def compare(ours: Draws, theirs: Draws) -> Agreement:
    posterior, predictive = [], []
    for name, other in theirs.posterior.items():
        own, centre = ours.posterior[name], np.mean(other, axis=(0, 1))
        posterior += [
            differences(own, other),
            differences((own - centre) ** 2, (other - centre) ** 2),
        ]
    for name, other in theirs.posterior_predictive.items():
        predictive.append(differences(ours.posterior_predictive[name], other))
    values, errors = zip(elpd(ours), elpd(theirs), strict=True)
    kinds = [
        *map(np.concatenate, (posterior, predictive)),
        abs(np.diff(values)) / np.hypot(*errors),
    ]
    limit = stats.norm.isf(ERROR_RATE / 2 / sum(map(len, kinds)))
    return Agreement(*(float(kind.max()) for kind in kinds), limit, values)


def use_arviz(data: object) -> None:
    """The calls that a user's analysis makes, under either generation's names."""
    plt.switch_backend("Agg")
    first = {
        "var_names": sorted(data.posterior.data_vars, key=lambda x: data.posterior[x].size)[:2]
    }
    arviz.loo(data)
    arviz.plot_energy(data)
    if OLD_ARVIZ:
        arviz.plot_ppc(data, num_pp_samples=10)
        arviz.plot_pair(data, **first, divergences=True)
    else:
        arviz.plot_ppc_dist(data, num_samples=10)
        arviz.plot_pair(data, **first, visuals={"divergence": True})
    plt.close("all")


def our_draws(target: object) -> Draws:
    fit_key, data_key = jax.random.split(jax.random.key(0))
    result = jaxmc.fit(fit_key, target, target_ess=TARGET_ESS)
    data = result.to_arviz(posterior_predictive=data_key)
    use_arviz(data)
    return Draws(
        *({k: x.values for k, x in data[name].data_vars.items()} for name in Draws._fields)
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="default: all")
    names, outcomes = set(parser.parse_args().names), []
    warnings.simplefilter("ignore")
    print("| model | posterior | predictive | elpd_loo | limit | our elpd_loo | theirs | agrees |")
    print("|---|--:|--:|--:|--:|--:|--:|---|")
    for path in sorted(Path(__file__).parent.glob("agreement_*.py")):
        library = path.stem.removeprefix("agreement_")
        if importlib.util.find_spec(library) is None:
            print(f"Skipped: {library} is not installed.", file=sys.stderr)
            continue
        for name, case in importlib.import_module(f"scripts.{path.stem}").CASES.items():
            if names and not names & {library, name}:
                continue
            target, theirs = case()
            outcomes.append(found := compare(our_draws(target), theirs))
            cells = " | ".join(f"{x:.2f}" for x in (*found[:4], *found.elpds))
            print(f"| {library} {name} | {cells} | {'yes' if found.passed else 'NO'} |", flush=True)
            jax.clear_caches()
    if not outcomes or not all(found.passed for found in outcomes):
        sys.exit("Some models disagree." if outcomes else "No model has such a name.")


if __name__ == "__main__":
    main()
