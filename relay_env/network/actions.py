"""The layout of the actions: `((level·2 + mode)·Z + cluster)·N + relay`, and then any idle one."""

from typing import Any

import numpy as np

from relay_env.config import Config
from relay_env.kernels.compiler import inlined
from relay_env.support.arrays import Array, IntArray


class Actions:
    """A *way* is one of a buffer's links at one power level."""

    def __init__(self, config: Config) -> None:
        self.shape = len(config.power_levels_db), 2, config.clusters, config.relays
        self.count, self.sending = config.actions, config.actions - config.offers_idle
        self.idle = self.sending if config.offers_idle else None
        self._buffers, self._reach = config.buffers, config.links // config.buffers

    def parts(self) -> tuple[IntArray, ...]:
        """The level, mode, cluster, relay and buffer of each sending action."""
        level, mode, cluster, relay = np.indices(self.shape).reshape(4, -1)
        return level, mode, cluster, relay, (cluster * self.shape[3] + relay) // self._reach

    def split(self, per_action: Array) -> Array:
        """[row, action] as a view [row, level, mode, cluster, relay], without the idle action."""
        return per_action[:, : self.sending].reshape(len(per_action), *self.shape)

    def with_idle(self, per_sending: Array, value: Any = 0) -> Array:
        """[row, action], with `value` for any idle action."""
        if self.idle is None:
            return per_sending
        out = np.empty((len(per_sending), self.count), per_sending.dtype)
        out[:, :-1], out[:, -1] = per_sending, value
        return out

    def by_buffer(self, per_action: Array) -> Array:
        """[row, action] as [row, mode, buffer, way]. It may also be one power level's alone."""
        rows = len(per_action)
        split = per_action[:, : self.sending].reshape(rows, -1, 2, self._buffers, self._reach)
        return split.transpose(0, 2, 3, 1, 4).reshape(rows, 2, self._buffers, -1)

    def by_action(self, per_way: Array) -> Array:
        """The reverse of `by_buffer`, for the sending actions."""
        split = per_way.reshape(len(per_way), 2, self._buffers, -1, self._reach)
        return split.transpose(0, 3, 1, 2, 4).reshape(len(per_way), -1)


@inlined
def divided(whole: int, part: int) -> tuple[int, int]:
    """`divmod` for actions and links, which have no sign and fit 32 bits."""
    times = np.int64(np.uint32(np.uint32(whole) // np.uint32(part)))
    return int(times), int(whole - times * part)


@inlined
def decode(action: int, clusters: int, relays: int, outcome: Any) -> int:
    """Write a sending action's parts into the slot's outcome, and return its link."""
    outcome.level, option = divided(action, 2 * clusters * relays)
    outcome.mode, link = divided(option, clusters * relays)
    outcome.cluster, outcome.relay = divided(link, relays)
    return int(link)
