"""Run the tests of `from_pymc`, in environments of their own.

    python3 scripts/check_pymc.py [PYTEST ARGUMENT ...]

PyMC limits the versions of NumPy and ArviZ, and its JAX backend switches the process to float64.
The oldest Python supported gets PyMC 5, and the newest PyMC 6; the two run side by side.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

from check_install import VERSIONS
from check_lowest import ROOT, run_tests
from dev import find_python


def check(version: str) -> int:
    if (interpreter := find_python(version)) is None:
        print(f"Python {version}: not checked, because it is not installed")
        return 0
    requirements = [f"{ROOT}[bambi]", "hypothesis", "matplotlib", "pytest"]
    return run_tests(interpreter, requirements, ["tests/pymc", *sys.argv[1:]])


if __name__ == "__main__":
    with ThreadPoolExecutor() as pool:
        sys.exit(any(list(pool.map(check, VERSIONS))))
