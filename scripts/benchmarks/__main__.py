"""Run benchmarks beside their peers and print a Markdown table.

    python -m scripts.benchmarks [name ...]

Each name is a module here with a `rows()` generator, and gets a process of its own. They run on
JAX's default device, so the same command serves a GPU or TPU.
"""

import argparse
import importlib
import math
import os
import platform
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import jax

from scripts.benchmarks.harness import Row

NAMES = sorted(
    path.stem
    for path in Path(__file__).parent.glob("[a-z]*.py")
    if "\ndef rows(" in path.read_text()
)
PACKAGES = (
    "jax",
    "optax",
    "blackjax",
    "numpyro",
    "nutpie",
    "emcee",
    "numba",
    "thrml",
    "tfp-nightly",
    "arviz",
)


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    text = cpuinfo.read_text() if cpuinfo.exists() else ""
    model = re.search(r"model name\s*: (.*)", text)
    vectors = ", AVX-512" if "avx512f" in text else ", AVX2" if "avx2" in text else ""
    versions = [f"Python {platform.python_version()}"]
    for package in PACKAGES:
        try:
            versions.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            continue
    return (
        f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores{vectors}; "
        f"device: {jax.device_count()} × {jax.devices()[0].device_kind}. {', '.join(versions)}."
    )


def number(value: float) -> str:
    if not math.isfinite(value):
        return "–"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def line(row: Row) -> str:
    target = (
        "" if row.target is None else f"{row.target:.3g}×" + " missed" * int(row.ratio < row.target)
    )
    cells = (
        row.name,
        row.unit,
        number(row.ours),
        row.peer_name,
        number(row.peer),
        f"{number(row.ratio)}×".replace("–×", "–"),
        target,
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(NAMES)}")
    parser.add_argument("--here", action="store_true", help="print rows only, from this process")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(NAMES)}")
    if not arguments.here:
        # In a process of its own, so that this one does not hold an accelerator.
        subprocess.run(
            [sys.executable, "-c", "from scripts.benchmarks.__main__ import *; print(machine())"],
            check=True,
        )
    failed = []
    for name in arguments.names or NAMES:
        if arguments.here:
            for row in importlib.import_module(f"scripts.benchmarks.{name}").rows():
                print(line(row), flush=True)
            continue
        print(f"\n### {name}\n\n| case | cost in | jaxmc | against | its cost | ratio | target |")
        print("|---|---|--:|---|--:|--:|---|", flush=True)
        if subprocess.run(
            [sys.executable, "-m", __package__, "--here", name], check=False
        ).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"These benchmarks did not finish: {', '.join(failed)}")


if __name__ == "__main__":
    main()
