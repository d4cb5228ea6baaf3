"""CmdStan's time to a smallest bulk ESS of 1,000 on the posteriors, and its compilation.

    CMDSTAN=<its folder> python -m scripts.benchmarks.stan [posterior ...]

It runs a chain on each core, with 1,000 steps of warmup and the metric that the other peers get. It
is charged only for the share of its draws that it needed, and not for building CmdStan itself.
A run that reaches the time limit gives a bound.
"""

import argparse
import os
import subprocess
import tempfile
import time
from pathlib import Path

import arviz
import numpy as np

from jaxmc.backend.machine import cores
from scripts.benchmarks.posteriors import DENSE, TARGET_ESS
from scripts.benchmarks.stan_programs import PROGRAMS, data_of
from tests.posteriors.database import FOLDER

DRAWS = 3000


def read_chain(path: Path) -> tuple[np.ndarray, list[float]]:
    """The parameters' draws; and the seconds of warmup and of sampling, if the chain ended."""
    lines = path.read_text().split("\n")[:-1]  # one that was stopped may end in half a line
    names, *rows = [line.split(",") for line in lines if line[:1] not in ("#", "")] or [[]]
    seconds = [float(x.split("seconds")[0].split()[-1]) for x in lines if "seconds (" in x]
    draws = np.array(rows, float).reshape(len(rows), len(names))
    return draws[:, [not name.endswith("__") for name in names]], seconds[:2]


def trial(name: str, folder: Path, limit: float) -> str:
    program, data = folder / name, folder / "data.json"
    program.with_suffix(".stan").write_text(PROGRAMS[name])
    data.write_text(data_of(name))
    start = time.perf_counter()
    subprocess.run(["make", program], cwd=os.environ["CMDSTAN"], check=True, capture_output=True)
    compiling = time.perf_counter() - start
    metric = "dense_e" if name in DENSE else "diag_e"
    settings = f"sample num_samples={DRAWS} algorithm=hmc metric={metric} random seed=1".split()
    settings += ["data", f"file={data}", "output"]
    files = [folder / f"{name}-{chain}.csv" for chain in range(cores())]
    quietly = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    runs = [
        subprocess.Popen([program, f"id={chain + 1}", *settings, f"file={file}"], **quietly)
        for chain, file in enumerate(files)
    ]
    deadline = time.perf_counter() + limit
    for run in runs:
        try:
            if run.wait(deadline - time.perf_counter()):
                return f"| {name} | failed |"
        except subprocess.TimeoutExpired:
            run.kill()
            run.wait()
    chains, times = zip(*map(read_chain, files), strict=True)
    count = min(map(len, chains))
    columns = np.stack([x[:count] for x in chains]).transpose(2, 0, 1) if count >= 4 else ()
    ess = min(map(arviz.ess, columns), default=0)
    if not all(times):
        sign = ">" if ess < TARGET_ESS else "<"
        return f"| {name} | {sign} {compiling + limit:.3g} | {sign} {limit:.3g} |"
    seconds = max(warmup + sampling * TARGET_ESS / ess for warmup, sampling in times)
    return f"| {name} | {compiling + seconds:.3g} | {seconds:.3g} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(PROGRAMS), help=", ".join(PROGRAMS))
    parser.add_argument("--limit", type=float, default=60, help="seconds of warmup and sampling")
    options = parser.parse_args()
    if "CMDSTAN" not in os.environ or not FOLDER.is_dir():
        parser.error(f"it needs CMDSTAN set to CmdStan's folder, and the posteriors in {FOLDER}")
    build = ["make", "build", "examples/bernoulli/bernoulli"]
    subprocess.run(build, cwd=os.environ["CMDSTAN"], check=True, capture_output=True)
    print("| posterior | s | s without compilation |\n|---|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for name in options.names:
            print(trial(name, Path(folder), options.limit), flush=True)


if __name__ == "__main__":
    main()
