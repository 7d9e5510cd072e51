"""The tuned baselines' score of each action, to which their terms add.

    score = per-hop reward + Σ over the hops of (probability that it moves · value + bonus)

NumPy is slow over short last axes, so here the row of the batch is the last axis of every array.
While a population is tuned, a parameter is an array [row] too.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from baselines.rules.features import FeatureExtractor
from relay_env.network.actions import DIRECT
from relay_env.support.arrays import FloatArray, Observation


class Score:
    """That of one batch of observations. Index it by name for a parameter, or 0 if there is none.

    Attributes:
        levels: The groups in each buffer, [cluster, 1 or relay, row].
        ma, bc, direct: The value of moving a group into a buffer, out of one, or past them.
        ma_bonus, bc_bonus: What a hop gets whether it moves or not, for [cluster, relay, row].
        by_action: What is added for each action, [action, row].
    """

    def __init__(
        self, features: FeatureExtractor, batch: Observation, numbers: Mapping[str, Any]
    ) -> None:
        self.features, self.config, self.batch = features, features.config, batch
        self._numbers, self.levels = numbers, _row_last(features.levels(batch))
        self.ma: Any = 0
        self.bc: Any = 0
        self.direct: Any = 0
        self.ma_bonus: Any = 0
        self.bc_bonus: Any = 0
        self.by_action: Any = 0

    def __getitem__(self, name: str) -> Any:
        return self._numbers.get(name, 0.0)

    def add_price(self, filled: FloatArray, freed: FloatArray) -> None:
        """An uplink pays for the place that it fills, and a downlink is paid for one it frees."""
        self.ma, self.bc = self.ma - filled, self.bc + freed

    @functools.cached_property
    def stored(self) -> FloatArray:
        """[row]: the groups at all relays."""
        return np.asarray(self.levels.sum(axis=(0, 1)))

    @functools.cached_property
    def waiting(self) -> FloatArray:
        """[cluster, 1, row]: the groups at the users."""
        return _row_last(self.features.waiting(self.batch))

    @functools.cached_property
    def rewards(self) -> FloatArray:
        """[action, row]: the expected per-hop reward less its cost, in the reward's own unit."""
        return _row_last(self.features.action_terms(self.batch))

    @functools.cached_property
    def success(self) -> FloatArray:
        """[hop, row]: the probability that a packet crosses, or the groups that it can move."""
        return _row_last(self.features.hop_success(self.batch))

    def of_links(self, per_hop: FloatArray) -> FloatArray:
        """[hop, row] as [mode, cluster, relay, row], for the relays' links at the default level."""
        return np.asarray(per_hop[self.features.actions.grid[self.config.nominal_level, :2]])

    def shown(self, scope: str, values: FloatArray) -> FloatArray:
        """A key of that scope, shaped to broadcast to [mode, cluster, relay, row]."""
        return _row_last(self.features.spread(scope, values))

    def total(self) -> FloatArray:
        """[row, action]."""
        config, table, rows = self.config, self.features.actions, self.levels.shape[2]
        by_link = np.zeros((2, *table.grid.shape[1:], rows), np.float32)  # the value, and the bonus
        for mode, value in enumerate((self.ma, self.bc, self.direct)[: config.modes]):
            by_link[0, mode] = value
        hops = by_link[0, table.mode, table.cluster, table.relay]
        hops *= np.exp(np.clip(self["scale"], -60, 60), dtype=np.float32)
        if self.features.can_fail:
            bends = np.array([np.broadcast_to(self[f"{m}_bend"], rows) for m in ("ma", "bc")], "f4")
            bend = bends[np.minimum(table.mode, DIRECT - 1)]
            hops *= self.success * (1 + bend * (1 - self.success))
        if np.ndim(self.ma_bonus) or np.ndim(self.bc_bonus):
            by_link[1, 0], by_link[1, 1] = self.ma_bonus, self.bc_bonus
            hops += by_link[1, table.mode, table.cluster, table.relay]
        scores = table.summed(hops.T) if table.joint or table.idle else hops.T
        if table.idle is not None:
            scores[:, table.idle] = self["idle"]
        return np.asarray(scores + np.transpose(self.by_action))


def _row_last(values: FloatArray) -> FloatArray:
    return np.ascontiguousarray(np.moveaxis(values, 0, -1), np.float32)
