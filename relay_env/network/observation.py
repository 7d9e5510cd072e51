"""The observation's keys, their spaces, and shaped views of the flat arrays."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from relay_env.channels.layout import blocks, channel_shapes
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import Assumption, Power, acts, all_keep, why_unsupported
from relay_env.interface.declaration import UNBOUNDED
from relay_env.network.hop_rewards import reward_of
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import Array, ComplexArray, IntArray, Observation

CSI_KEYS = "csi_ma", "csi_bc", "csi_direct"  # by mode
TRACKED_KEYS = "tracked_success", "coming_success", "tracked_age", "coming_age"


class ChannelViews(NamedTuple):
    ma: ComplexArray  # [..., cluster, relay, relay antenna, stream]
    bc: ComplexArray  # [..., cluster, relay, user, user antenna, stream]


def csi_sizes(config: CoreConfig) -> dict[str, int]:
    """The real numbers in each mode's key."""
    return dict(zip(CSI_KEYS, map(math.prod, blocks(config)), strict=False))


def has_imperfect_csi(config: CoreConfig) -> bool:
    """Whether the channels that the scheduler sees differ from those that a hop meets."""
    said = config.declared
    return bool(config.csi_beta or config.feedback_delay or said.hears_pilots or said.has_feedback)


def why_no_forecast(config: CoreConfig) -> str | None:
    for each in config.declared.checked:
        if each.mechanism.defines("feedback") and each.mechanism.defines("after"):
            return f"the feedback of {each.mechanism.name} may depend on past actions"
    return why_unsupported(config, [Assumption.CHANCES], set(Power) - {Power.GAIN})


def is_tracked(config: CoreConfig) -> bool:
    """Whether the "features" observation extrapolates overheard channels."""
    is_exact = not (config.csi_beta or config.rician_k or config.declared.has_feedback)
    is_exact &= config.coherence_slots == 1
    is_slow = config.fading == "jakes" and 0.004 <= (config.doppler or 0) <= 0.1
    return config.declared.hears_pilots and is_exact and is_slow and not why_no_forecast(config)


def _link_features(config: CoreConfig) -> list[str]:
    """What the "features" observation shows of every link, beside `link_reward`."""
    declared = config.declared
    asked = {
        key for each in declared.checked if acts(each) for key in each.declaration.link_features
    }
    is_known = all_keep(config, Assumption.CHANCES)
    if has_imperfect_csi(config) and why_no_forecast(config):
        is_known = False
    may_fail = declared.hops_can_fail and ("link_success" in asked or config.offers_idle)
    keys = []
    if (may_fail and is_known) or declared.hears_pilots or reward_of(config).holding_cost:
        keys.append("link_success")
    if "expected_reward" in asked:
        keys.append("expected_reward")
    return [*keys, *TRACKED_KEYS] if is_tracked(config) else keys


def optional_keys(config: CoreConfig) -> tuple[str, ...]:
    """The costly keys that the config's kind of observation holds."""
    config.declared.shown  # noqa: B018 (it refuses a key that is taken)
    csi = CSI_KEYS[: config.modes]
    if config.observation == "csi":
        return csi
    keys = ["link_reward", *_link_features(config)]
    if config.observation == "full":
        keys = [*csi, *keys, "expected_reward"]
        if reward_of(config).counts_packets:
            keys += ["link_success", "intact"]
    return tuple(dict.fromkeys(keys))


