"""A learned model of a link's error rate, as a function of its channel matrix."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from agents.csi.kernel import log_sum_exp
from agents.gram import quadratic_forms, soft_maximum
from relay_env import channel_views
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import Assumption, Power, why_unsupported
from relay_env.network.actions import actions_of
from relay_env.network.hop_rewards import reward_of
from relay_env.support.arrays import ComplexArray, FloatArray, Observation

READS = ("csi_ma", "csi_bc", "buffer", "age", "action_mask")
_FEWEST_PROBES, _MOST_PROBES = 16, 512


class Probes(nn.Module):
    """log error = log Σ exp(bias − ‖H·probe‖²), summed over receivers and learned complex probes.

    The form says that errors fall with quadratic forms of H. It knows neither the constellation
    nor the receiver. A `temperature` above 1 lets more of the probes share in the sum.
    """

    def __init__(self, streams: int, count: int, amplitude: float = 1.0) -> None:
        super().__init__()
        spread = 0.7 * amplitude / math.sqrt(streams)
        self.probes = nn.Parameter(spread * torch.randn(2, streams, count))
        self.bias = nn.Parameter(torch.full((count,), -3.0))

    def forward(self, grams: Tensor, temperature: float = 1.0) -> Tensor:
        """`gram_features` [sample, receiver, stream²] to log errors [sample]."""
        exponents = self.bias - grams @ (quadratic_forms(self.probes) / temperature)
        return temperature * soft_maximum(exponents.flatten(-2))

    @torch.no_grad()
    def frozen(self, temperature: float = 1.0) -> "FrozenProbes":
        weights = -quadratic_forms(self.probes).T / temperature
        return FrozenProbes(weights.numpy().copy(), self.bias.numpy().copy(), temperature)


class FrozenProbes(NamedTuple):
    """A copy of `Probes` for the kernel, which is some ten times as fast as torch."""

    weights: FloatArray
    bias: FloatArray
    temperature: float

    def log_errors(self, channels: ComplexArray) -> FloatArray:
        """Complex [..., receiver, antenna, stream] to [...]."""
        each = log_sum_exp(channels, self.weights, self.bias)
        total = each[..., 0]
        if each.shape[-1] == 2:  # NumPy's own logaddexp is not vectorised
            gap = np.minimum(np.abs(total - each[..., 1]), 30)
            total = np.maximum(total, each[..., 1]) + np.log(1 + np.exp(-gap))
        return np.asarray(np.float32(self.temperature) * total)


class LinkModel(nn.Module):
    """`Probes` for the multiple-access links, and others for the broadcast links."""

    def __init__(self, config: CoreConfig, counts: tuple[int, ...] | None = None) -> None:
        check_task(config)
        super().__init__()
        self.config, self.amplitude = config, math.sqrt(config.energy_per_antenna)
        streams = config.users * config.antennas, config.antennas
        # A longer symbol vector can be mistaken in more ways.
        counts = counts or tuple(
            min(max(4 ** (each * config.symbol_bits), _FEWEST_PROBES), _MOST_PROBES)
            for each in streams
        )
        pairs = zip(streams, counts, strict=True)
        self.modes = nn.ModuleList(Probes(*pair, self.amplitude) for pair in pairs)

    @classmethod
    def shaped_like(cls, config: CoreConfig, weights: Mapping[str, Tensor]) -> Self:
        """One with as many probes as a stored agent has."""
        biases = (weights.get(f"links.modes.{mode}.bias", ()) for mode in range(2))
        return cls(config, tuple(map(len, biases)))

    def frozen(self) -> "LinkPredictor":
        ma, bc = (probes.frozen() for probes in self.modes)  # type: ignore[operator]
        return LinkPredictor(self.config, ma, bc)


@dataclass(frozen=True)
class LinkPredictor:
    """A `LinkModel` as it stands now, for acting."""

    config: CoreConfig
    ma: FrozenProbes
    bc: FrozenProbes

    def log_errors(self, observation: Observation) -> FloatArray:
        """[row, action]."""
        ma, bc = channels_by_link(observation, self.config)
        return np.concatenate([self.ma.log_errors(ma), self.bc.log_errors(bc)], axis=1)

    def __call__(self, observation: Observation) -> Observation:
        """All that the rest of the agent sees: the buffers, the mask and its own `link_reward`."""
        kept = {key: observation[key] for key in ("action_mask", "age", "buffer")}
        return kept | {"link_reward": -np.exp(self.log_errors(observation).clip(-80, 0))}


def channels_by_link(observation: Observation, config: CoreConfig) -> list[ComplexArray]:
    """For each mode, [row, link, receiver, antenna, stream]."""
    ma, bc = channel_views(observation, config)
    return [h.reshape(len(h), config.links, -1, *h.shape[-2:]) for h in (ma, bc)]


def check_task(config: CoreConfig) -> None:
    """The reward must be one link's error rate, less a known charge for the stored groups."""
    reward, declared, table = reward_of(config), config.declared, actions_of(config)
    if not reward.rests_on_rare_slots or reward.counts_outages or declared.reward_scale:
        raise ValueError("the csi agent needs reward ber or pep, and no fairness_weight")
    has_one_level = table.count == table.relayed and config.levels == 1 and not table.cost.any()
    if declared.hops_can_fail or config.broadcast != "single" or not has_one_level:
        raise ValueError(
            "the csi agent models one link's error at one power: it takes no target_rate, "
            "broadcast code, power_levels_db or energy_weight"
        )
    if reason := why_unsupported(config, [Assumption.CHARGES], [Power.DROPS]):
        raise ValueError(f"the csi agent does not fit this network: {reason}")
