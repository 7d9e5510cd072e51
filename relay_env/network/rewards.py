"""The link terms of the reward, by the name that `Config.reward` takes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from relay_env.config import Config
from relay_env.link import phy
from relay_env.network.constants import OUTAGE_ERROR, OUTAGE_PEP
from relay_env.support import plugins, tables
from relay_env.support.arrays import Array, FloatArray


class LinkFigures(Protocol):
    """What a preview may ask of the simulator that calls it."""

    @property
    def config(self) -> Config: ...
    def link_errors(self) -> FloatArray: ...
    def link_rates(self, weakest: bool = False) -> FloatArray: ...
    def oldest_intact(self) -> FloatArray: ...


def _error_preview(simulator: LinkFigures, distance: FloatArray) -> FloatArray:
    return -simulator.link_errors()


class Reward(NamedTuple):
    """A link term."""

    earned: Callable[[Array], Array]  # from the slot's outcomes, [row]; 0 for an idle slot
    preview: Callable[[Any, FloatArray], FloatArray] = _error_preview  # [row, action]
    idle: float = -1.0  # what a masked action gets instead: less than `earned` can be
    reads_bits: bool = True  # whether `earned` needs counted errors; if not, training sends no bits
    from_errors: bool = False  # whether `preview` needs nothing of the links but their errors
    needs_target_rate: bool = False
    in_outage: float | None = None  # what `earned` gives then, for `link_reward`


def _minus(field: str, outcome: Array) -> Array:
    return -outcome[field]


def _rate(outcome: Array) -> Array:
    return outcome["rate"]


def _goodput(outcome: Array) -> Array:
    return np.asarray(outcome["packets"] - outcome["packet_errors"])


def _pep_preview(simulator: LinkFigures, distance: FloatArray) -> FloatArray:
    energies = simulator.config.energies.repeat(2 * simulator.config.links).astype(np.float32)
    return -phy.worst_case_pep(distance * energies, simulator.config.energy_per_antenna)


def _rate_preview(simulator: LinkFigures, distance: FloatArray) -> FloatArray:
    return simulator.link_rates()


def _goodput_preview(simulator: LinkFigures, distance: FloatArray) -> FloatArray:
    """0 for MA. For BC, the packets expected to have survived the relay and to survive this hop."""
    config = simulator.config
    errors = simulator.link_errors().reshape(len(distance), -1, 2, config.links)
    preview, hop = np.zeros_like(errors), np.exp(config.packet_bits * np.log1p(-errors[:, :, 1]))
    stored = np.repeat(simulator.oldest_intact(), config.links // config.buffers, axis=1)
    preview[:, :, 1] = config.users * config.antennas * stored[:, None] * hop
    return preview.reshape(distance.shape)


def _missed(outcome: Array) -> Array:
    return np.asarray(0.0 - outcome["outage"])


def _nothing(simulator: LinkFigures, distance: FloatArray) -> FloatArray:
    return np.zeros_like(distance)


REWARDS: dict[str, Reward] = tables.REWARDS
REWARDS |= {
    "ber": Reward(
        partial(_minus, "link_error"), reads_bits=False, from_errors=True, in_outage=-OUTAGE_ERROR
    ),
    "pep": Reward(partial(_minus, "pep"), _pep_preview, reads_bits=False, in_outage=-OUTAGE_PEP),
    "sum_rate": Reward(_rate, _rate_preview, reads_bits=False, in_outage=0.0),
    "goodput": Reward(_goodput, _goodput_preview, from_errors=True, in_outage=0.0),
    "outage": Reward(
        _missed, _nothing, -2.0, reads_bits=False, needs_target_rate=True, in_outage=-1.0
    ),
}


def takes_info(reward: Reward) -> bool:
    """Whether `earned` also works on one slot's `info`, which is quicker than an array of one."""
    return getattr(reward.earned, "func", reward.earned) in (_minus, _rate, _goodput, _missed)


def in_outage(simulator: LinkFigures) -> Array:
    """[row, action]."""
    return simulator.link_rates(weakest=True) < (simulator.config.target_rate or 0)


def previewed(reward: Reward, simulator: LinkFigures, distance: FloatArray) -> FloatArray:
    """[row, action]: the link term, less the charge for the action's energy."""
    config, terms = simulator.config, reward.preview(simulator, distance)
    if config.target_rate and reward.in_outage is not None:
        terms = np.where(in_outage(simulator), reward.in_outage, terms)
    if config.energy_weight:
        terms = terms - config.energy_weight * config.energies.repeat(2 * config.links)
    return np.asarray(terms, np.float32)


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
