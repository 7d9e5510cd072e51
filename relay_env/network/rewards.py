"""The link terms of the reward, by the name that `Config.reward` takes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from relay_env.config import Config
from relay_env.link import phy
from relay_env.support import plugins, tables
from relay_env.support.arrays import Array, FloatArray


class Links(Protocol):
    """What a preview may ask of the simulator that calls it."""

    config: Config

    def link_errors(self) -> FloatArray: ...
    def link_rates(self) -> FloatArray: ...
    def oldest_intact(self) -> FloatArray: ...


def _error_preview(simulator: Links, distance: FloatArray) -> FloatArray:
    return -simulator.link_errors()


class Reward(NamedTuple):
    """A link term."""

    earned: Callable[[Array], Array]  # from the slot's outcomes, [row]; 0 for an idle slot
    preview: Callable[[Any, FloatArray], FloatArray] = _error_preview  # [row, action]
    idle: float = -1.0  # what a masked action gets instead: less than `earned` can be


def _minus(field: str, outcome: Array) -> Array:
    return -outcome[field]


def _rate(outcome: Array) -> Array:
    return outcome["rate"]


def _goodput(outcome: Array) -> Array:
    return np.asarray(outcome["packets"] - outcome["packet_errors"])


def _pep_preview(simulator: Links, distance: FloatArray) -> FloatArray:
    return -phy.worst_case_pep(distance, simulator.config.energy_per_antenna)


def _rate_preview(simulator: Links, distance: FloatArray) -> FloatArray:
    return simulator.link_rates()


def _goodput_preview(simulator: Links, distance: FloatArray) -> FloatArray:
    """0 for MA. For BC, the packets expected to have survived the relay and to survive this hop."""
    config = simulator.config
    preview = np.zeros_like(distance)
    hop = np.exp(config.packet_bits * np.log1p(-simulator.link_errors()[:, config.links :]))
    stored = np.repeat(simulator.oldest_intact(), config.links // config.buffers, axis=1)
    preview[:, config.links :] = 2 * config.antennas * stored * hop
    return preview


REWARDS: dict[str, Reward] = tables.REWARDS
REWARDS |= {
    "ber": Reward(partial(_minus, "link_error")),
    "pep": Reward(partial(_minus, "pep"), _pep_preview),
    "sum_rate": Reward(_rate, _rate_preview),
    "goodput": Reward(_goodput, _goodput_preview),
}


def reward_named(name: str) -> Reward:
    """A built-in reward, or a user's `Reward` or plain function of the outcomes."""
    if name in REWARDS:
        return REWARDS[name]
    own = plugins.resolve(name)
    reward = own if isinstance(own, Reward) else Reward(own)
    return reward._replace(earned=partial(_checked, name, reward))


def _checked(name: str, reward: Reward, outcome: Array) -> Array:
    value = np.asarray(reward.earned(outcome), np.float64)
    if value.shape != outcome.shape:
        raise ValueError(f"reward {name} must return shape {outcome.shape}, found {value.shape}")
    valid = ~outcome["invalid_action"]
    if not (np.isfinite(value[valid]) & (value[valid] > reward.idle)).all():
        raise ValueError(
            f"reward {name} must be finite and above the {reward.idle:g} that a masked action "
            "gets. For a lower range, name a relay_env.Reward(function, idle=...) instead"
        )
    return np.where(valid, value, 0.0)
