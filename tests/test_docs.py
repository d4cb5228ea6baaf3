"""Every Python block of the manual runs, each page from top to bottom, and the manual builds."""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text()) and page.name != "pymc.md"  # tests/pymc runs that one
]

matplotlib.use("Agg")


@pytest.mark.usefixtures("shares_no_program")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        lines_before = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(lines_before + block[1], str(page), "exec"), namespace)
    assert "jaxmc" in namespace or any(
        "jaxmc" in str(getattr(x, "__name__", "")) for x in namespace.values()
    )


def test_the_manual_builds_without_warnings(tmp_path):
    command = [
        sys.executable,
        "-m",
        "mkdocs",
        "build",
        "--strict",
        "-f",
        "scripts/mkdocs.yml",
        "-d",
        tmp_path,
    ]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert built.returncode == 0, built.stderr
    assert "random_walk" in (tmp_path / "api" / "index.html").read_text()


def test_the_gallery_shows_every_experiment():
    gallery = (ROOT / "docs" / "gallery.md").read_text()
    for path in ROOT.glob("experiments/*.py"):
        assert path.stem in ("__init__", "common") or path.name in gallery
