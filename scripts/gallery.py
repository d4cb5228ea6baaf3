"""Run every experiment, and save its figure for docs/gallery.md."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

if __name__ == "__main__":
    for path in sorted((ROOT / "experiments").glob("*.py")):
        if "\ndef figure(" in path.read_text() and path.stem in (sys.argv[1:] or [path.stem]):
            command = [
                sys.executable,
                path,
                "--figure",
                ROOT / "docs" / "figures" / f"{path.stem}.png",
            ]
            subprocess.run(command, check=True, env={**os.environ, "MPLBACKEND": "Agg"})
