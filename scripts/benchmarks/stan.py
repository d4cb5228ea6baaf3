"""CmdStan's time to a smallest bulk ESS of 1,000 on some of the posteriors, and its compilation.

    CMDSTAN=<its folder> python -m scripts.benchmarks.stan [posterior ...]

It runs a chain on each core, with 1,000 steps of warmup and the metric that the other peers get. It
is charged only for the share of its draws that it needed, and not for building CmdStan itself.
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import arviz
import numpy as np

from jaxmc.backend.machine import cores
from scripts.benchmarks.posteriors import DENSE, TARGET_ESS
from tests.posteriors.database import FOLDER

DRAWS = 3000

PROGRAMS = {
    "eight_schools": """
        data { int J; vector[J] y; vector[J] sigma; }
        parameters { real mu; real<lower=0> tau; vector[J] z; }
        model {
          mu ~ normal(0, 5); tau ~ cauchy(0, 5); z ~ std_normal();
          y ~ normal(mu + tau * z, sigma);
        }""",
    "garch": """
        data { int T; vector[T] y; real sigma1; }
        parameters {
          real mu; real<lower=0> alpha0; real<lower=0, upper=1> alpha1;
          real<lower=0, upper=1 - alpha1> beta1;
        }
        model {
          vector[T] v; v[1] = square(sigma1);
          for (t in 2:T) v[t] = alpha0 + alpha1 * square(y[t - 1] - mu) + beta1 * v[t - 1];
          y ~ normal(mu, sqrt(v));
        }""",
    "mixture": """
        data { int N; vector[N] y; }
        parameters { ordered[2] mu; vector<lower=0>[2] sigma; real<lower=0, upper=1> theta; }
        model {
          mu ~ normal(0, 2); sigma ~ normal(0, 2); theta ~ beta(5, 5);
          for (x in y) target += log_mix(
            theta, normal_lpdf(x | mu[1], sigma[1]), normal_lpdf(x | mu[2], sigma[2]));
        }""",
    "diamonds": """
        data { int N; int K; vector[N] Y; matrix[N, K] X; }
        transformed data {
          matrix[N, K - 1] centred;
          for (k in 2:K) centred[:, k - 1] = X[:, k] - mean(X[:, k]);
        }
        parameters { vector[K - 1] b; real Intercept; real<lower=0> sigma; }
        model {
          b ~ std_normal(); Intercept ~ student_t(3, 8, 10); sigma ~ student_t(3, 0, 10);
          Y ~ normal_id_glm(centred, Intercept, b, sigma);
        }""",
}


def read_chain(path: Path) -> tuple[np.ndarray, float, float]:
    """The parameters' draws, and the seconds of warmup and of sampling."""
    lines = path.read_text().splitlines()
    names, *rows = (line.split(",") for line in lines if not line.startswith("#"))
    warmup, sampling, _ = (
        float(x.split("seconds")[0].split()[-1]) for x in lines if "seconds (" in x
    )
    return np.array(rows, float)[:, [not name.endswith("__") for name in names]], warmup, sampling


def trial(name: str, folder: Path) -> str:
    program, data = folder / name, folder / "data.json"
    program.with_suffix(".stan").write_text(PROGRAMS[name])
    data.write_text(json.dumps(json.loads((FOLDER / f"{name}.json").read_text())["data"]))
    start = time.perf_counter()
    subprocess.run(["make", program], cwd=os.environ["CMDSTAN"], check=True, capture_output=True)
    compiling = time.perf_counter() - start
    metric = "dense_e" if name in DENSE else "diag_e"
    settings = f"sample num_samples={DRAWS} algorithm=hmc metric={metric} random seed=1".split()
    files = [folder / f"{name}-{chain}.csv" for chain in range(cores())]
    runs = [
        subprocess.Popen(
            [
                program,
                f"id={chain + 1}",
                *settings,
                "data",
                f"file={data}",
                "output",
                f"file={file}",
            ],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        for chain, file in enumerate(files)
    ]
    if any([run.wait() for run in runs]):  # noqa: C419
        return f"| {name} | failed |"
    draws, warmup, sampling = map(np.array, zip(*map(read_chain, files), strict=True))
    ess = min(arviz.ess(draws[..., column]) for column in range(draws.shape[-1]))
    seconds = np.max(warmup + sampling * TARGET_ESS / ess)
    return f"| {name} | {compiling + seconds:.3g} | {seconds:.2g} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(PROGRAMS), help=", ".join(PROGRAMS))
    names = parser.parse_args().names
    if "CMDSTAN" not in os.environ or not FOLDER.is_dir():
        parser.error(f"it needs CMDSTAN set to CmdStan's folder, and the posteriors in {FOLDER}")
    build = ["make", "build", "examples/bernoulli/bernoulli"]
    subprocess.run(build, cwd=os.environ["CMDSTAN"], check=True, capture_output=True)
    print("| posterior | s | s without compilation |\n|---|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            print(trial(name, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
