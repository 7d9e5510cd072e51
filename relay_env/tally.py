"""Sums of the slots' outcomes, for each replica."""

import numpy as np

from relay_env.arrays import Array, FloatArray
from relay_env.config import Config
from relay_env.kernels.network import MA

# A delay counts in the first bin that is not below it: exact to 256 slots, then in steps of 2%.
DELAY_BINS = np.concatenate([np.arange(256), np.ceil(256 * 1.02 ** np.arange(807))])
_SUMMED = ("link_error", "pep", "rate", "stored", "preloaded", "dropped", "invalid_action")


class Tally:
    """`totals` maps a name to [replica] or, for figures per cluster, [replica, cluster]."""

    def __init__(self, config: Config, replicas: int) -> None:
        self._clusters, self._replicas = config.clusters, replicas
        self.totals: dict[str, FloatArray] = {}

    def add(self, outcomes: Array, rewards: FloatArray) -> None:
        """Count a run of slots, [slot, replica]."""
        replica = np.arange(self._replicas)
        valid = ~outcomes["invalid_action"]
        ma = valid & (outcomes["mode"] == MA)
        for name in _SUMMED:
            self._add(name, outcomes[name])
        self._add("slots", np.ones_like(rewards))
        self._add("reward", rewards)
        self._add("ma_slots", ma)
        self._add("bc_slots", valid & ~ma)
        self._add("ma_error", outcomes["link_error"] * ma)
        self._add("bc_error", outcomes["link_error"] * ~ma)

        delivered = outcomes["packets"] > 0
        cells = (replica * self._clusters + outcomes["cluster"]).ravel()
        self._count("groups", cells, delivered.ravel(), self._clusters)
        for name in ("packets", "packet_errors", "bit_errors", "delay"):
            self._count(name, cells, outcomes[name].ravel(), self._clusters)
        bins = np.searchsorted(DELAY_BINS, outcomes["delay"][delivered])
        cells = np.nonzero(delivered)[1] * len(DELAY_BINS) + bins
        if "delays" not in self.totals:
            self.totals["delays"] = np.zeros((self._replicas, len(DELAY_BINS)))
        np.add.at(self.totals["delays"].reshape(-1), cells, 1.0)

    def _add(self, name: str, values: Array) -> None:
        # Each replica is summed as a contiguous row, so its rounding doesn't depend on the batch.
        total = np.ascontiguousarray(values.T, np.float64).sum(axis=1)
        self.totals[name] = self.totals.get(name, 0) + total

    def _count(self, name: str, cells: Array, weights: Array, columns: int) -> None:
        total: Array = np.bincount(cells, weights, self._replicas * columns).reshape(-1, columns)
        self.totals[name] = self.totals.get(name, 0) + total
