"""The registered ids. An id's dynamics and reward never change; a change gets a new version."""

from typing import Any

import gymnasium as gym

from relay_env.config import Config
from relay_env.support.validation import choice

EPISODE_SLOTS = 1000

SCENARIOS: dict[str, dict[str, Any]] = {
    "MWMaxLink-v0": {},
    "TWMaxLink-v0": {"clusters": 1},
    "TWMaxMin-v0": {"clusters": 1, "initial_fill": 0.0, "coherence_slots": 2, "reciprocal": True},
    "MWMaxLinkDelay-v0": {"delay_weight": 1e-4},
    "MWMaxLinkImperfectCSI-v0": {"csi_beta": 0.5},
    "MWMaxLinkFading-v0": {"doppler": 0.03, "feedback_delay": 2},
    "MWMaxLinkUneven-v0": {"cluster_gain_db": (2.0, 1.0, 0.0, -1.0, -3.0), "fairness_weight": 0.01},
    "MWMaxLinkDeadline-v0": {"deadline": 8, "reward": "goodput", "initial_fill": 0.0},
    "MWMaxLinkPower-v0": {
        "power_levels_db": (-6.0, -3.0, -1.0, 0.0, 1.0, 3.0),
        "energy_weight": 3.5e-3,
    },
    "OneWayMaxLink-v0": {
        "clusters": 1,
        "relays": 3,
        "antennas": 1,
        "buffer_size": 3,
        "buffer_sharing": "relay",
        "snr_db": 10.0,
        "exchange": "one-way",
        "target_rate": 1.0,
        "reward": "outage",
    },
}


def compact_id(env_id: str) -> str:
    """The id of the twin with the compact view."""
    return env_id.replace("-v", "Compact-v")


def network_id(env_id: str) -> str:
    """The entry of `SCENARIOS` behind an id or its compact twin."""
    ids = {name: name for name in SCENARIOS} | {compact_id(name): name for name in SCENARIOS}
    return ids[choice("id", env_id, ids)]


def scenario(env_id: str, /, **fields: Any) -> Config:
    """The config of a registered id, with some fields changed."""
    return Config(**{**SCENARIOS[network_id(env_id)], **fields})


def register() -> None:
    for env_id, fields in SCENARIOS.items():
        for name, kind in ((env_id, "Relay"), (compact_id(env_id), "Compact")):
            gym.register(
                name,
                entry_point=f"relay_env:{kind}Env",
                vector_entry_point=f"relay_env:{kind}VectorEnv",
                max_episode_steps=EPISODE_SLOTS,
                kwargs=dict(fields),
            )
