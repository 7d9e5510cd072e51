"""What the timer schemes share."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from relay_env import Team
from relay_env.measure.team import minislots_of
from relay_env.measure.transfer import refuse_another_network
from relay_env.network.observation import optional_keys
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import Array, IntArray, Observation


class TimerScheme(Team):
    """A subclass defines `choose`, in which each relay reads only its own entries."""

    def __init__(self, config: ConfigLike, minislots: int | None, reads: Sequence[str]) -> None:
        minislots, config = minislots_of(config, minislots), core_config(config)
        config = config.replace(observation="features")
        if "link_success" in reads and "link_success" not in optional_keys(config):
            config = config.replace(observation="full")
        super().__init__(self.choose, config, minislots, batched=True)
        self.thread_safe = True
        self.reads, self.silence = tuple(reads), self.view.contention.silence

    def choose(self, local: Observation) -> IntArray:
        """Return the actions [environment, relay] for observations [environment, relay, value]."""
        raise NotImplementedError

    def valid_links(self, local: Observation) -> Array:
        """[row, relay, own link], the links being in the order `mode·Z + cluster`."""
        return np.asarray(local["action_mask"][..., : 2 * self.config.clusters] != 0)

    def action(self, timer: Array, link: IntArray) -> IntArray:
        """[row, relay]. A timer is rounded down, and one past the last mini-slot is silence."""
        timer = np.clip(timer, 0, self.minislots).astype(np.int64)
        return np.asarray(np.minimum(timer * 2 * self.config.clusters + link, self.silence))

    def for_network(self, config: ConfigLike) -> Self:
        """Return the scheme itself, and refuse another network. `evaluate` calls it."""
        refuse_another_network(self, self.config, core_config(config))
        return self
