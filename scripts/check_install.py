"""Install jaxmc as a newcomer would, and run its main calls outside the checkout.

With no extras, on the oldest and the newest Python supported: once from a built wheel, and once
from a git URL, which holds what is committed. Last, the extra `stan` is added for a Stan program.
"""

import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from dev import ROOT, SUPPORTED, find_python

VERSIONS = SUPPORTED[0], SUPPORTED[-1]
IS_INSTALLED = """
import pathlib, jaxmc
package = pathlib.Path(jaxmc.__file__).parent
assert "site-packages" in package.parts and (package / "py.typed").exists(), package
import jax
from jax.scipy.stats import norm
def unit(x): return norm.logpdf(x, 1, 0.5)
shifted = jaxmc.evidence(jax.random.key(0), unit, norm.logpdf, jax.random.normal)
assert abs(shifted.log_evidence().value) < 0.4, shifted.summary()
shifts = jax.numpy.arange(3.0)
many = jaxmc.fit_many(jax.random.key(0), lambda y: lambda x: unit(x - y), shifts, 0.0)
assert many.trustworthy.all(), many.summary()
"""
IN_STAN = """
import jax, jaxmc
target = jaxmc.interop.from_stan("parameters { real x; } model { x ~ normal(1, 0.5); }")
assert jaxmc.fit(jax.random.key(0), target).summary().trustworthy
"""


def check(version: str, wheel: Path, example: str) -> None:
    if (interpreter := find_python(version)) is None:
        print(f"Python {version}: not checked, because it is not installed")
        return
    folder = wheel.parent / version
    subprocess.run([interpreter, "-m", "venv", folder], check=True)
    python = folder / "bin" / "python"

    def install(source: str | Path) -> None:
        options = "--quiet", "--no-compile"
        subprocess.run([python, "-m", "pip", "install", *options, source], cwd=folder, check=True)

    for name, source in (("wheel", wheel), ("git URL", f"git+{ROOT.as_uri()}")):
        install(source)
        printed = subprocess.check_output(
            [python, "-c", IS_INSTALLED + example], cwd=folder, text=True
        )
        if "No problem was detected" not in printed:
            sys.exit(f"Python {version}, {name}: the example printed\n{printed}")
        print(f"Python {version}, {name}: the README's example ran", flush=True)
        if source is not wheel:
            install(f"{wheel}[stan]")  # the extra alone, since jaxmc is there
            subprocess.run([python, "-c", IN_STAN], cwd=folder, check=True)
        subprocess.run(
            [python, "-m", "pip", "uninstall", "--quiet", "--yes", "jaxmc"],
            capture_output=True,
            check=True,
        )


def main() -> None:
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", folder, ROOT],
            check=True,
        )
        (wheel,) = Path(folder).glob("jaxmc-*.whl")
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda version: check(version, wheel, example), VERSIONS))


if __name__ == "__main__":
    main()
