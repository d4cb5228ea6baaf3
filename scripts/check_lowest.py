"""Run a slice of the tests with the oldest release of everything that pyproject.toml allows.

    python3 scripts/check_lowest.py [PYTEST ARGUMENT ...]

Arguments replace the slice. Run it with the oldest Python supported, which those releases have
wheels for.
"""

import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXTRAS = ("arviz", "checkpoint", "numpyro", "plot")
TOOLS = ("equinox", "hypothesis", "pytest", "pytest-xdist")

# Each dependency, and each use that we make of JAX's newer interfaces, is met at least once.
SLICE = [
    "jaxmc/core",
]


def lowest() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [each for extra in EXTRAS for each in project["optional-dependencies"][extra]]
    return [each.replace(">=", "==") for each in project["dependencies"] + extras]


def main(arguments: list[str]) -> int:
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder, "Scripts/python.exe" if sys.platform == "win32" else "bin/python")
        install = [python, "-m", "pip", "install", "--quiet", "--no-compile", *lowest(), *TOOLS]
        subprocess.run(install, check=True)
        test = [python, "-m", "pytest", "-q", "-n", "2", "--dist=worksteal", *(arguments or SLICE)]
        return subprocess.run(test, cwd=ROOT, check=False).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
