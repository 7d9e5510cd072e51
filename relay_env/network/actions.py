"""The layout of the actions: the relays' links, then any direct links, and then any idle action.

A relay's link is `((level·2 + mode)·Z + cluster)·N + relay`, and a direct one lies
`level·Z + cluster` past the last of those. A level is one value of every axis that mechanisms add
to the action, such as a power level.
"""

from typing import Any, NamedTuple

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.kernels.compiler import inlined
from relay_env.network.constants import DIRECT
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import Array, IntArray, Observation


class Actions:
    """A *way* is one of a buffer's links at one power level."""

    def __init__(self, config: CoreConfig) -> None:
        self.shape = config.levels, 2, config.clusters, config.relays
        self.count, self.sending = config.actions, config.sending_actions
        self.direct = slice(self.sending, self.sending + config.direct_actions)
        self.idle = self.direct.stop if config.offers_idle else None
        self._default_level = config.nominal_level
        self._buffers, self._reach = config.buffers, config.links // config.buffers

    def parts(self) -> tuple[IntArray, ...]:
        """The level, mode, cluster, relay and buffer of each sending action."""
        level, mode, cluster, relay = np.indices(self.shape).reshape(4, -1)
        return level, mode, cluster, relay, (cluster * self.shape[3] + relay) // self._reach

    def split(self, per_action: Array) -> Array:
        """[row, action] as a view [row, level, mode, cluster, relay] of the relays' links."""
        return per_action[:, : self.sending].reshape(len(per_action), *self.shape)

    def split_direct(self, per_action: Array) -> Array:
        """[row, action] as [row, level, cluster] of the direct links."""
        return per_action[:, self.direct].reshape(len(per_action), self.shape[0], -1)

    def with_idle(self, per_sending: Array, value: Any = 0, direct: Any = -np.inf) -> Array:
        """[row, action], with `direct` for any direct actions and `value` for any idle one."""
        if self.count == self.sending:
            return per_sending
        out = np.empty((len(per_sending), self.count), per_sending.dtype)
        out[:, : self.sending] = per_sending
        if self.direct.stop > self.sending:
            out[:, self.direct] = direct
        if self.idle is not None:
            out[:, -1] = value
        return out

    def strongest(self, batch: Observation) -> IntArray:
        """[row]: the valid link with the largest distance at the default level, if there is one."""
        scores = (1 + batch["distance"]) * batch["action_mask"]
        if self.shape[0] > 1:  # every level has the same distances
            self.split(scores)[:, self._default_level] *= 1 + 1e-6
            self.split_direct(scores)[:, self._default_level] *= 1 + 1e-6
        return np.asarray(scores.argmax(axis=1))

    def by_buffer(self, per_action: Array) -> Array:
        """[row, action] as [row, mode, buffer, way]. It may also be one power level's alone."""
        rows = len(per_action)
        split = per_action[:, : self.sending].reshape(rows, -1, 2, self._buffers, self._reach)
        return split.transpose(0, 2, 3, 1, 4).reshape(rows, 2, self._buffers, -1)

    def by_action(self, per_way: Array) -> Array:
        """The reverse of `by_buffer`, for the sending actions."""
        split = per_way.reshape(len(per_way), 2, self._buffers, -1, self._reach)
        return split.transpose(0, 3, 1, 2, 4).reshape(len(per_way), -1)


class Link(NamedTuple):
    """The link of an action. Each part is a number, or an array for an array of actions."""

    mode: Any  # 0 is multiple access (users to relay), 1 is broadcast, and 2 is direct
    cluster: Any
    relay: Any


def encode_action(
    config: ConfigLike, mode: Any, cluster: Any, relay: Any, power_level: Any = None
) -> Any:
    """Return the action that uses a link: `encode_action(env, mode=1, cluster=0, relay=3)`.

    Any part of the link may be an array, which gives an array of actions.

    Args:
        config: The network: a `Config`, an id or an environment.
        mode: 0 for the uplink (multiple access) or 1 for the downlink (broadcast). With
            `direct_gain_db`, 2 is the direct link, which takes `relay=0`.
        cluster: The index of the pair of users, from 0.
        relay: The index of the relay, from 0.
        power_level: An index into `power_levels_db`, by default that of the level nearest 0 dB. If
            a mechanism adds another axis, it counts the combinations, the first axis changing
            slowest.
    """
    config = core_config(config)
    power_level = config.nominal_level if power_level is None else power_level
    parts = {"power_level": power_level, "mode": mode, "cluster": cluster, "relay": relay}
    if not config.direct_actions and np.any(np.equal(mode, DIRECT)):
        raise ValueError("mode must be 0 or 1 here: mode 2 needs a direct_gain_db")
    actions = Actions(config)
    sizes = config.levels, 3 if config.direct_actions else 2, config.clusters, config.relays
    level, mode, cluster, relay = map(_index, parts, parts.values(), sizes)
    if ((mode == DIRECT) & (relay != 0)).any():
        raise ValueError("mode 2 is the direct link, which takes relay=0")
    relayed = np.ravel_multi_index((level, mode % DIRECT, cluster, relay), actions.shape)
    direct = actions.sending + level.astype(np.int64) * config.clusters + cluster
    return _plain(np.where(mode == DIRECT, direct, relayed))


def decode_action(config: ConfigLike, action: Any) -> Link:
    """Return the link that an action uses, as a named tuple (mode, cluster, relay).

    Mode 0 is the uplink, 1 the downlink and 2 the direct link. With several power levels, the index
    of the level is `action // (2 * clusters * relays)`.

    Args:
        config: The network: a `Config`, an id or an environment.
        action: An action, or an array of them, which gives an array for each part. The idle action
            uses no link, and raises a `ValueError`.
    """
    actions = Actions(core_config(config))
    action = _index("action", action, actions.count)
    if (action == actions.idle).any():
        raise ValueError(f"action {actions.idle} is the idle action, which uses no link")
    is_direct = action >= actions.sending
    _, *relayed = np.unravel_index(np.where(is_direct, 0, action), actions.shape)
    direct = DIRECT, (action.astype(np.int64) - actions.sending) % actions.shape[2], 0
    return Link(*(_plain(np.where(is_direct, *pair)) for pair in zip(direct, relayed, strict=True)))


def _index(name: str, value: Any, size: int) -> IntArray:
    index = np.asarray(value)
    if index.dtype.kind not in "iu" or ((index < 0) | (index >= size)).any():
        raise ValueError(f"{name} must be a whole number from 0 to {size - 1}, not {value!r}")
    return index


def _plain(index: Any) -> Any:
    return index if np.ndim(index) else int(index)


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
