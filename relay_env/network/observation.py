"""The observation's keys, their spaces, and shaped views of the flat arrays."""

import math
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from relay_env.channels.layout import channel_shapes
from relay_env.config import Config
from relay_env.network.survey import LARGEST
from relay_env.support.arrays import Array, ComplexArray, IntArray, Observation


class ChannelViews(NamedTuple):
    ma: ComplexArray  # [..., cluster, relay, relay antenna, stream]
    bc: ComplexArray  # [..., cluster, relay, user, user antenna, stream]


def observation_space(config: Config) -> spaces.Dict:
    """One environment's observations."""

    def box(size: int, low: float, high: float) -> spaces.Box:
        return spaces.Box(np.float32(low), np.float32(high), (size,), np.float32)

    actions = 2 * config.links
    parts: dict[str, spaces.Space[np.ndarray]] = {
        "distance": box(actions, 0, LARGEST),
        "buffer": box(config.buffers, 0, 1),
        "age": box(config.buffers * config.depth, 0, config.deadline or LARGEST),
        "action_mask": spaces.MultiBinary(actions),
    }
    if config.observation == "csi":
        for key, shape in zip(("csi_ma", "csi_bc"), channel_shapes(config), strict=True):
            parts[key] = box(2 * math.prod(shape), -LARGEST, LARGEST)
    else:
        parts["link_reward"] = box(actions, -LARGEST, LARGEST)
    if config.fairness_weight:
        parts["service"] = box(config.clusters, 0, 1)
    return spaces.Dict(parts)


def channel_views(observation: Observation, config: Config) -> ChannelViews:
    """The estimates Ĥ in one observation or a batch, as complex arrays that share its memory."""
    if "csi_ma" not in observation:
        raise ValueError('this observation holds no channels: it needs observation="csi"')
    flats = (np.ascontiguousarray(observation[key], np.float32) for key in ("csi_ma", "csi_bc"))
    pairs = zip(flats, channel_shapes(config), strict=True)
    return ChannelViews(
        *(h.view(np.complex64).reshape(*h.shape[:-1], *shape) for h, shape in pairs)
    )


def by_buffer(config: Config, per_action: Array) -> Array:
    """[row, action] as [row, mode, buffer, link to that buffer]."""
    return per_action.reshape(len(per_action), 2, config.buffers, -1)


def buffer_levels(config: Config, observation: Observation) -> IntArray:
    """[..., buffer]: the groups that each buffer holds."""
    return np.asarray(np.rint(observation["buffer"] * config.depth), np.int64)
