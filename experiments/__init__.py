"""Lets tests and benchmarks import the experiments, which as scripts find `common` beside them."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent))
