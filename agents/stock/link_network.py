"""The network of `LinkPolicy`.

Each link has a few features: its minimum distance, what a learned encoder makes of its channel
matrix, and whatever the mechanisms show of it. A link's logit is a weighted sum of them, and the
weights come from a small network that sees the link's mode and buffer, and all the other buffers.
A joint action's logit starts from those of its two links.
"""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from agents.gram import gram_features, quadratic_forms, soft_maximum
from agents.stock.scored_policy import MASKED
from relay_env import phy
from relay_env.channels.layout import channel_shapes
from relay_env.core_config import CoreConfig
from relay_env.interface.shown import Shown
from relay_env.network.actions import DIRECT, MA, actions_of
from relay_env.network.link_table import columns_of

_LOGIT_GAIN, _VALUE_GAIN = 4, 4  # let weights of order 1 reach the range that an output needs
_STEEPNESS, _CSI = 10, ("csi_ma", "csi_bc")
_JOINT_FEATURES = 3
_AGES = 2  # of a buffer's oldest groups


class ChannelEncoder(nn.Module):
    """A learned strength of a link: the soft minimum of ‖H·probe‖² over probes and receivers."""

    def __init__(self, streams: int, probes: int) -> None:
        super().__init__()
        self.probes = nn.Parameter(torch.randn(2, streams, probes) / streams**0.5)
        self.bias = nn.Parameter(torch.zeros(probes))

    def forward(self, channels: Tensor) -> Tensor:
        """Real [row, link, receiver, antenna, stream, re/im] to [row, link]."""
        rows, links = channels.shape[:2]
        grams = gram_features(channels.movedim(2, 0)).flatten(0, 2).T  # [feature, matrix]
        exponents = torch.addmm(self.bias[:, None], -quadratic_forms(self.probes).T, grams)
        return -soft_maximum(exponents.view(-1, rows * links), 0).view(rows, links)


