"""Sums of the slots' outcomes, for each replica."""

import numpy as np

from relay_env.config import Config
from relay_env.kernels.compiler import BriefKernel
from relay_env.kernels.launcher import Launcher
from relay_env.network.constants import MA
from relay_env.support.arrays import Array, FloatArray

# A delay counts in the first bin that is not below it: exact to 256 slots, then in steps of 2%.
DELAY_BINS = np.concatenate([np.arange(256), np.ceil(256 * 1.02 ** np.arange(807))])
_PER_REPLICA = (
    *("slots", "reward", "pep", "rate", "stored", "preloaded", "dropped", "invalid_action"),
    *("ma_slots", "ma_error", "bc_slots", "bc_error"),
)
_PER_CLUSTER = "groups", "packets", "packet_errors", "bit_errors", "delay"


class Tally:
    def __init__(self, config: Config, replicas: int) -> None:
        self._launch = Launcher(replicas)
        self._sums = (
            np.zeros(replicas, [(name, "f8") for name in _PER_REPLICA]),
            np.zeros((replicas, config.clusters), [(name, "f8") for name in _PER_CLUSTER]),
            np.zeros((replicas, len(DELAY_BINS))),
        )

    def add(self, outcomes: Array, rewards: FloatArray) -> None:
        """Count one slot of every replica."""
        self._launch(_add, outcomes, rewards, DELAY_BINS, *self._sums)

    def totals(self) -> dict[str, FloatArray]:
        """[replica], [replica, cluster] or, for "delays", [replica, bin]."""
        replicas, clusters, delays = self._sums
        totals = {name: replicas[name] for name in _PER_REPLICA}
        return totals | {name: clusters[name] for name in _PER_CLUSTER} | {"delays": delays}


@BriefKernel
def _add(
    start: int,
    stop: int,
    outcomes: Array,
    rewards: FloatArray,
    bins: FloatArray,
    replicas: Array,
    clusters: Array,
    delays: FloatArray,
) -> None:
    for row in range(start, stop):
        outcome, sums = outcomes[row], replicas[row]
        sums.slots += 1
        sums.reward += rewards[row]
        sums.pep += outcome.pep
        sums.rate += outcome.rate
        sums.stored += outcome.stored
        sums.preloaded += outcome.preloaded
        sums.dropped += outcome.dropped
        if outcome.invalid_action:
            sums.invalid_action += 1
        elif outcome.mode == MA:
            sums.ma_slots += 1
            sums.ma_error += outcome.link_error
        else:
            sums.bc_slots += 1
            sums.bc_error += outcome.link_error
        if outcome.packets:
            cluster = clusters[row, outcome.cluster]
            cluster.groups += 1
            cluster.packets += outcome.packets
            cluster.packet_errors += outcome.packet_errors
            cluster.bit_errors += outcome.bit_errors
            cluster.delay += outcome.delay
            at = min(outcome.delay, 256)
            while bins[at] < outcome.delay:  # the last bin is past the longest episode
                at += 1
            delays[row, at] += 1
