"""`result.summary()`: a table of estimates, and a verdict on them."""

from jaxmc.results.summary.table import Row, Summary
from jaxmc.results.summary.verdict import Records, Streamed, summarise

__all__ = ["Records", "Row", "Streamed", "Summary", "summarise"]
