"""Run benchmarks beside their peers and print a Markdown table.

    python -m scripts.benchmarks [name ...]

Each name is a module here with a `rows()` generator, and gets a process of its own. They run on
JAX's default device, with more chains on a GPU or TPU, after a short check of the answers there. A
benchmark whose peer is not installed is skipped.
"""

import argparse
import importlib
import os
import platform
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import jax

from scripts.benchmarks.harness import HEADER, line

NAMES = sorted(
    path.stem
    for path in Path(__file__).parent.glob("[a-z]*.py")
    if "\ndef rows(" in path.read_text()
)
PACKAGES = (
    "jaxmc",
    "jax",
    "jaxlib",
    "libtpu",
    "numpy",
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
PEERS = ("blackjax", "emcee", "numba", "tensorflow_probability", "thrml")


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
    device = jax.devices()[0]
    runtime = " ".join(dict.fromkeys([device.platform, *device.client.platform_version.split()]))
    return (
        f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores{vectors}; "
        f"device: {jax.device_count()} × {device.device_kind} ({runtime}). {', '.join(versions)}."
    )


def print_rows(name: str) -> None:
    try:
        module = importlib.import_module(f"scripts.benchmarks.{name}")
    except ModuleNotFoundError as error:
        if error.name not in PEERS:
            raise
        print(f'Skipped: {error.name} is not installed. Run pip install ".[benchmark]".')
        return
    for count, row in enumerate(module.rows()):
        print(f"{HEADER}\n" * (count == 0) + line(row), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(NAMES)}")
    parser.add_argument("--here", action="store_true", help="print tables only, from this process")
    parser.add_argument("--no-check", action="store_true", help="leave out the check of answers")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(NAMES)}")
    if arguments.here:
        for name in arguments.names or NAMES:
            print_rows(name)
        return

    # Each part has a process of its own: this one must not hold an accelerator.
    def fails(*options: str) -> bool:
        return subprocess.run([sys.executable, *options], check=False).returncode != 0

    if fails("-c", "from scripts.benchmarks.__main__ import machine; print(machine())"):
        sys.exit("JAX could not start its device.")
    failed = [] if arguments.no_check or not fails("-m", f"{__package__}.answers") else ["answers"]
    for name in arguments.names or NAMES:
        print(f"\n### {name}\n", flush=True)
        failed += [name] if fails("-m", __package__, "--here", name) else []
    if failed:
        sys.exit(f"These failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
