"""Redraw the figures of docs/gallery.md and of the README, or those that are named."""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FIGURES = ROOT / "docs" / "figures"

# Follows the README's first example.
README_FIGURE = """
import sys, oring
draws = {name: x.reshape(-1, 1) for name, x in result.draws.items()}
oring.figure({"draws": draws}).savefig(sys.argv[1], dpi=110)
"""


def draw(name: str, *arguments: object) -> None:
    if name in (sys.argv[1:] or [name]):
        command = [sys.executable, *map(str, arguments), FIGURES / f"{name}.png"]
        environment = {**os.environ, "MPLBACKEND": "Agg"}
        subprocess.run(command, check=True, env=environment, cwd=ROOT / "experiments")


if __name__ == "__main__":
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    draw("readme", "-c", example + README_FIGURE)
    for path in sorted((ROOT / "experiments").glob("*.py")):
        if "\ndef figure(" in path.read_text():
            draw(path.stem, path, "--figure")
