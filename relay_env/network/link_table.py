"""The link table: an observation with a row for each action. It predicts nothing.

`PerLinkObservation` gives the whole table. The compact views and `LinkPolicy` read some columns.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from relay_env.channels.layout import blocks
from relay_env.core_config import MAX_BYTES, CoreConfig
from relay_env.interface.shown import PER_ACTION
from relay_env.network.actions import DIRECT, actions_of
from relay_env.network.observation import CSI_KEYS, observation_space
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation

SECOND = "second_"  # before the name of a column that describes a joint action's second hop
NOWHERE = -1  # the place of a feature that an action does not have. Its value is 0.


class Column(NamedTuple):
    name: str
    key: str  # of the observation
    places: IntArray  # [action]: where in that key the action's value lies


def scopes(config: CoreConfig) -> dict[str, str]:
    """For each key that mechanisms add to the observation, what it has one value for."""
    return {each.key: each.scope for each in config.declared.shown}


def places_of(config: CoreConfig, scope: str, hop: int = 0) -> IntArray:
    """[action]: which value concerns its hop, of a key with one for each link, relay and so on."""
    table = actions_of(config)
    if scope == "row":
        return np.zeros(table.count, np.int64)
    has_one = (table.mode != DIRECT) | (scope == "cluster")
    return table.of_hop(np.where(has_one, getattr(table, scope), NOWHERE), hop, NOWHERE)


def constant_columns(config: CoreConfig) -> dict[str, FloatArray]:
    """What never changes about each action, as [action]: its modes, its axes, and if it idles."""
    table = actions_of(config)
    of_hops = {"mode": table.mode} | {name: each for (name, _), each in table.choices.items()}
    columns = {name: table.of_hop(each.astype(float), 0, 0) for name, each in of_hops.items()}
    if table.idle is not None:
        columns["idle"] = table.of_hop(np.zeros(table.hops), 0, 1)
    if table.joint:
        columns["joint"] = table.of_hop(np.ones(table.hops), 1, 0)
        columns[SECOND + "mode"] = table.of_hop(table.mode.astype(float), 1, 0)
    return columns


def columns_of(config: CoreConfig, key: str, hop: int = 0) -> list[Column]:
    """The columns that one key of the observation gives, for an action's first or second hop."""
    table, scope = actions_of(config), (scopes(config) | {"buffer": "buffer"}).get(key)
    name = SECOND + key if hop else key
    if key in PER_ACTION or scope == "row":  # these concern the action as a whole
        places = places_of(config, scope) if scope else np.arange(table.count)
        return [] if hop else [Column(key, key, places)]
    if key in ("age", "intact"):
        names = [f"{name}_{rank}" for rank in range(config.depth)]
        return _consecutive(key, names, places_of(config, "buffer", hop))
    if key in CSI_KEYS:
        mode = CSI_KEYS.index(key)
        entries = itertools.product(*map(range, blocks(config)[mode][:-2]), ("re", "im"))
        links = np.where(table.mode == mode, table.link - table.runs[mode].first_link, NOWHERE)
        names = ["_".join(map(str, [name, *entry])) for entry in entries]
        return _consecutive(key, names, table.of_hop(links, hop, NOWHERE))
    if key == "hop_distance" and table.joint:
        paired = np.maximum(np.arange(table.hops) - table.single, NOWHERE)
        return [Column(name, key, table.of_hop(paired, hop, NOWHERE))]
    return [Column(name, key, places_of(config, scope or "link", hop))]


def _consecutive(key: str, names: list[str], owners: IntArray) -> list[Column]:
    """For a key that has these values in turn for each owner, such as a buffer."""
    return [
        Column(name, key, np.where(owners == NOWHERE, NOWHERE, owners * len(names) + offset))
        for offset, name in enumerate(names)
    ]


class LinkTable:
    """Turns observations into float32 [..., action, feature]. `names` lists the features."""

    def __init__(self, config: CoreConfig, rows: int = 1) -> None:
        space = observation_space(config)
        first, last = ["action_mask", "distance", "buffer", "age"], [*CSI_KEYS]
        others = [key for key in space if key not in first + last]
        self._keys = [key for key in first + others + last if key in space.spaces]
        constants = constant_columns(config)
        hops = range(1 + config.has_joint_actions)
        columns = len(hops) * (len(self._keys) + 2 * config.depth + 12 * config.antennas**2)
        if (needed := 12 * rows * config.actions * columns) > MAX_BYTES:
            raise ValueError(
                f"a table for each link needs {needed / 2**30:.1f} GiB and the limit is "
                f"{MAX_BYTES // 2**30} GiB: lower num_envs, clusters, relays or buffer_size"
            )
        observed = [c for hop in hops for key in self._keys for c in columns_of(config, key, hop)]
        self.names = [*constants, *(column.name for column in observed)]

        # The table is gathered from one flat row: the constants, each key in turn, and a last 0.
        self._constants = np.concatenate([*constants.values()], dtype=np.float32)
        sizes = [len(self._constants), *(spaces.flatdim(space[key]) for key in self._keys)]
        starts = dict(zip(self._keys, np.cumsum(sizes), strict=False))
        places = list(np.arange(len(self._constants)).reshape(len(constants), -1))
        for column in observed:
            is_there = column.places != NOWHERE
            places.append(np.where(is_there, starts[column.key] + column.places, NOWHERE))
        self._places = np.stack(places, axis=1)

        boxes: dict[str, Any] = {key: spaces.flatten_space(space[key]) for key in self._keys}
        low = self({key: box.low for key, box in boxes.items()})
        high = self({key: box.high for key, box in boxes.items()})
        self.space = spaces.Box(
            np.broadcast_to(low.min(axis=0), low.shape),
            np.broadcast_to(high.max(axis=0), high.shape),
            dtype=np.float32,
        )

    def __call__(self, observation: Observation) -> Array:
        leading = np.shape(observation["action_mask"])[:-1]
        parts = [
            np.broadcast_to(self._constants, (*leading, len(self._constants))),
            *(np.reshape(observation[key], (*leading, -1)) for key in self._keys),
            np.zeros((*leading, 1)),
        ]
        return np.take(np.concatenate(parts, axis=-1, dtype=np.float32), self._places, axis=-1)
