"""The observation's keys, their spaces, and shaped views of the flat arrays."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from relay_env.channels.layout import channel_shapes
from relay_env.config import Config
from relay_env.network.actions import Actions
from relay_env.network.constants import LARGEST
from relay_env.network.mechanism import (
    Assumption,
    Mechanism,
    acting_mechanisms,
    built_in,
    hops_can_fail,
    in_the_way,
    mechanisms_of,
)
from relay_env.scenarios import ConfigLike, as_config
from relay_env.support.arrays import Array, ComplexArray, FloatArray, IntArray, Observation
from relay_env.support.validation import choice

PER_ACTION: tuple[str, ...] = (
    "action_mask",
    "distance",
    "link_reward",
    "expected_reward",
    "link_success",
    "counts",
)
PER_ACTION += "tracked_success", "coming_success"
_OWN_KEYS = *PER_ACTION, "buffer", "age", "intact", "csi_ma", "csi_bc"


class ChannelViews(NamedTuple):
    ma: ComplexArray  # [..., cluster, relay, relay antenna, stream]
    bc: ComplexArray  # [..., cluster, relay, user, user antenna, stream]


class Shown(NamedTuple):
    """A key that a mechanism adds to the observation."""

    key: str
    scope: str  # what it has one value for
    size: int
    low: float
    high: float

    def columns(self, config: Config) -> IntArray:
        """[sending action]: which of its values concerns that action."""
        _, mode, cluster, relay, buffer = Actions(config).parts()
        link = (mode * config.clusters + cluster) * config.relays + relay
        own = {"link": link, "buffer": buffer, "cluster": cluster, "relay": relay}
        return own.get(self.scope, 0 * link)

    def scaled(self, values: Array) -> FloatArray:
        """From −1 to 1 over its range, or without one its logarithm."""
        if self.high - self.low < LARGEST:
            return np.asarray((values - self.low) * (2 / (self.high - self.low)) - 1)
        return np.asarray(np.copysign(np.log1p(np.abs(values)), values) / 2)


def shown_by(mechanism: Mechanism, config: Config) -> list[Shown]:
    sizes = {"link": 2 * config.links, "buffer": config.buffers, "cluster": config.clusters}
    sizes |= {"relay": config.relays, "row": 1}
    found = []
    for key, said in mechanism.shows.items():
        parts = (said, -LARGEST, LARGEST) if isinstance(said, str) else said
        if not (isinstance(parts, tuple | list) and len(parts) == 3 and parts[1] < parts[2]):
            raise ValueError(f"mechanism {mechanism.name}: shows[{key!r}] needs (scope, low, high)")
        scope = choice(f"scope of mechanism {mechanism.name}", parts[0], sizes)
        found.append(Shown(key, scope, sizes[scope], float(parts[1]), float(parts[2])))
    return found


def shown_keys(config: Config) -> list[Shown]:
    """Those of all its mechanisms."""
    found: dict[str, Shown] = {}
    for mechanism in mechanisms_of(config):
        for shown in shown_by(mechanism, config):
            if shown.key in found or shown.key in _OWN_KEYS:
                raise ValueError(f"mechanism {mechanism.name}: the key {shown.key!r} is taken")
            found[shown.key] = shown
    return [*found.values()]


def optional_keys(config: Config) -> tuple[str, ...]:
    """The costly keys that the config's kind of observation holds."""
    extra = [key for mechanism in built_in(config) for key in mechanism.extra_keys]
    if hops_can_fail(config):
        if acting_mechanisms(config):
            shows_success = not in_the_way(config, [Assumption.CHANCES])
        else:
            shows_success = config.offers_idle
        if shows_success:
            extra.append("link_success")
    csi, features = ("csi_ma", "csi_bc"), ("link_reward", *extra)
    packets = ("link_success", "intact") if config.reward == "goodput" else ()
    full = *csi, *features, "expected_reward", *packets
    return tuple(
        dict.fromkeys({"csi": csi, "features": features, "full": full}[config.observation])
    )


