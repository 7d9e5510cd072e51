"""The benchmark: its tasks, the runs of a learner on them, and their scores."""