def observation_space(config: CoreConfig) -> spaces.Dict:
    """One environment's observations."""

    def box(size: int, low: float, high: float) -> spaces.Box:
        return spaces.Box(np.float32(low), np.float32(high), (size,), np.float32)

    declared, has_joint = config.declared, config.has_joint_actions
    actions, places = config.actions, config.buffers * config.depth
    parts: dict[str, spaces.Space[np.ndarray]] = {
        "distance": box(actions, 0, UNBOUNDED),
        "buffer": box(config.buffers, 0, 1),
        "age": box(places, 0, declared.oldest_age or UNBOUNDED),
        "action_mask": spaces.MultiBinary(actions),
    }
    optional = {
        **{key: (size, -UNBOUNDED, UNBOUNDED) for key, size in csi_sizes(config).items()},
        "link_reward": (actions, -UNBOUNDED, UNBOUNDED),
        "expected_reward": (actions, -UNBOUNDED, UNBOUNDED),
        "link_success": (actions, 0, config.depth if declared.moves_several else 1 + has_joint),
        "tracked_success": (actions, 0, 1),
        "coming_success": (actions, 0, 1),
        "tracked_age": (2 * config.links, 0, UNBOUNDED),
        "coming_age": (2 * config.links, 0, UNBOUNDED),
        "intact": (places, 0, 1),
    }
    if has_joint:
        shape = len(declared.joint), 2
        parts["hop_distance"] = spaces.Box(np.float32(0), np.float32(UNBOUNDED), shape, np.float32)
    parts |= {key: box(*optional[key]) for key in optional_keys(config)}
    parts |= {shown.key: box(shown.size, shown.low, shown.high) for shown in declared.shown}
    return spaces.Dict(parts)


def channel_views(observation: Observation, config: ConfigLike) -> ChannelViews:
    """Return an observation's channel estimates Ĥ, as complex arrays that share its memory.

    Args:
        observation: One dict observation or a batch, with the keys `csi_ma` and `csi_bc`.
        config: The network: a `Config`, an id or an environment.

    Returns:
        A named tuple of the uplinks `ma`, [..., cluster, relay, relay antenna, stream], and the
            downlinks `bc`, [..., cluster, relay, user, user antenna, stream].
    """
    if not isinstance(observation, Mapping):
        raise ValueError("channel_views takes a dict observation first, and then the network")
    if "csi_ma" not in observation:
        raise ValueError('this observation holds no channels: it needs observation="csi"')
    flats = (np.ascontiguousarray(observation[key], np.float32) for key in ("csi_ma", "csi_bc"))
    pairs = zip(flats, channel_shapes(core_config(config)), strict=True)
    return ChannelViews(
        *(h.view(np.complex64).reshape(*h.shape[:-1], *shape) for h, shape in pairs)
    )


def direct_channels(observation: Observation, config: ConfigLike) -> ComplexArray:
    """Return an observation's channel estimates Ĥ of the direct links.

    Args:
        observation: One dict observation or a batch, with the key `csi_direct`.
        config: The network, which must have a `direct_gain_db`: a `Config`, an id or an
            environment.

    Returns:
        A complex array [..., cluster, destination antenna, stream].
    """
    config = core_config(config)
    if "csi_direct" not in observation:
        raise ValueError('direct channels need a direct_gain_db and observation="csi"')
    flat = np.ascontiguousarray(observation["csi_direct"], np.float32).view(np.complex64)
    return flat.reshape(*flat.shape[:-1], config.clusters, config.antennas, config.antennas)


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
            sizes = ", ".join(map(str, needed[1:]))
            raise ValueError(f"{key} must have shape (rows, {sizes}), found {values.shape}")
    return ready


def buffer_levels(config: CoreConfig, observation: Observation) -> IntArray:
    """[..., buffer]: the groups that each buffer holds."""
    return np.asarray(np.rint(observation["buffer"] * config.depth), np.int64)


def source_levels(config: CoreConfig, observation: Observation) -> IntArray | None:
    """[..., cluster]: the groups that wait at the users, or None if they always have data."""
    size = config.declared.source_queue_size
    return np.asarray(np.rint(observation["queue"] * size), np.int64) if size else None


def narrowed(batch: Observation, action_masks: Array | None) -> Observation:
    """The batch with only those actions valid that a caller's own masks allow too."""
    if action_masks is None:
        return batch
    mask = batch["action_mask"]
    return batch | {"action_mask": mask * np.reshape(action_masks, mask.shape).astype(bool)}
