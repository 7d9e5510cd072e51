"""`evaluate`: policy adapters, tallies, intervals and results."""
