"""Imports point one way, optional packages stay optional, and importing changes nothing."""

import ast
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxmc"
LAYERS = [
    {"random"},
    {"backend"},
    {"core"},
    {"diagnostics", "finite", "montecarlo", "constraints", "groups"},
    {"kernels"},
    {"adaptation"},
    {"sampling", "results"},
    {"testing", "bounds", "perfect", "lattice", "jumps"},
    {"automatic"},
    {"plot", "interop"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
MODULES = [
    path.relative_to(PACKAGE)
    for path in sorted(PACKAGE.rglob("*.py"))
    if path != PACKAGE / "__init__.py"
]


# A result converts itself by these, which it imports only when it is asked to.
CONVERTERS = ("jaxmc.results.arviz.", "jaxmc.results.pandas.")


def imported(module):
    for node in ast.walk(ast.parse((PACKAGE / module).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    upward = [
        (str(module), name)
        for module in MODULES
        for name in imported(module)
        if name.startswith("jaxmc.")
        and not name.startswith(CONVERTERS)
        and HEIGHT[name.split(".")[1]] > HEIGHT[module.parts[0].removesuffix(".py")]
    ]
    assert not upward


def test_no_private_name_is_imported():
    names = [(str(module), name) for module in MODULES for name in imported(module)]
    assert not [pair for pair in names if "._" in pair[1]]


def test_importing_loads_no_extra_starts_no_backend_and_sets_no_option():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxmc
assert not {"arviz", "matplotlib", "numpyro", "pandas", "zarr"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
assert jax.device_count("cpu") == 3
"""
    subprocess.run([sys.executable, "-c", program], cwd=PACKAGE.parent, check=True)
