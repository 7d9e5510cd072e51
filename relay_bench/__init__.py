"""The `relay-bench` command: comparisons, training, sweeps, figures and reports."""
