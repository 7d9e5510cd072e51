"""The flat observation, rearranged as a table with a row for each action."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from relay_env.channels.layout import channel_shapes
from relay_env.core_config import MAX_BYTES, CoreConfig
from relay_env.network.actions import Actions
from relay_env.network.constants import BC, DIRECT, MA
from relay_env.network.observation import observation_space
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation

NOWHERE = -1  # the place of a feature that an action does not have. Its value is 0.


class Feature(NamedTuple):
    name: str
    key: str  # of the observation
    places: IntArray  # [action]: where in that key the action's value lies


def constant_features(config: CoreConfig) -> dict[str, FloatArray]:
    """What never changes about each action, as [action]: its mode, its axes, and if it idles."""
    actions = Actions(config)
    level, mode, *_ = actions.parts()
    direct_level = np.arange(config.direct_actions) // config.clusters
    features = {"mode": actions.with_idle(mode[None].astype(float), 0, DIRECT)[0]}
    for axis in config.declared.axes:
        if len(axis.values) > 1:
            values = config.declared.values_of(axis.name)
            features[axis.name] = actions.with_idle(values[None, level], 0, values[direct_level])[0]
    if actions.idle is not None:
        features["idle"] = (np.arange(actions.count) == actions.idle).astype(float)
    return features


def observed_features(config: CoreConfig, keys: Collection[str]) -> list[Feature]:
    """The features that these keys of the observation hold for each action."""
    actions = Actions(config)
    _, mode, cluster, relay, buffer = actions.parts()
    link = cluster * config.relays + relay
    direct_cluster = np.arange(config.direct_actions) % config.clusters
    shown = {each.key: each for each in config.declared.shown}
    shapes = dict(zip(("csi_ma", "csi_bc"), channel_shapes(config), strict=True))
    space, features = observation_space(config), list[Feature]()

    def add(
        name: str, key: str, places: IntArray, idle: int = NOWHERE, direct: Any = NOWHERE
    ) -> None:
        features.append(Feature(name, key, actions.with_idle(places[None], idle, direct)[0]))

    for key in keys:
        if key in shown:
            scope = shown[key].scope
            everywhere = 0 if scope == "row" else NOWHERE
            direct = direct_cluster if scope == "cluster" else everywhere
            add(key, key, shown[key].columns(config), everywhere, direct)
        elif key == "csi_direct":
            matrix: tuple[int, ...] = config.antennas, config.antennas
            for offset, (*entry, part) in enumerate(np.ndindex(*matrix, 2)):
                name = "_".join([key, *map(str, entry), ("re", "im")[part]])
                places = direct_cluster * 2 * math.prod(matrix) + offset
                add(name, key, np.full_like(link, NOWHERE), direct=places)
        elif key == "buffer":
            add(key, key, buffer)
        elif key in ("age", "intact"):
            for rank in range(config.depth):
                add(f"{key}_{rank}", key, buffer * config.depth + rank)
        elif key in shapes:
            matrix = shapes[key][2:]
            first = link * 2 * math.prod(matrix)
            in_this_mode = mode == (MA if key == "csi_ma" else BC)
            for offset, (*entry, part) in enumerate(np.ndindex(*matrix, 2)):
                name = "_".join([key, *map(str, entry), ("re", "im")[part]])
                add(name, key, np.where(in_this_mode, first + offset, NOWHERE))
        elif space[key].shape == (actions.count,):
            features.append(Feature(key, key, np.arange(actions.count)))
        else:  # one value for each mode and link
            add(key, key, mode * config.links + link)
    return features


class LinkTable:
    """Turns observations into float32 [..., action, feature]. `names` lists the features."""

    def __init__(self, config: CoreConfig, rows: int = 1) -> None:
        space = observation_space(config)
        first, last = (
            ["action_mask", "distance", "buffer", "age"],
            ["csi_ma", "csi_bc", "csi_direct"],
        )
        others = [key for key in space if key not in first + last]
        self._keys = [key for key in first + others + last if key in space.spaces]
        constants = constant_features(config)
        columns = len(self._keys) + 2 * config.depth + 12 * config.antennas**2
        if (needed := 12 * rows * config.actions * columns) > MAX_BYTES:
            raise ValueError(
                f"a table for each link needs {needed / 2**30:.1f} GiB and the limit is "
                f"{MAX_BYTES // 2**30} GiB: lower num_envs, clusters, relays or buffer_size"
            )
        observed = observed_features(config, self._keys)
        self.names = [*constants, *(feature.name for feature in observed)]

        # The table is gathered from one flat row: the constants, each key in turn, and a last 0.
        self._constants = np.concatenate([*constants.values()], dtype=np.float32)
        sizes = [len(self._constants), *(spaces.flatdim(space[key]) for key in self._keys)]
        starts = dict(zip(self._keys, np.cumsum(sizes), strict=False))
        places = list(np.arange(len(self._constants)).reshape(len(constants), -1))
        for feature in observed:
            is_there = feature.places != NOWHERE
            places.append(np.where(is_there, starts[feature.key] + feature.places, NOWHERE))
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
            *(observation[key] for key in self._keys),
            np.zeros((*leading, 1)),
        ]
        return np.take(np.concatenate(parts, axis=-1, dtype=np.float32), self._places, axis=-1)