class LinkNetwork(nn.Module):
    """From a batch of observations to logits [row, action] and values [row, 1]."""

    def __init__(self, config: CoreConfig, width: int, probes: int) -> None:
        super().__init__()
        self.config, self.actions = config, actions_of(config)
        shown = config.declared.shown
        self._of_links = [each for each in shown if each.scope in ("link", "relay")]
        self._of_buffers = [each for each in shown if each.scope not in ("link", "relay")]
        # The link table's columns, for the relays' links and for one uplink into each buffer.
        self._links, into = self.actions.grid[0, :2].ravel(), self.actions.ways[MA, :, 0]
        self._places = {
            each.key: columns_of(config, each.key)[0].places[
                self._links if each in self._of_links else into
            ]
            for each in shown
        }
        self.encoders = nn.ModuleList()
        if config.observation != "features":
            self.encoders.append(ChannelEncoder(config.users * config.antennas, probes))
            self.encoders.append(ChannelEncoder(config.antennas, max(probes // 4, 1)))
        # Where a hop needs a rate, learned steps on its margin can tell which links will count.
        self._least_rate = config.declared.least_rate if self.encoders else None
        # A constant, two for the distance, and the encoder's.
        link_features = 3 + bool(self.encoders) + len(self._of_links)
        if self._least_rate:
            self.step = nn.Linear(len(self._of_links) + 1, 1, bias=False)
            nn.init.zeros_(self.step.weight)
            link_features += 1 + config.declared.moves_several
        if self.actions.joint:
            unit = phy.min_distance(np.ones((1, 1), complex), config.modulation)
            self._snr_per_distance = float(config.energy_per_antenna * config.energies[0] / unit)
            self._target_rate = (config.declared.least_rate or 0.5) / config.antennas
        self._direct_features = 2 + bool(self._least_rate) if config.has_direct_links else 0
        direct_weights = config.levels * self._direct_features
        self._shows_tilts = bool(np.ptp(config.gains_db[0] - config.gains_db[1]))
        buffer_features = 5 + self._shows_tilts + _AGES + len(self._of_buffers)
        self._weights_shape = config.levels, 2, link_features
        self._link_weights = int(np.prod(self._weights_shape))
        joint_weights = config.modes * _JOINT_FEATURES if self.actions.joint else 0
        self._sizes = [self._link_weights, direct_weights, joint_weights, 1]
        self.actor = _BufferLayers(buffer_features, width, sum(self._sizes))
        self.critic = _BufferLayers(buffer_features, width, 1)
        self.luck = nn.Sequential(
            nn.Linear(2 * link_features, width), nn.SiLU(), nn.Linear(width, 1)
        )
        with torch.no_grad():  # at first it prefers links with a large distance
            weights = self.actor.last.bias[: self._link_weights].view(self._weights_shape)
            weights[..., 1] = 1

    def forward(self, observation: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        rows, config = len(observation["buffer"]), self.config
        links, buffers = self._link_features(observation), self._buffer_features(observation)
        weights, direct, joint, idle = (_LOGIT_GAIN * self.actor(buffers)).split(self._sizes, 2)
        # [feature, row, level, mode, buffer, 1] times [feature, row, 1, mode, buffer, link]
        weights = weights.unflatten(2, self._weights_shape).permute(4, 0, 2, 3, 1)
        logits = (weights[..., None] * links[:, :, None]).sum(0).flatten(1)
        if config.has_direct_links:
            logits = torch.cat([logits, self._direct_logits(observation, direct)], 1)
        if self.actions.joint:
            logits = torch.cat([logits, self._joint_logits(observation, logits, joint)], 1)
        if self.actions.idle is not None:
            logits = torch.cat([logits, idle.mean(1)], 1)
        logits = torch.where(observation["action_mask"] > 0, logits, MASKED)

        # The critic also sees the links that the actor favours: they make up the slot's luck.
        chances = logits.detach().clamp(min=-1e4).softmax(1)[:, : self.actions.relayed]
        chances = chances.view(rows, -1, 2, config.links).sum(1)
        favoured = (chances * links.detach().flatten(3)).sum(3).transpose(0, 1).flatten(1)
        return logits, _VALUE_GAIN * self.critic(buffers).mean(1) + self.luck(favoured)

    def _link_features(self, observation: Mapping[str, Tensor]) -> Tensor:
        """[feature, row, mode, buffer, link of that buffer]."""
        config, rows = self.config, len(observation["buffer"])
        distance = observation["distance"][:, : len(self._links)].float()
        snr = distance * (config.energy_per_antenna / 4)
        features = [torch.ones_like(snr), torch.log(snr + 1e-6), 1 - 2 * torch.exp(-snr / 3)]
        if self.encoders:
            strengths = [
                encoder(observation[key].float().view(rows, config.links, -1, *shape[-2:], 2))
                for encoder, key, shape in zip(
                    self.encoders, ("csi_ma", "csi_bc"), channel_shapes(config), strict=True
                )
            ]
            features.append(torch.cat(strengths, 1) / 2)
        shown = [
            _scaled(each, observation[each.key])[:, self._places[each.key]]
            for each in self._of_links
        ]
        features += shown
        if self._least_rate:
            shapes = channel_shapes(config)
            rates = [
                self._rates(observation[key], shape)
                for key, shape in zip(_CSI, shapes, strict=True)
            ]
            features += self._rate_features(observation, torch.cat(rates, 1), shown)
        return torch.stack(features).view(len(features), rows, 2, config.buffers, -1)

    def _rates(self, flat: Tensor, shape: tuple[int, ...]) -> Tensor:
        """[row, link] in units of the least rate, for channels [link..., antenna, stream]."""
        config, streams = self.config, shape[-1]
        links = shape[0] * shape[1]
        h = torch.view_as_complex(flat.float().reshape(len(flat), links, -1, streams, streams, 2))
        if streams == 1:
            logs = torch.log1p(config.energy_per_antenna * h[..., 0, 0].abs().square())
        else:
            gram = (
                torch.eye(streams, device=h.device, dtype=h.dtype)
                + config.energy_per_antenna * h @ h.mH
            )
            logs = torch.linalg.slogdet(gram)[1]
        rates: Tensor = logs.amin(2) / (math.log(4) * (self._least_rate or 1))
        return rates

    def _rate_features(
        self, observation: Mapping[str, Tensor], rates: Tensor, shown: list[Tensor]
    ) -> list[Tensor]:
        """A step where the rate meets a learned threshold, and the groups that it could move."""
        config = self.config
        shift = self.step(torch.stack([torch.ones_like(rates), *shown], 2))[..., 0]
        features = [torch.tanh(_STEEPNESS * (rates - 1 + shift))]
        if config.declared.moves_several:
            levels = observation["buffer"].float() * config.depth
            most = torch.cat([config.depth - levels, levels], 1)
            most = most.repeat_interleave(config.links // config.buffers, 1)
            features.append(torch.minimum(rates.floor(), most) / 2)
        return features

    def _direct_logits(self, observation: Mapping[str, Tensor], weights: Tensor) -> Tensor:
        """[row, direct action]. `weights` is [row, buffer, level and feature]."""
        config, rows = self.config, len(weights)
        distance = observation["distance"][:, self.actions.grid[0, DIRECT, :, 0]].float()
        strength = torch.log(distance * (config.energy_per_antenna / 4) + 1e-6)
        features = [torch.ones_like(strength), strength]
        if self._least_rate:
            shape = config.clusters, 1, config.antennas, config.antennas
            features.append(
                torch.tanh(_STEEPNESS * (self._rates(observation["csi_direct"], shape) - 1))
            )
        weights = weights.reshape(rows, config.clusters, -1, config.levels, len(features)).mean(2)
        logits = (weights * torch.stack(features, 2)[:, :, None]).sum(3) + _LOGIT_GAIN * strength[
            ..., None
        ]
        return logits.transpose(1, 2).flatten(1)

    def _joint_logits(
        self, observation: Mapping[str, Tensor], alone: Tensor, weights: Tensor
    ) -> Tensor:
        """[row, joint action]: the mean logit of its links `alone`, plus a term for each hop.

        That term weighs the hop's SINR by `weights`, which are [row, buffer, mode and feature].
        """
        config, table = self.config, self.actions
        hops, rows = slice(table.single, None), len(alone)
        sinr = observation["hop_distance"].float().flatten(1) * self._snr_per_distance
        threshold = 4**self._target_rate - 1
        margin = torch.log(sinr / threshold + 1e-6)
        features = [torch.ones_like(sinr), margin, torch.tanh(_STEEPNESS * margin)]
        # A direct hop has no buffer, and takes the weights of its cluster's first.
        first = table.cluster * (config.buffers // config.clusters)
        buffers = np.where(table.mode == DIRECT, first, table.buffer)[hops]
        weights = torch.unflatten(weights, 2, (config.modes, -1))[:, buffers, table.mode[hops]]
        terms = (weights * torch.stack(features, 2)).sum(2) + alone[:, table.link[hops]] / 2
        return (terms + _LOGIT_GAIN * (features[2] - 1)).view(rows, -1, 2).sum(2)

    def _buffer_features(self, observation: Mapping[str, Tensor]) -> Tensor:
        """[row, buffer, feature]."""
        config, fill = self.config, observation["buffer"].float()
        ages = observation["age"].float().view(len(fill), config.buffers, -1)[..., :_AGES]
        age_limit = config.declared.age_limit
        ages = ages / age_limit if age_limit else torch.zeros_like(ages)
        stored = torch.log1p(fill.sum(1, keepdim=True) * config.depth) - 1
        gains = config.gains_db.reshape(2, config.buffers, -1).mean(axis=2)
        features = [4 * fill - 2, fill == 0, fill == 1, stored, fill.new_tensor(gains.mean(0) / 3)]
        if self._shows_tilts:
            features.append(fill.new_tensor((gains[0] - gains[1]) / 6))
        features += nn.functional.pad(ages.clamp(max=2), (0, _AGES - ages.shape[2])).unbind(2)
        for shown in self._of_buffers:
            features.append(2 * _scaled(shown, observation[shown.key])[:, self._places[shown.key]])
        return torch.stack([feature.float().expand_as(fill) for feature in features], 2)


class _BufferLayers(nn.Module):
    """[row, buffer, feature] to [row, buffer, output], alike for every order of the buffers."""

    def __init__(self, features: int, width: int, outputs: int) -> None:
        super().__init__()
        self.first = nn.Linear(features, width)
        self.own, self.others = nn.Linear(width, width), nn.Linear(width, width, bias=False)
        self.last = nn.Linear(width, outputs)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, buffers: Tensor) -> Tensor:
        hidden = nn.functional.silu(self.first(buffers))
        hidden = nn.functional.silu(self.own(hidden) + self.others(hidden.mean(1, keepdim=True)))
        output: Tensor = self.last(hidden)
        return output


def _scaled(shown: Shown, values: Tensor) -> Tensor:
    """`Shown.scaled`, for a tensor."""
    centred = values.float() - shown.centre
    if shown.scale is None:
        return torch.copysign(torch.log1p(centred.abs()), centred) / 2
    return centred / shown.scale
