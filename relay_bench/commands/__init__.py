"""One file for each command of `relay-bench`."""
