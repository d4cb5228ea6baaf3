"""Compare `fit` with Bambi's own on the models of its tests, by what Bambi predicts from each.

python -m scripts.agreement_bambi [FAMILY ...]
"""

import sys
import time
import warnings

import arviz
import jax
import numpy as np

import jaxmc
from tests.pymc.test_bambi import MODELS, model_of


def compare(family: str) -> str:
    model, start = model_of(family), time.perf_counter()
    result = jaxmc.fit(jax.random.key(0), jaxmc.interop.from_bambi(model))
    ours, middle = result.to_arviz(), time.perf_counter()
    theirs = model.fit(chains=2, random_seed=0, progressbar=False)
    times = f"{middle - start:.0f} | {time.perf_counter() - middle:.0f}"
    if family != "weibull":  # Bambi computes no log likelihood of censored values
        model.compute_log_likelihood(theirs)
    gaps = []
    first, second = (model.predict(x, inplace=False).posterior for x in (ours, theirs))
    assert set(first.data_vars) == set(second.data_vars)
    for name in first.data_vars:
        pair = first[name].transpose(*second[name].dims).values, second[name].values
        error = np.hypot(*map(jaxmc.diagnostics.mcse, pair))
        gaps.append(np.nanmax(abs(pair[0].mean((0, 1)) - pair[1].mean((0, 1))) / error))
    scores = " | ".join(
        f"{arviz.loo(x).elpd:.1f}" if "log_likelihood" in x else "" for x in (ours, theirs)
    )
    return f"| {family} | {result.summary().trustworthy} | {max(gaps):.1f} | {scores} | {times} |"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| family | trusted | worst gap, in errors | LOO | Bambi's | seconds | Bambi's |")
    for name in sys.argv[1:] or MODELS:
        print(compare(name), flush=True)
