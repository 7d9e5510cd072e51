"""The action table: for each action, its hops, its level and its cost.

This file alone knows how actions are numbered. A relay's link has the action
`((level·2 + mode)·Z + cluster)·N + relay`. Any direct links follow as `level·Z + cluster`, then
any joint actions, and any idle action is the last. A *level* is one value of every axis that
mechanisms add to the action, such as a power level. *Links* are numbered like the actions of a
network with one level. *Hops* are numbered like the single actions, which send one. The two hops of
each joint action follow them, since a link has another SNR when it shares the slot.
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
_WHOLE = "level", "mode", "cluster", "relay", "link", "buffer", "action", "column"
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
        sending: The number of those that send anything. They come first.
        single: The number of those that send one hop. They come before the joint ones.
        relayed: The number of single ones that use a relay. They come before the direct ones.
        joint: The joint actions, as a range.
        idle: The idle action, or None.
        hops: The number of hops.
        hops_of: Each action's hops, [action, 1 or 2]. An absent one has the number `hops`.
        level, mode, cluster, relay, link, buffer, action: Those of each hop.
        column: Where each hop's factors lie among those of the links and of the joint hops.
        energy: Each hop's, relative to `snr_db` and before any gain.
        cost: What each hop's level and energy take from the reward.
        levels: The `Levels`.
        choices: For each axis with several values, by name and unit, each hop's value.
        rows: A record for every hop and for the absent one, as kernels read it.
        grid: The actions, as [level, mode, cluster, relay]. A direct link's fills its relay axis.
        by_default: Each link's action at the default level, [link].
        ways: The actions into and out of each buffer, [MA | BC, buffer, way].
        from_users: The actions that take a group from each cluster's users, [cluster, way].
        runs: A `Run` for each mode.
    """

    def __init__(
        self, links: tuple[int, int, int], buffers: int, can_idle: bool, said: Levels, joint: bytes
    ) -> None:
        """`joint` holds the int64 array [joint action, hop, mode | cluster | relay]."""
        levels, modes, clusters, relays = shape = len(said.energies), *links
        self.levels, self._shape, self._buffers = said, (levels, 2, clusters, relays), buffers
        self.relayed = int(np.prod(self._shape))
        self.grid = np.empty(shape, np.int64)
        self.grid[:, :2] = np.arange(self.relayed).reshape(self._shape)
        self.grid[:, 2:] = self.relayed + np.arange(levels * clusters).reshape(levels, 1, -1, 1)
        alone = np.unique(self.grid, return_index=True)[1]  # each single action's first place
        mode, cluster, relay = np.frombuffer(joint, np.int64).reshape(-1, 3).T
        paired = (mode * clusters + cluster) * relays + relay
        self._places, self._of_links = np.append(alone, paired), alone[alone < np.prod(links)]
        self.single, self.hops = len(alone), len(self._places)
        self.sending = self.single + len(paired) // 2
        self.count, self.idle = self.sending + can_idle, self.sending if can_idle else None
        self.joint = range(self.single, self.sending)

        self.action = np.append(np.arange(self.single), np.repeat(self.joint, 2)).astype(np.int64)
        self.hops_of = np.full((self.count, width := 2 if self.joint else 1), self.hops)
        self.hops_of[: self.single, 0] = np.arange(self.single)
        self.hops_of[self.joint] = np.arange(self.single, self.hops).reshape(-1, width)
        self._describe_hops()

        # Each action as a batch of one. Checking an array would take a fifth of a single step.
        self._alone = np.arange(self.count)[:, None]
        self.ways = np.ascontiguousarray(self.by_buffer(np.arange(self.count)[None])[0])
        of_users = np.flatnonzero(self.mode[: self.single] != BC)
        self.from_users = of_users[self.cluster[of_users].argsort()].reshape(clusters, -1)
        first, counts = self.grid[0, :, 0, 0].tolist(), np.bincount(self.mode[: self.single])
        strides = self.grid[1 % levels, :, 0, 0] - first
        self.runs = [
            Run(int(counts[m] // levels), int(self.link[first[m]]), first[m], int(strides[m]))
            for m in range(modes)
        ]

    def _describe_hops(self) -> None:
        said, (*_, clusters, relays) = self.levels, self.grid.shape
        parts = np.unravel_index(self._places, self.grid.shape)
        self.level, self.mode, self.cluster, self.relay = parts
        self.by_default = np.flatnonzero(self.level[: self.single] == said.default)
        at_default = self.grid[said.default, self.mode, self.cluster, self.relay]
        self.link = np.searchsorted(self.by_default, at_default)
        self.column = np.append(self.link[: self.single], np.arange(self.single, self.hops))
        buffer = (self.cluster * relays + self.relay) * self._buffers // (clusters * relays)
        self.buffer = np.where(self.mode == DIRECT, NO_BUFFER, buffer)
        self.energy = np.take(said.energies, self.level)
        self.cost = np.take(said.costs, self.level) + said.energy_price * self.energy
        self.choices = {(name, unit): np.take(each, self.level) for name, unit, each in said.axes}
        self.rows = np.zeros(self.hops + 1, _ROW)
        self.rows["sends"][:-1] = True
        for name in ("energy", *_WHOLE):
            self.rows[name][:-1] = getattr(self, name)

    def split(self, per_action: Array) -> Array:
        """[row, action] as a view [row, level, mode, cluster, relay] of the relays' links."""
        return per_action[:, : self.relayed].reshape(len(per_action), *self._shape)

    def split_direct(self, per_action: Array) -> Array:
        """[row, action] as a view [row, level, cluster] of any direct links."""
        return per_action[:, self.relayed : self.single].reshape(
            len(per_action), len(self.grid), -1
        )

    def spread(self, by_part: Array) -> Array:
        """[row, level, mode, cluster, relay] as [row, hop]. An axis may be 1 long.

        A direct link has mode 2, and is read at relay 0.
        """
        rows = len(by_part)
        if by_part.shape[1:] != self.grid.shape:
            by_part = np.broadcast_to(by_part, (rows, *self.grid.shape))
        flat = by_part.reshape(rows, -1)
        return flat if self.hops == self.relayed else flat.take(self._places, axis=1)

    def by_link(self, by_part: Array) -> Array:
        """[row, mode, cluster, relay] as [row, link], with a direct link read at relay 0."""
        flat: Array = by_part.reshape(len(by_part), -1)
        if self.single == self.relayed:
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
        """[row, action], from the values of the first actions. Any joint ones left get −∞."""
        if (width := first.shape[1]) == self.count:
            return first
        out = np.empty((len(first), self.count), first.dtype)
        out[:, :width] = first
        if width < self.single:
            out[:, width : self.single] = direct
        if self.joint and width < self.sending:
            out[:, self.single : self.sending] = -np.inf
        if self.idle is not None:
            out[:, self.idle] = idle
        return out

    def of_hop(self, per_hop: Array, hop: int, absent: Any) -> Array:
        """[..., hop] as [..., action]: the value of each action's first (0) or second (1) hop."""
        none = np.full((*per_hop.shape[:-1], 1), absent, per_hop.dtype)
        return np.concatenate([per_hop, none], axis=-1).take(self.hops_of[:, hop], axis=-1)

    def summed(self, per_hop: Array) -> Array:
        """[row, hop] as [row, action]: the sum over each action's hops."""
        single, out = self.single, np.zeros((len(per_hop), self.count), per_hop.dtype)
        out[:, :single] = per_hop[:, :single]
        np.add(per_hop[:, single::2], per_hop[:, single + 1 :: 2], out[:, single : self.sending])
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
    return _table(links, config.buffers, config.offers_idle, levels, said.joint.tobytes())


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


def joint_actions(config: ConfigLike) -> range:
    """Return the actions that send two hops, in the order in which the mechanisms declare them.

    Args:
        config: The network: a `Config`, an id or an environment.
    """
    return actions_of(core_config(config)).joint


def decode_action(config: ConfigLike, action: Any) -> Any:
    """Return the link that an action uses, as a named tuple (mode, cluster, relay).

    Mode 0 is the uplink, 1 the downlink and 2 the direct link. A step's `info` has the index of
    the power level, as `level`. For a joint action it returns a pair of such links.

    Args:
        config: The network: a `Config`, an id or an environment.
        action: An action, or an array of them, which gives an array for each part. The idle action
            uses no link, and raises a `ValueError`. So does an array that mixes joint actions with
            others.
    """
    table = actions_of(core_config(config))
    action = _index("action", action, table.count)
    if (action == table.idle).any():
        raise ValueError(f"action {table.idle} is the idle action, which uses no link")
    if (is_joint := action >= table.single).any() and not is_joint.all():
        raise ValueError("a joint action has two links, so decode those apart from the others")

    def link(hop: int) -> Link:
        hops = table.hops_of[action, hop]
        return Link(*(_plain(part[hops]) for part in (table.mode, table.cluster, table.relay)))

    return (link(0), link(1)) if is_joint.any() else link(0)


def _index(name: str, value: Any, size: int) -> IntArray:
    index = np.asarray(value)
    if index.dtype.kind not in "iu" or ((index < 0) | (index >= size)).any():
        raise ValueError(f"{name} must be a whole number from 0 to {size - 1}, not {value!r}")
    return index


def _plain(index: Any) -> Any:
    return index if np.ndim(index) else int(index)
