"""`result.summary()`: a table of estimates, and a verdict on them."""

from jaxmc.results.summary.table import Row, Summary
from jaxmc.results.summary.verdict import Records, streamed_entries, summarise

__all__ = ["Records", "Row", "Summary", "streamed_entries", "summarise"]
