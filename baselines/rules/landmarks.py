"""The published schemes of the direct link, of secrecy and of adaptive rates.

docs/systems.md gives each source, and says where our definition is a reading of it.
"""

import itertools

import numpy as np

from baselines.rules.one_way import link_rates
from baselines.scheduler import Scheduler
from relay_env.config_cache import cached
from relay_env.core_config import CoreConfig
from relay_env.mechanisms import AdaptiveRate
from relay_env.network.actions import DIRECT, actions_of
from relay_env.sampling.independent import independent_slots
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import FloatArray, Observation

_RATES_SAMPLED, _ROUNDS = 2**20, 80


class SwitchedMaxLink(Scheduler):
    """Switched Max-Link, which chooses among the relays' links and the direct links.

    It takes the valid link with the largest minimum distance, after weighting the direct links.

    Args:
        config: A network with a `direct_gain_db`: a `Config`, an id or an environment.
        knob: The factor on a direct link's distance, from 0 to 100.
    """

    fixed_power = uses_direct = True

    @classmethod
    def applies_to(cls, config: CoreConfig) -> bool:
        return config.direct_gain_db is not None

    def __init__(self, config: ConfigLike, knob: float = 1.0) -> None:
        super().__init__(config)
        if not self.applies_to(self.config):
            raise ValueError("SwitchedMaxLink needs a direct_gain_db")
        if not 0 <= knob <= 100:
            raise ValueError(f"knob must be from 0 to 100, not {knob!r}")
        self.knob, modes = knob, self._table.mode[self._fixed_power_actions]
        self._weights = np.where(modes == DIRECT, knob, 1).astype(np.float32)

    def scores(self, observation: Observation) -> FloatArray:
        return observation["distance"] * self._weights


class MaxRatio(Scheduler):
    """Max-Ratio, the secrecy scheme: the valid link with the largest (1 + SNR)/(1 + E).

    E is the eavesdropper's SNR from the link's sender.

    Args:
        config: A network with the mechanism `Eavesdropper`: a `Config`, an id or an environment.
    """

    fixed_power, observation, reads = True, "csi", ("csi_ma", "csi_bc", "eavesdropper_rate")

    @classmethod
    def applies_to(cls, config: CoreConfig) -> bool:
        return config.declared.shows("eavesdropper_rate")

    def __init__(self, config: ConfigLike) -> None:
        super().__init__(config)
        if not self.applies_to(self.config):
            raise ValueError("MaxRatio needs the mechanism Eavesdropper")
        self._energy = float(self.config.energies[self.config.nominal_level])

    def scores(self, observation: Observation) -> FloatArray:
        leaked = observation["eavesdropper_rate"]
        if self._energy != 1 or "power_share" in observation:
            energy = self._energy * observation.get("power_share", 1)
            leaked = np.log2(1 + energy * (4**leaked - 1)) / 2
        return link_rates(self.config, observation) - leaked


class AdaptiveLinkSelection(Scheduler):
    """Adaptive link selection, the scheme for adaptive rates: the largest weighted rate wins.

    A valid link of rate C scores μ·C if it leads into a buffer, and (1 − μ)·C if it leads out.

    Args:
        config: A network with `broadcast="single"`: a `Config`, an id or an environment.

    Attributes:
        weights: Each buffer's μ. With endless buffers, it makes as much enter as leaves.
        endless_rate: The rate that endless buffers would deliver, in bit/s/Hz.
    """

    fixed_power, observation, reads = True, "csi", ("csi_ma", "csi_bc")

    @classmethod
    def applies_to(cls, config: CoreConfig) -> bool:
        is_adaptive = any(each.recipe.kind is AdaptiveRate for each in config.declared.installed)
        return is_adaptive and config.broadcast == "single"

    def __init__(self, config: ConfigLike) -> None:
        super().__init__(config := core_config(config))
        if config.broadcast != "single":
            raise ValueError("AdaptiveLinkSelection needs broadcast='single'")
        network = config.replace(observation="csi")
        name = f"link selection for {config.buffers} buffers"
        *weights, self.endless_rate = cached(name, network, lambda: _balanced(network), "links")
        self.weights = np.array(weights)
        table, actions = self._table, self._fixed_power_actions
        by_buffer = np.array([self.weights, 1 - self.weights], np.float32)
        self._by_link = by_buffer[table.mode[actions], table.buffer[actions]]

    def scores(self, observation: Observation) -> FloatArray:
        return link_rates(self.config, observation) * self._by_link


def _balanced(config: CoreConfig) -> list[float]:
    """Each buffer's μ, and then the rate that is delivered."""
    batches = (link_rates(config, batch) for batch in independent_slots(config, None))
    first = next(batches)
    rates = np.concatenate([first, *itertools.islice(batches, _RATES_SAMPLED // first.size)])
    rates = actions_of(config).by_buffer(rates.reshape(len(rates), -1)).max(axis=3)
    rates = rates.reshape(len(rates), -1)
    odds = np.zeros(config.buffers)  # log(μ/(1 − μ))
    for step in np.geomspace(0.4, 0.02, _ROUNDS):
        weights = 1 / (1 + np.exp(-odds))
        best = (rates * np.concatenate([weights, 1 - weights], dtype=np.float32)).argmax(axis=1)
        carried = np.bincount(best, rates[np.arange(len(rates)), best], 2 * config.buffers)
        entering, leaving = carried.reshape(2, -1) / len(rates)
        odds -= step * (entering - leaving) / (entering + leaving + 1e-12)
    return [*weights.tolist(), float(np.minimum(entering, leaving).sum())]
