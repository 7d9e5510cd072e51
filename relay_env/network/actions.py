"""The action table: for each action, its hop, its level and its cost.

This file alone knows how actions are numbered. A relay's link has the action
`((level·2 + mode)·Z + cluster)·N + relay`. Any direct links follow as `level·Z + cluster`, and any
idle action is the last. A *level* is one value of every axis that mechanisms add to the action,
such as a power level. *Links* are numbered like the actions of a network with one level.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import Array, IntArray, Observation

MA, BC, DIRECT = 0, 1, 2  # the modes: users to relay, relay to users, and source to destination
INTEGERS = int, np.int64
NO_BUFFER = -1  # that of a direct link
_WHOLE = "level", "mode", "cluster", "relay", "link", "buffer"
_ROW = np.dtype([("energy", "f8"), *((name, "i4") for name in _WHOLE), ("sends", "?")], align=True)


class Run(NamedTuple):
    """The links of one mode, whose actions at one level are consecutive."""

    links: int
    first_link: int
    first_action: int  # at level 0
    stride: int  # from one level's actions to the next's


class Levels(NamedTuple):
    """What the axes that mechanisms add to the action make of each level."""

    default: int
    energies: tuple[float, ...]
    costs: tuple[float, ...]  # of the axes alone
    energy_price: float
    axes: tuple[tuple[str, str, tuple[float, ...]], ...]  # a name, a unit, and each level's value


class ActionTable:
    """`actions_of` builds it once for a network. Nothing may change its arrays.

    Attributes:
        count: The number of actions.
        sending: The number of those that send a hop. They come first.
        relayed: The number of those that use a relay. They come before the direct ones.
        idle: The idle action, or None.
        level, mode, cluster, relay, link, buffer: Those of each sending action's hop.
        energy: Each sending action's, relative to `snr_db` and before any gain.
        cost: What each sending action's level and energy take from the reward.
        levels: The `Levels`.
        choices: For each axis with several values, by name and unit, each sending action's value.
        rows: A record for every action, as kernels read it.
        grid: The actions, as [level, mode, cluster, relay]. A direct link's fills its relay axis.
        by_default: Each link's action at the default level, [link].
        ways: The actions into and out of each buffer, [MA | BC, buffer, way].
        from_users: The actions that take a group from each cluster's users, [cluster, way].
        runs: A `Run` for each mode.
    """

    def __init__(
        self, links: tuple[int, int, int], buffers: int, can_idle: bool, said: Levels
    ) -> None:
        self.levels, default_level = said, said.default
        levels, modes, clusters, relays = shape = len(said.energies), *links
        self._shape, self._buffers = (levels, 2, clusters, relays), buffers
        self.relayed = int(np.prod(self._shape))
        self.grid = np.empty(shape, np.int64)
        self.grid[:, :2] = np.arange(self.relayed).reshape(self._shape)
        self.grid[:, 2:] = self.relayed + np.arange(levels * clusters).reshape(levels, 1, -1, 1)
        places = np.unique(self.grid, return_index=True)[1]  # the first of each action
        self.sending, self._places = len(places), places
        self.count, self.idle = self.sending + can_idle, self.sending if can_idle else None

        self.level, self.mode, self.cluster, self.relay = np.unravel_index(places, shape)
        self._of_links = places[self.level == 0]
        self.by_default = np.flatnonzero(self.level == default_level)
        at_default = self.grid[default_level, self.mode, self.cluster, self.relay]
        self.link = np.searchsorted(self.by_default, at_default)
        pairs = self.cluster * relays + self.relay
        self.buffer = np.where(
            self.mode == DIRECT, NO_BUFFER, pairs * buffers // (clusters * relays)
        )
        self.energy = np.take(said.energies, self.level)
        self.cost = np.take(said.costs, self.level) + said.energy_price * self.energy
        self.choices = {
            (name, unit): np.take(values, self.level) for name, unit, values in said.axes
        }
        self.rows = np.zeros(self.count, _ROW)
        self.rows["sends"][: self.sending] = True
        for name in ("energy", *_WHOLE):
            self.rows[name][: self.sending] = getattr(self, name)

        # Each action as a batch of one. Checking an array would take a fifth of a single step.
        self._alone = np.arange(self.count)[:, None]
        self.ways = np.ascontiguousarray(self.by_buffer(np.arange(self.count)[None])[0])
        of_users = np.flatnonzero(self.mode != BC)
        self.from_users = of_users[self.cluster[of_users].argsort()].reshape(clusters, -1)
        first = self.grid[0, :, 0, 0].tolist()
        counts, strides = np.bincount(self.mode) // levels, self.grid[1 % levels, :, 0, 0] - first
        self.runs = [
            Run(int(counts[mode]), int(self.link[first[mode]]), first[mode], int(strides[mode]))
            for mode in range(modes)
        ]

    def split(self, per_action: Array) -> Array:
        """[row, action] as a view [row, level, mode, cluster, relay] of the relays' links."""
        return per_action[:, : self.relayed].reshape(len(per_action), *self._shape)

    def split_direct(self, per_action: Array) -> Array:
        """[row, action] as a view [row, level, cluster] of any direct links."""
        return per_action[:, self.relayed : self.sending].reshape(
            len(per_action), len(self.grid), -1
        )

    def spread(self, by_part: Array) -> Array:
        """[row, level, mode, cluster, relay] as [row, sending action]. An axis may be 1 long.

        A direct link has mode 2, and is read at relay 0.
        """
        rows = len(by_part)
        if by_part.shape[1:] != self.grid.shape:
            by_part = np.broadcast_to(by_part, (rows, *self.grid.shape))
        flat = by_part.reshape(rows, -1)
        return flat if self.sending == self.relayed else flat.take(self._places, axis=1)

    def by_link(self, by_part: Array) -> Array:
        """[row, mode, cluster, relay] as [row, link], with a direct link read at relay 0."""
        flat: Array = by_part.reshape(len(by_part), -1)
        if self.sending == self.relayed:
            return flat
        return np.asarray(flat.take(self._of_links, axis=1))

    def by_buffer(self, per_action: Array) -> Array:
        """[row, action] as [row, mode, buffer, way]. It may also be the relays' links alone."""
        rows, reach = len(per_action), self._shape[2] * self._shape[3] // self._buffers
        split = per_action[:, : self.relayed].reshape(rows, -1, 2, self._buffers, reach)
        return split.transpose(0, 2, 3, 1, 4).reshape(rows, 2, self._buffers, -1)

    def by_action(self, per_way: Array) -> Array:
        """The reverse of `by_buffer`, for the actions that use a relay."""
        split = per_way.reshape(len(per_way), 2, self._buffers, len(self.grid), -1)
        return split.transpose(0, 3, 1, 2, 4).reshape(len(per_way), -1)

    def padded(self, first: Array, idle: Any = 0, direct: Any = -np.inf) -> Array:
        """[row, action], from the values of the relayed or of the sending actions."""
        if (width := first.shape[1]) == self.count:
            return first
        out = np.empty((len(first), self.count), first.dtype)
        out[:, :width] = first
        if width < self.sending:
            out[:, width : self.sending] = direct
        if self.idle is not None:
            out[:, self.idle] = idle
        return out

    def strongest(self, batch: Observation) -> IntArray:
        """[row]: the valid link with the largest distance at the default level, if there is one."""
        scores = (1 + batch["distance"]) * batch["action_mask"]
        if len(self.grid) > 1:  # every level has the same distances
            scores[:, self.by_default] *= 1 + 1e-6
        return np.asarray(scores.argmax(axis=1))

    def checked(self, actions: Any, rows: int) -> IntArray:
        """int64 [row], which kernels may trust. An action outside the table is refused."""
        if rows == 1 and type(actions) in INTEGERS and 0 <= actions < self.count:
            return self._alone[actions]  # type: ignore[no-any-return]
        return checked_actions(actions, rows, self.count)


