"""Checks that evaluate the log density away from the draws, for what the draws cannot show."""
