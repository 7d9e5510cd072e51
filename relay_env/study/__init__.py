"""Across runs: comparisons, training seeds, and gains in dB."""
