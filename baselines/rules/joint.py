"""The published scheme of the systems that send two hops in a slot."""

import numpy as np

from baselines.rules.one_way import MaxLink
from baselines.scheduler import Scheduler
from relay_env import joint_actions
from relay_env.core_config import CoreConfig
from relay_env.scenarios import ConfigLike
from relay_env.support.arrays import FloatArray, Observation


class JointMaxLink(Scheduler):
    """Max-Link for joint actions, as in successive relaying and NOMA: two hops if both succeed.

    Among the valid joint actions whose hops both succeed, it takes the one whose weaker hop is
    strongest, and on a tie the one whose other hop is. If there is none, it is Max-Link. A hop's
    strength is its `hop_distance`, which with one antenna is in proportion to its SINR. Where a hop
    fails at random, a joint action qualifies if it is expected to move more than 1.5 groups.

    Args:
        config: A network with joint actions: a `Config`, an id or an environment.
    """

    @classmethod
    def applies_to(cls, config: CoreConfig) -> bool:
        return config.has_joint_actions

    def __init__(self, config: ConfigLike) -> None:
        super().__init__(config)
        if not self.applies_to(self.config):
            raise ValueError("JointMaxLink needs a mechanism with joint actions, such as NOMA")
        actions, self._max_link = joint_actions(self.config), MaxLink(self.config)
        self._single, self._joint = slice(actions.start), slice(actions.start, actions.stop)
        self.observation = "full"
        self.reads = (*self._max_link.reads, "hop_distance", "link_success")

    def scores(self, observation: Observation) -> FloatArray:
        first, second = np.moveaxis(observation["hop_distance"], 2, 0)
        is_valid = observation["action_mask"][:, self._joint] != 0
        is_good = is_valid & (observation["link_success"][:, self._joint] > 1.5)
        weaker = np.where(is_good, np.minimum(first, second), -1)
        is_best = is_good & (weaker == weaker.max(axis=1, keepdims=True))
        alone = self._max_link.scores(observation)[:, self._single]
        alone = np.where(is_best.any(axis=1, keepdims=True), -1, alone)
        return np.hstack([alone, np.where(is_best, np.maximum(first, second), -2)])
