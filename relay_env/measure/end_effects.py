"""Whether a run's backlog differs between its two ends, and what that earns it."""

import numpy as np

from relay_env.measure.intervals import Totals
from relay_env.sampling.warmup import has_changed
from relay_env.support.arrays import FloatArray

_SURE = 4.0  # standard errors
_MATTERS = 0.002  # of the groups that a run moves: a smaller change of backlog shifts nothing


def backlog_changed(totals: Totals) -> bool:
    """Whether the backlog differs between the two ends, surely and by enough to matter."""
    if "change" not in totals:
        return False
    change, moves = totals["change"], (totals["ma_slots"] + totals["bc_slots"]).mean()
    size = np.abs(change.mean(axis=0))
    matters = (size > _MATTERS * moves) | (size > 0.1 * totals["start"].mean(axis=0).max())
    return bool((has_changed(change, _SURE) & matters).any())


def end_charges(totals: Totals) -> FloatArray:
    """[replica]: the reward that comes with its change of backlog, by regression over replicas."""
    change, reward = totals["change"], totals["reward"]
    return np.asarray(change @ np.linalg.lstsq(change - change.mean(0), reward - reward.mean())[0])
