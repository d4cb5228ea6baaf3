"""Imports point one way, optional packages stay optional, and importing changes nothing."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxmc"
LAYERS = [
    {"random"},
    {"backend"},
    {"core"},
    {"storage"},
    {"diagnostics", "finite", "montecarlo", "constraints", "groups"},
    {"kernels", "loops", "tunables"},
    {"adaptation"},
    {"probes"},
    {"geometry"},
    {"results"},
    {"sampling"},
    {"bounds", "perfect", "lattice", "jumps", "particles", "datasets"},
    {"loading"},
    {"automatic"},
    {"testing"},
    {"plot", "interop"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
MODULES = [
    path.relative_to(PACKAGE)
    for path in sorted(PACKAGE.rglob("*.py"))
    if path != PACKAGE / "__init__.py"
]


def imported(module):
    for node in ast.walk(ast.parse((PACKAGE / module).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_few_modules_walk_a_traced_program():
    """The others go through `backend/jaxprs.py`."""
    walkers = [x.name for x in MODULES if ".eqns" in (PACKAGE / x).read_text(encoding="utf-8")]
    assert walkers == ["fingerprint.py", "jaxprs.py", "lifting.py"]


def test_imports_point_down():
    upward = [
        (str(module), name)
        for module in MODULES
        for name in imported(module)
        if name.startswith("jaxmc.")
        and HEIGHT[name.split(".")[1]] > HEIGHT[module.parts[0].removesuffix(".py")]
    ]
    assert not upward


def dotted(module):
    return ".".join(("jaxmc", *module.with_suffix("").parts)).removesuffix(".__init__")


def test_no_import_circle():
    known = {"jaxmc", *map(dotted, MODULES)}
    graph = {
        dotted(module): {
            name if name in known else name.rpartition(".")[0]
            for name in imported(module)
            if name.partition(".")[0] == "jaxmc"
        }
        for module in MODULES
    }
    graph["jaxmc"] = set(graph)  # so no module may import from the top level
    assert set(graphlib.TopologicalSorter(graph).static_order()) == known  # or a CycleError


def test_imports_of_the_package_are_absolute_and_at_the_top_level():
    hidden = [
        (str(module), node.lineno)
        for module in MODULES
        for statement in ast.parse((PACKAGE / module).read_text()).body
        for node in ast.walk(statement)
        if isinstance(node, ast.Import | ast.ImportFrom)
        and (getattr(node, "level", 0) or (node is not statement and "jaxmc" in ast.unparse(node)))
    ]
    assert not hidden


def test_no_private_name_is_imported():
    names = [(str(module), name) for module in MODULES for name in imported(module)]
    assert not [pair for pair in names if "._" in pair[1]]


def test_importing_loads_no_extra_starts_no_backend_and_sets_no_option():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxmc
assert not {"arviz", "matplotlib", "numpyro", "pandas", "pytensor", "zarr"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
assert jax.device_count("cpu") == 3
"""
    subprocess.run([sys.executable, "-c", program], cwd=PACKAGE.parent, check=True)
