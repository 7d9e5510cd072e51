"""Link features such as `link_reward`, worked out from the CSI of a default observation.

With them, a policy that reads such features can act in `gym.make(id)` as it comes.
"""

import functools
import threading
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from relay_env.channels import layout
from relay_env.channels.kalman import KalmanFilter
from relay_env.channels.seeding import Episode, replica_keys
from relay_env.config_cache import memoised
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import judges_by_links_alone
from relay_env.network.hop_rewards import REWARDS, reward_of
from relay_env.network.observation import (
    buffer_levels,
    channel_views,
    direct_channels,
    kernel_ready,
    observation_space,
    optional_keys,
    source_levels,
)
from relay_env.scenarios import make_call
from relay_env.simulator import Simulator
from relay_env.support.arrays import Observation

_PREDICTED = {"expected_reward", "link_success"}  # under noisy or late CSI, these are predictions
_REWARDS = {"link_reward", "expected_reward"}
_OF_STORED_GROUPS = {"link_reward", "expected_reward", "intact"}  # under reward="goodput"
_DERIVABLE = _PREDICTED | _OF_STORED_GROUPS | {"counts"}


def check_full_view(observation: object, policy: str, config: CoreConfig, kind: str | None) -> None:
    """Refuse the observation of a compact view or a wrapper, and the pair that `reset` returns."""
    if isinstance(observation, Mapping) and {"action_mask", "buffer"} <= observation.keys():
        return
    if isinstance(observation, tuple):
        raise ValueError(f"{policy} got a tuple: reset() returns (observation, info)")
    raise ValueError(
        f"{policy} needs the dict that {make_call(config, kind or 'csi')} gives, with its "
        f"action_mask and buffer, and got a {type(observation).__name__} without them"
    )


def with_link_features(
    batch: Observation, reads: Collection[str], config: CoreConfig, kind: str | None, policy: str
) -> Observation:
    """The batch with every key in `reads`, those that it lacks being computed from its CSI.

    Where the CSI does not suffice, the error names the `policy`, and the call that gives it the
    `kind` of observation that it needs. "counts" is optional, and is added only where it can be.
    """
    missing = tuple(key for key in reads if key not in batch)
    if not missing:
        return batch
    if "csi_ma" in batch:
        derivable = tuple(key for key in missing if _is_derivable(config, key))
    else:
        derivable = ()
    for key in missing:
        if key not in derivable and key != "counts":
            raise ValueError(
                f"{policy} reads {key!r}, which this observation lacks and does not determine. "
                f"It needs observation={kind or 'full'!r}: {make_call(config, kind or 'full')}"
            )
    if not derivable:
        return batch
    rows = len(batch["action_mask"])
    simulator = _calculator(config, derivable, rows, threading.get_ident())
    known = layout.allocate(config, rows)
    direct = [direct_channels(batch, config)] if config.has_direct_links else []
    layout.pack(config, [*channel_views(batch, config), *direct], known)
    if simulator.reward.counts_packets or config.declared.moves_several:
        _load_buffers(simulator, batch)
    space = _space(config)
    read = "action_mask", "distance", "csi_age", "hop_distance"
    given: dict[str, Any] = {key: space[key] for key in read if key in space.spaces}
    features = kernel_ready(batch, given)
    if simulator.links.joint:
        simulator.links.joint.read_gains(features)
    assert simulator.features
    if simulator.features.forecast:
        simulator.features.forecast.update(config.feedback_delay, known)
    simulator.features.add(features, 0, known, simulator.links.combined(known)[0])
    return batch | {key: features[key] for key in derivable}


_space = functools.lru_cache(maxsize=8)(observation_space)


@memoised(64)
def _is_derivable(config: CoreConfig, key: str) -> bool:
    offered = {*optional_keys(config.replace(observation="full")), "counts", "link_success"}
    if key not in _DERIVABLE & offered:
        return False
    declared = config.declared
    is_scaled = declared.has_gain or config.has_joint_actions
    if is_scaled and (declared.energy_price or config.reward not in REWARDS) and key in _REWARDS:
        return False  # the CSI does not tell how much of a gain is power
    if not all(map(judges_by_links_alone, declared.checked)):
        return False  # its chances may rest on state or draws that only the real network has
    if key in _PREDICTED and KalmanFilter(config).needs_history:
        return False
    if key in _OF_STORED_GROUPS and reward_of(config).counts_packets:
        # No observation shows the errors in a stored group, or that it was there from the start.
        if declared.marks_late and not declared.age_limit:
            return False
        return declared.is_error_free and not config.initial_groups
    return True


@memoised(8)
def _calculator(config: CoreConfig, keys: tuple[str, ...], rows: int, thread: int) -> Simulator:
    """A simulator that plays no slot. Each thread has its own, since it is scratch space."""
    simulator = Simulator(config.replace(observation="full"), rows, reads=keys)
    simulator.hooks.reset(Episode(replica_keys(0, rows)))
    return simulator


def _load_buffers(simulator: Simulator, batch: Observation) -> None:
    """Stored groups have no errors here, so each is worth its packets unless it is late."""
    config, buffers = simulator.config, simulator.buffers
    buffers.level[:] = buffer_levels(config, batch).clip(0, config.depth)
    if (waiting := source_levels(config, batch)) is not None:
        simulator.sources.level[:] = waiting.clip(0, simulator.sources.born.shape[2])
    if age_limit := config.declared.age_limit:
        buffers.error[:] = np.reshape(batch["age"] > age_limit, buffers.error.shape)
