"""Link features such as `link_reward`, worked out from the CSI of a default observation.

With them, a policy that reads such features can act in `gym.make(id)` as it comes.
"""

import functools
import threading
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from relay_env.channels import layout
from relay_env.channels.belief import Belief
from relay_env.config import Config
from relay_env.network.mechanism import BuiltIn, mechanisms_of
from relay_env.network.observation import (
    buffer_levels,
    channel_views,
    kernel_ready,
    observation_space,
    optional_keys,
)
from relay_env.network.remembered import memoised
from relay_env.network.simulator import Simulator, network_of
from relay_env.scenarios import make_call
from relay_env.support.arrays import Observation

_PREDICTED = {"expected_reward", "link_success"}  # under noisy or late CSI, these are predictions
_OF_STORED_GROUPS = {"link_reward", "expected_reward", "intact"}  # under reward="goodput"
_DERIVABLE = _PREDICTED | _OF_STORED_GROUPS | {"counts"}


def check_full_view(observation: object, policy: str, config: Config, kind: str | None) -> None:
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
    batch: Observation, reads: Collection[str], config: Config, kind: str | None, policy: str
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
    layout.pack(config, *channel_views(batch, config), known)
    if config.reward == "goodput":
        _load_buffers(simulator, batch)
    space = _space(config)
    given: dict[str, Any] = {
        key: space[key] for key in ("action_mask", "distance", "csi_age") if key in space.spaces
    }
    features = kernel_ready(batch, given)
    simulator.add_link_features(features, known)
    return batch | {key: features[key] for key in derivable}


_space = functools.lru_cache(maxsize=8)(observation_space)


@memoised(64)
def _is_derivable(config: Config, key: str) -> bool:
    offered = {*optional_keys(config.replace(observation="full")), "counts", "link_success"}
    if key not in _DERIVABLE & offered:
        return False
    for mechanism in mechanisms_of(config):
        if mechanism.defines("chances") and not isinstance(mechanism, BuiltIn):
            return False  # its chances may rest on state that only the real network has
    if key in _PREDICTED and Belief(config).needs_history:
        return False
    if key in _OF_STORED_GROUPS and config.reward == "goodput":
        # No observation shows the errors in a stored group, or that it was there from the start.
        return network_of(config).clean and not config.initial_groups
    return True


@memoised(8)
def _calculator(config: Config, keys: tuple[str, ...], rows: int, thread: int) -> Simulator:
    """A simulator that plays no slot. Each thread has its own, since it is scratch space."""
    return Simulator(config.replace(observation="full"), rows, reads=keys)


def _load_buffers(simulator: Simulator, batch: Observation) -> None:
    """Stored groups have no errors here, so each is worth its packets unless it is late."""
    config, buffers = simulator.config, simulator.buffers
    buffers.level[:] = buffer_levels(config, batch).clip(0, config.depth)
    if config.deadline:
        buffers.error[:] = np.reshape(batch["age"] > config.deadline, buffers.error.shape)
