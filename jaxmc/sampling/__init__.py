"""The driver, and what it records and reports."""