_table = functools.lru_cache(maxsize=16)(ActionTable)


def actions_of(config: CoreConfig) -> ActionTable:
    """The table of a network's actions."""
    links, said = (config.modes, config.clusters, config.relays), config.declared
    energies, costs = (tuple(each.tolist()) for each in (said.energies, said.axis_costs))
    axes = tuple(
        (axis.name, axis.unit, tuple(said.values_of(axis.name).tolist()))
        for axis in said.axes
        if len(axis.values) > 1
    )
    levels = Levels(said.default_level, energies, costs, said.energy_price, axes)
    return _table(links, config.buffers, config.offers_idle, levels)


def checked_actions(actions: Any, rows: int, count: int) -> IntArray:
    """int64 [row], each from 0 to `count` − 1."""
    given = np.asarray(actions)
    if given.shape != (rows,) or given.dtype.kind not in "iu":
        if rows == 1 and given.size == 1 and given.dtype.kind in "iu":
            return checked_actions(given.ravel(), rows, count)
        raise ValueError(
            f"need {rows} integer action(s), found {given.dtype} of shape {given.shape}"
        )
    checked = given.astype(np.int64)
    unsigned = checked.view(np.uint64)  # a negative action reads as a huge one
    if unsigned[worst := unsigned.argmax()] >= count:
        raise ValueError(f"action {given[worst]} is outside the space: 0 to {count - 1}")
    return checked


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
    if not config.has_direct_links and np.any(np.equal(mode, DIRECT)):
        raise ValueError("mode must be 0 or 1 here: mode 2 needs a direct_gain_db")
    grid = actions_of(config).grid
    level, mode, cluster, relay = map(_index, parts, parts.values(), grid.shape)
    if ((mode == DIRECT) & (relay != 0)).any():
        raise ValueError("mode 2 is the direct link, which takes relay=0")
    return _plain(grid[level, mode, cluster, relay])


def decode_action(config: ConfigLike, action: Any) -> Link:
    """Return the link that an action uses, as a named tuple (mode, cluster, relay).

    Mode 0 is the uplink, 1 the downlink and 2 the direct link. A step's `info` has the index of
    the power level, as `level`.

    Args:
        config: The network: a `Config`, an id or an environment.
        action: An action, or an array of them, which gives an array for each part. The idle action
            uses no link, and raises a `ValueError`.
    """
    table = actions_of(core_config(config))
    action = _index("action", action, table.count)
    if (action == table.idle).any():
        raise ValueError(f"action {table.idle} is the idle action, which uses no link")
    return Link(*(_plain(part[action]) for part in (table.mode, table.cluster, table.relay)))


def _index(name: str, value: Any, size: int) -> IntArray:
    index = np.asarray(value)
    if index.dtype.kind not in "iu" or ((index < 0) | (index >= size)).any():
        raise ValueError(f"{name} must be a whole number from 0 to {size - 1}, not {value!r}")
    return index


def _plain(index: Any) -> Any:
    return index if np.ndim(index) else int(index)
