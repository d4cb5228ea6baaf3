"""`fit_many`: one model on many data sets, side by side."""
