"""A summary as a pandas table."""

from typing import Any

from jaxmc.core.extras import require
from jaxmc.results.summary import Row, Summary


def summary_frame(summary: Summary) -> Any:
    pandas = require("pandas", "arviz")
    scalars = list(summary._scalars())
    frame = pandas.DataFrame(
        [row for _, row in scalars], index=[name for name, _ in scalars], columns=Row._fields
    )
    frame.attrs["warnings"] = list(summary.warnings)
    return frame