def observation_space(config: Config) -> spaces.Dict:
    """One environment's observations."""

    def box(size: int, low: float, high: float) -> spaces.Box:
        return spaces.Box(np.float32(low), np.float32(high), (size,), np.float32)

    actions, places = config.actions, config.buffers * config.depth
    parts: dict[str, spaces.Space[np.ndarray]] = {
        "distance": box(actions, 0, LARGEST),
        "buffer": box(config.buffers, 0, 1),
        "age": box(places, 0, (config.late == "drop" and config.deadline) or LARGEST),
        "action_mask": spaces.MultiBinary(actions),
    }
    ma, bc = (2 * math.prod(shape) for shape in channel_shapes(config))
    optional = {
        "csi_ma": (ma, -LARGEST, LARGEST),
        "csi_bc": (bc, -LARGEST, LARGEST),
        "link_reward": (actions, -LARGEST, LARGEST),
        "expected_reward": (actions, -LARGEST, LARGEST),
        "link_success": (actions, 0, 1),
        "tracked_success": (actions, 0, 1),
        "coming_success": (actions, 0, 1),
        "tracked_age": (2 * config.links, 0, LARGEST),
        "coming_age": (2 * config.links, 0, LARGEST),
        "intact": (places, 0, 1),
    }
    parts |= {key: box(*optional[key]) for key in optional_keys(config)}
    parts |= {shown.key: box(*shown[2:]) for shown in shown_keys(config)}
    return spaces.Dict(parts)


def channel_views(observation: Observation, config: ConfigLike) -> ChannelViews:
    """The estimates Ĥ in one observation or a batch, as complex arrays that share its memory."""
    if not isinstance(observation, Mapping):
        raise ValueError("channel_views takes a dict observation first, and then the network")
    if "csi_ma" not in observation:
        raise ValueError('this observation holds no channels: it needs observation="csi"')
    flats = (np.ascontiguousarray(observation[key], np.float32) for key in ("csi_ma", "csi_bc"))
    pairs = zip(flats, channel_shapes(as_config(config)), strict=True)
    return ChannelViews(
        *(h.view(np.complex64).reshape(*h.shape[:-1], *shape) for h, shape in pairs)
    )


def kernel_ready(batch: Observation, parts: Mapping[str, spaces.Space[Any]]) -> Observation:
    """The keys of `parts`, each [row, value] in its space's type and in C order.

    A kernel is compiled for the arrays of its first call, and would misread any others.
    """
    ready: Observation = {}
    for key, space in parts.items():
        if key not in batch:
            raise ValueError(f"the observation lacks {key!r}")
        values = np.asarray(batch[key])
        if key == "action_mask" and values.dtype != space.dtype:
            values = values != 0
        ready[key] = np.ascontiguousarray(values, space.dtype)
        needed = len(next(iter(ready.values()))), *(space.shape or ())
        if ready[key].shape != needed:
            raise ValueError(f"{key} must have shape (rows, {needed[1]}), found {values.shape}")
    return ready


def by_buffer(config: Config, per_action: Array) -> Array:
    """[row, action] as [row, mode, buffer, way], where a way is a power level and a link."""
    return Actions(config).by_buffer(per_action)


def by_action(config: Config, per_way: Array) -> Array:
    """The reverse of `by_buffer`."""
    return Actions(config).by_action(per_way)


def buffer_levels(config: Config, observation: Observation) -> IntArray:
    """[..., buffer]: the groups that each buffer holds."""
    return np.asarray(np.rint(observation["buffer"] * config.depth), np.int64)


def narrowed(batch: Observation, action_masks: Array | None) -> Observation:
    """The batch with only those actions valid that a caller's own masks allow too."""
    if action_masks is None:
        return batch
    mask = batch["action_mask"]
    return batch | {"action_mask": mask * np.reshape(action_masks, mask.shape).astype(bool)}
