"""Durations and counts, with the methods of the distributions in SciPy."""
