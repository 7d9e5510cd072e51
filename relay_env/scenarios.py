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
_RANKED = tuple(SCENARIOS)  # their -v0 twins rank clusters, and their -v1 twins choose buffers
SCENARIOS["MWMaxLinkTraffic-v0"] = {
    "snr_db": 7.0,
    "arrival_rate": 0.08,
    "queue_size": 8,
    "retransmit": True,
    "reward": "backlog",
    "loss_weight": 20.0,
    "initial_fill": 0.0,
}
SCENARIOS["OneWayOnTime-v0"] = SCENARIOS["OneWayMaxLink-v0"] | {
    "relays": 10,
    "buffer_size": 10,
    "snr_db": 29.0,
    "target_rate": 4.0,
    "deadline": 6,
    "late": "keep",
    "packets": "ideal",
    "idle": True,
    "reward": "goodput",
    "initial_fill": 0.0,
}
SCENARIOS["MWMaxLinkOverheard-v0"] = SCENARIOS["MWMaxLinkTraffic-v0"] | {
    "arrival_rate": 0.06,
    "fading": "jakes",
    "doppler": 0.02,
    "pilots": "overheard",
}


def compact_id(env_id: str) -> str:
    """The id of the twin with the compact view."""
    return env_id.replace("-v", "Compact-v")


def ids_of(env_id: str) -> dict[str, dict[str, Any]]:
    """An id and its compact twins, each with the keywords that it adds."""
    ids: dict[str, dict[str, Any]] = {env_id: {}, compact_id(env_id): {}}
    if env_id in _RANKED:
        ids[compact_id(env_id).replace("-v0", "-v1")] = {"view_version": 1}
    return ids


def network_id(env_id: str) -> str:
    """The entry of `SCENARIOS` behind an id or a compact twin."""
    ids = {twin: name for name in SCENARIOS for twin in ids_of(name)}
    return ids[choice("id", env_id, ids)]


def scenario(env_id: str, /, **fields: Any) -> Config:
    """The config of a registered id, with some fields changed."""
    return Config(**{**SCENARIOS[network_id(env_id)], **fields})


def register() -> None:
    for env_id, fields in SCENARIOS.items():
        for name, keywords in ids_of(env_id).items():
            kind = "Relay" if name == env_id else "Compact"
            gym.register(
                name,
                entry_point=f"relay_env:{kind}Env",
                vector_entry_point=f"relay_env:{kind}VectorEnv",
                max_episode_steps=EPISODE_SLOTS,
                kwargs=fields | keywords,
            )
