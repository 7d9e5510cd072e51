"""The observation's keys, their spaces, and shaped views of the flat arrays."""

import math
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from relay_env.channels.layout import channel_shapes
from relay_env.config import Config
from relay_env.network.quality.kernels import LARGEST
from relay_env.support.arrays import Array, ComplexArray, IntArray, Observation


class ChannelViews(NamedTuple):
    ma: ComplexArray  # [..., cluster, relay, relay antenna, stream]
    bc: ComplexArray  # [..., cluster, relay, user, user antenna, stream]


def optional_keys(config: Config) -> tuple[str, ...]:
    """The costly keys that the config's kind of observation holds."""
    csi, features = ("csi_ma", "csi_bc"), ("link_reward",)
    packets = ("link_success", "intact") if config.reward == "goodput" else ()
    full = *csi, *features, "expected_reward", *packets
    return {"csi": csi, "features": features, "full": full}[config.observation]


def observation_space(config: Config) -> spaces.Dict:
    """One environment's observations."""

    def box(size: int, low: float, high: float) -> spaces.Box:
        return spaces.Box(np.float32(low), np.float32(high), (size,), np.float32)

    actions, places = config.actions, config.buffers * config.depth
    parts: dict[str, spaces.Space[np.ndarray]] = {
        "distance": box(actions, 0, LARGEST),
        "buffer": box(config.buffers, 0, 1),
        "age": box(places, 0, config.deadline or LARGEST),
        "action_mask": spaces.MultiBinary(actions),
    }
    ma, bc = (2 * math.prod(shape) for shape in channel_shapes(config))
    optional = {
        "csi_ma": (ma, -LARGEST, LARGEST),
        "csi_bc": (bc, -LARGEST, LARGEST),
        "link_reward": (actions, -LARGEST, LARGEST),
        "expected_reward": (actions, -LARGEST, LARGEST),
        "link_success": (actions, 0, 1),
        "intact": (places, 0, 1),
    }
    parts |= {key: box(*optional[key]) for key in optional_keys(config)}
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
    """[row, action] as [row, mode, buffer, way], where a way is a power level and a link."""
    split = per_action.reshape(
        len(per_action), -1, 2, config.buffers, config.links // config.buffers
    )
    return split.transpose(0, 2, 3, 1, 4).reshape(len(per_action), 2, config.buffers, -1)


def by_action(config: Config, per_way: Array) -> Array:
    """The reverse of `by_buffer`."""
    split = per_way.reshape(len(per_way), 2, config.buffers, -1, config.links // config.buffers)
    return split.transpose(0, 3, 1, 2, 4).reshape(len(per_way), -1)


def buffer_levels(config: Config, observation: Observation) -> IntArray:
    """[..., buffer]: the groups that each buffer holds."""
    return np.asarray(np.rint(observation["buffer"] * config.depth), np.int64)


def narrowed(batch: Observation, action_masks: Array | None) -> Observation:
    """The batch with only those actions valid that a caller's own masks allow too."""
    if action_masks is None:
        return batch
    mask = batch["action_mask"]
    return batch | {"action_mask": mask * np.reshape(action_masks, mask.shape).astype(bool)}
