"""Run a project command in `.venv`, which is created and filled first if need be.

    python3 scripts/dev.py run PROGRAM [ARGUMENT ...]
    python3 scripts/dev.py test [PYTEST ARGUMENT ...]
    python3 scripts/dev.py lint
    python3 scripts/dev.py docs
    python3 scripts/dev.py benchmark [NAME ...]

It needs nothing but Python 3.11 or later. `.venv` gets the newest supported Python that the machine
has, and with it the newest JAX. `lint` has `.venv-lint`, with the oldest, whose types must hold.
"""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SUPPORTED = ("3.11", "3.12", "3.13")

# For each command: the extra that it needs, and what it passes to Python.
COMMANDS = {
    "run": ("", [[]]),
    # Each worker takes over a gigabyte. With memory to spare, add `-n 8`.
    "test": ("test", [["-m", "pytest", "-n", "2", "--dist=worksteal"]]),
    "lint": (
        "lint",
        [["-m", "ruff", "check"], ["-m", "ruff", "format", "--check"], ["-m", "mypy"]],
    ),
    "docs": ("docs", [["-m", "mkdocs", "build", "--strict", "-f", "scripts/mkdocs.yml"]]),
    "benchmark": ("benchmark", [["-m", "scripts.benchmarks"]]),
}


def find_python(version: str) -> str | None:
    others = Path.home().glob(f".pyenv/versions/{version}*/bin/python")
    for candidate in filter(None, [shutil.which(f"python{version}"), *map(str, others)]):
        # A version manager's shim can be on the path and still refuse to run.
        if subprocess.run([candidate, "-c", ""], capture_output=True, check=False).returncode == 0:
            return candidate
    return None


def install(extra: str) -> Path:
    """The Python of an environment that has this extra."""
    name, versions = (".venv-lint", SUPPORTED) if extra == "lint" else (".venv", SUPPORTED[::-1])
    folder = ROOT / name
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()[:12]
    stamp = folder / f"installed-{extra or 'core'}-{digest}"
    if stamp.exists() and python.exists():
        return python
    print(f"Installing into {folder} ...", file=sys.stderr)
    if not python.exists() or not any(folder.glob("installed-*")):
        found = next(filter(None, map(find_python, versions)), sys.executable)
        subprocess.run([found, "-m", "venv", "--clear", folder], check=True)
    target = f".[{extra}]" if extra else "."
    subprocess.run(
        [python, "-m", "pip", "install", "--quiet", "--editable", target], cwd=ROOT, check=True
    )
    stamp.touch()
    return python


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"jaxmc needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    if not arguments or arguments[0] not in COMMANDS or arguments == ["run"]:
        sys.exit(__doc__)
    command, *rest = arguments
    extra, steps = COMMANDS[command]
    try:
        python = install("plot" if command == "run" and "--figure" in rest else extra)
        for step in steps:
            subprocess.run(
                [python, *step, *rest], cwd=None if command == "run" else ROOT, check=True
            )
    except subprocess.CalledProcessError as failure:
        return failure.returncode
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
