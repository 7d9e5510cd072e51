"""Importance sampling, for `rare_events=True`."""
