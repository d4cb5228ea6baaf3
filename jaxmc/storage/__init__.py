"""Files of numbers and JSON that survive a crash, and whose reading runs no code."""
