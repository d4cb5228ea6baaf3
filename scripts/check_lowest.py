"""Run a slice of the tests with the oldest release of everything that pyproject.toml allows.

    python3 scripts/check_lowest.py [PYTEST ARGUMENT ...]

Arguments replace the slice. It uses the oldest Python supported, which those releases have wheels
for.
"""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from dev import ROOT, SUPPORTED, find_python

EXTRAS = ("arviz", "checkpoint", "numpyro", "plot", "stan")
TOOLS = ("equinox", "hypothesis", "pytest")

# Each dependency, and each use that we make of JAX's newer interfaces, is met at least once.
SLICE = [
    "jaxmc/core",
    "jaxmc/interop",
    "jaxmc/kernels/gradient",
    "jaxmc/plot",
    "jaxmc/results",
    "jaxmc/sampling",
    "tests/adaptation/test_warmup.py::test_any_optimizer_reaches_a_settable_target",
    "tests/backend/test_batching.py::test_random_programs",
    "tests/backend/test_reuse.py::test_every_other_route_follows_the_data",
    "tests/core/test_protocol.py",
    "tests/diagnostics/test_table.py",
    "tests/interop/test_from_stan.py::test_bad_data_is_refused_by_name",
    "tests/plot",
    "tests/random/test_interface.py::test_types_inside_shard_map_and_vmap",
    "tests/random/test_threefry.py",
    "tests/results/test_arviz.py",
    "tests/results/test_saving.py",
    "tests/sampling/test_checkpoint.py::test_a_second_run_on_one_path_is_refused",
    "tests/sampling/test_checkpoint.py::test_any_names_and_types_come_back_and_xarray_opens_them",
    "tests/sampling/test_checkpoint.py::test_ctrl_c_saves_and_the_same_call_resumes",
]


def lowest() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [each for extra in EXTRAS for each in project["optional-dependencies"][extra]]
    return [each.replace(">=", "==") for each in project["dependencies"] + extras]


def run_tests(interpreter: str, requirements: list[str], arguments: list[str]) -> int:
    """Pytest's exit code, in a new environment that has these requirements."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([interpreter, "-m", "venv", folder], check=True)
        python = Path(folder, "Scripts/python.exe" if sys.platform == "win32" else "bin/python")
        install = [python, "-m", "pip", "install", "--quiet", "--no-compile", *requirements]
        subprocess.run(install, check=True)
        test = [python, "-m", "pytest", "-q", "-p", "no:cacheprovider", *arguments]
        return subprocess.run(test, cwd=ROOT, check=False).returncode


if __name__ == "__main__":
    oldest = find_python(SUPPORTED[0]) or sys.executable
    sys.exit(run_tests(oldest, [*lowest(), *TOOLS], sys.argv[1:] or SLICE))
