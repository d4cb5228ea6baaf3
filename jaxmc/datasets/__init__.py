"""The results of one model on many data sets."""
