"""What rules and agents that score every link read of an observation, whatever the task."""

import numpy as np

from relay_env import Config
from relay_env.network.actions import Actions
from relay_env.network.draws.sampling import quality_scale
from relay_env.network.mechanism import action_costs, hops_can_fail
from relay_env.network.observation import Shown, buffer_levels, optional_keys, shown_keys
from relay_env.network.options import quality_key
from relay_env.network.prediction.tracking import TRACKED_KEYS, is_tracked
from relay_env.network.rewards import reward_named
from relay_env.support.arrays import FloatArray, Observation


class Outlook:
    """Its link figures are [row, level, mode, cluster, relay]."""

    def __init__(self, config: Config) -> None:
        self.config, self.actions, self.shown = config, Actions(config), shown_keys(config)
        self._reward, full = reward_named(config.reward), config.replace(observation="full")
        self._key = quality_key(config)
        if self._reward.by_success:  # a delivery under a backlog is worth what its prices say
            self._key = "link_success" if config.reward == "backlog" else "expected_reward"
        self._success = "link_success" if "link_success" in optional_keys(full) else ""
        self.age_key, more = "csi_age", ["link_success"] * bool(self._success)
        if is_tracked(config):  # it knows all that the last estimate says, and more
            self._success, coming, self.age_key, coming_age = more = [*TRACKED_KEYS]
            self._key = self._success if config.reward == "backlog" else self._key
            self.shown = [
                s._replace(key=self.age_key) if s.key == "csi_age" else s for s in self.shown
            ]
            self.shown.append(Shown(coming, "link", 2 * config.links, 0, 1))
            self.shown.append(
                Shown(coming_age, "link", 2 * config.links, 0, 0.4 / (config.doppler or 1))
            )
        self.reads = tuple(dict.fromkeys([self._key, *more]))
        features = optional_keys(config.replace(observation="features"))
        self.observation = "features" if {*self.reads} <= {*features} else "full"
        self._can_fail = hops_can_fail(config)
        self._costs = np.asarray(action_costs(config) + np.zeros(self.actions.sending), np.float32)
        self._costs = self._costs.reshape(self.actions.shape)
        self._scale: tuple[float, float] | None = None

    @property
    def scale(self) -> tuple[float, float]:
        """The usual link term, and the difference in it that matters."""
        if self._scale is None:
            config = self.config
            if config.reward == "backlog":
                self._scale = 0.0, float(config.clusters * config.queue_size) / 4
            elif self._reward.by_success or config.reward == "outage":
                self._scale = 0.0, float(config.users * config.antennas)
            else:
                self._scale = quality_scale(config, self._key)
        return self._scale

    def terms(self, batch: Observation) -> FloatArray:
        """Each action's expected link term less its cost, in units of `scale`."""
        (centre, unit), terms = self.scale, self.actions.split(batch[self._key])
        if self.config.reward == "backlog":
            return np.broadcast_to(self._costs * np.float32(-1 / unit), terms.shape)
        return np.asarray(np.maximum(terms - np.float32(centre), -1e6 * unit) / np.float32(unit))

    def success(self, batch: Observation) -> FloatArray:
        """The chance that a packet crosses. The link term tells it, where no key does."""
        if self._success:
            return self.actions.split(batch[self._success])
        terms = self.actions.split(batch[self._key]) + self._costs
        if self.config.reward in ("ber", "counted_ber", "pep", "outage"):
            power = 1 if self.config.reward == "outage" else self.config.packet_bits
            return np.asarray((1 + terms).clip(0, 1) ** power)
        lost = self._reward.in_outage if self._can_fail else None
        return np.asarray(1 - np.isclose(terms, np.nan if lost is None else lost), np.float32)

    def moves(self, batch: Observation) -> FloatArray | None:
        """`success` where a link's worth hangs on it, and None where any link moves its group."""
        return self.success(batch) if self._can_fail or self.config.reward == "goodput" else None

    def levels(self, batch: Observation) -> FloatArray:
        """[row, cluster, 1 or relay], like the two below."""
        levels = buffer_levels(self.config, batch).astype(np.float32)
        return levels.reshape(len(levels), self.config.clusters, -1)

    def waiting(self, batch: Observation) -> FloatArray:
        """The groups at the users. Those who always have data count as a full buffer."""
        if "queue" not in batch:
            return np.full((len(batch["buffer"]), 1, 1), self.config.depth, np.float32)
        return np.asarray(np.rint(batch["queue"] * self.config.queue_size)[..., None])

    def ages(self, batch: Observation) -> FloatArray:
        """Of the oldest group, as a share of the deadline."""
        config = self.config
        oldest = batch["age"][:, :: config.depth] / np.float32(config.deadline or np.inf)
        return np.asarray(oldest.reshape(len(oldest), config.clusters, -1))

    def spread(self, scope: str, values: FloatArray) -> FloatArray:
        """A key of that scope, shaped to broadcast to [row, mode, cluster, relay]."""
        z, n = self.config.clusters, self.config.relays
        shapes = {"link": (2, z, n), "relay": (1, 1, n), "row": (1, 1, 1)}
        values = values[:, : 2 * z * n]  # a key for each action is taken at its first power level
        return values.reshape(len(values), *shapes.get(scope, (1, z, -1)))
