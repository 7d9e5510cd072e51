"""Stored `links` agents: a score for every link, for any Z and N and any mechanisms.

Each buffer and each relay has a hidden vector. It sums up the links that meet there, what the
mechanisms show of it, and all the others. From it come the weights on those links' own figures.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from agents.row_last import linear
from baselines.rules.features import FeatureExtractor
from relay_env.core_config import CoreConfig
from relay_env.interface.declaration import UNBOUNDED
from relay_env.network.actions import BC, MA
from relay_env.support.arrays import FloatArray, Observation

MASKED = -1e9
_SCORE_GAIN = 4


class Inputs(NamedTuple):
    """The row of the batch comes last, as in `agents.row_last`."""

    links: Tensor  # [feature, level, mode, cluster, relay, row]; the first is the chance of success
    buffers: Tensor  # [feature, buffer, row]
    relays: Tensor  # [feature, relay, row]
    direct: Tensor  # [feature, level, cluster, row] of any direct links
    closed: Tensor  # [action, row]: 0, or MASKED


class Encoder:
    """Turns observations into `Inputs`. `FeatureExtractor` explains `as_in_release_3`."""

    def __init__(self, config: CoreConfig, as_in_release_3: bool = False) -> None:
        self.config, self.features = config, FeatureExtractor(config, as_in_release_3)
        reward = self.features.reward
        self._has_terms = not reward.holding_cost or config.levels > 1
        self._shows_groups = config.declared.moves_several and not as_in_release_3
        self._shows_tilts = not as_in_release_3
        self.reads = tuple({*self.features.reads, *(shown.key for shown in self.features.shown)})
        self.observation = self.features.observation
        if reward.counts_packets:
            self.reads, self.observation = (*self.reads, "intact"), "full"
        self._keys = {*self.reads, "action_mask", "buffer"}
        if config.declared.age_limit:
            self._keys.add("age")
        gains = config.gains_db.mean(axis=0)
        self._gains = np.float32((gains - gains.mean()) / 3)

    def __call__(self, batch: Observation) -> Inputs:
        config, features, rows = self.config, self.features, len(batch["buffer"])
        # These arrays still have the row axis first, but it lies innermost in memory.
        batch = {key: np.asfortranarray(batch[key]) for key in self._keys if key in batch}
        chance, valid = features.success(batch), features.actions.split(batch["action_mask"])[:, 0]
        groups = None
        if self._shows_groups:  # the groups that a hop can move, as a share of half a buffer
            groups, chance = chance * np.float32(2 / config.depth), chance.clip(max=1)
        seen = {scope: list[FloatArray]() for scope in ("link", "relay", "buffer")}
        later = []
        for shown in features.shown:
            x = features.spread(shown.scope, np.asarray(shown.scaled(batch[shown.key]), np.float32))
            if shown.scale is not None and shown.low > -UNBOUNDED:
                low = np.exp(-4 * np.abs(x - (shown.low - shown.centre) / shown.scale))
            else:
                low = np.exp(-x * x)
            if shown.key == "coming_success":
                later.append((x + 1) / 2)
            else:
                seen.get(shown.scope, seen["buffer"]).extend([x, 2 * low - 1])
        links = [chance, chance * chance, *(x[:, None] for x in seen["link"][::2] + later)]
        links += [chance * x[:, None] for x in seen["link"][1::2] + later]
        pooled = [chance[:, config.nominal_level], *later]
        if groups is not None:
            links += [groups, groups * groups / 2]
            pooled.append(groups[:, config.nominal_level] / 2)
        if self._has_terms:
            terms = features.terms(batch)
            links.append(np.copysign(np.log1p(np.abs(terms)), terms))
            pooled.append(links[-1][:, config.nominal_level].clip(-4, 4) / 2)

        fill = features.levels(batch) / config.depth
        stored = np.log1p(fill.sum(axis=(1, 2), keepdims=True) * config.depth) - 1
        buffers = [4 * fill - 2, fill == 0, fill == 1, stored, *(x[:, 0] for x in seen["buffer"])]
        if config.declared.age_limit:
            ages = features.ages(batch)
            buffers += [2 * ages.clip(max=2), ages == 1, ages > 1]
        if "intact" in self.reads:
            buffers.append(batch["intact"][:, :: config.depth].reshape(fill.shape))
        direct = np.empty((rows, 0, 0, 0), np.float32)
        if config.has_direct_links:
            terms = features.terms(batch, direct=True)
            terms = np.copysign(np.log1p(np.abs(terms)), terms)
            direct = np.stack([features.success(batch, direct=True), terms], 1, dtype=np.float32)
            buffers.append(4 * direct[:, 0, config.nominal_level, :, None] - 2)
        shared = config.buffer_sharing == "cluster"
        buffers.append(self._gains.mean(axis=1, keepdims=True) if shared else self._gains)
        if self._shows_tilts:
            buffers.append(features.tilts)
        relays = [self._gains.mean(axis=0), *(x[:, 0, 0] for x in seen["relay"])]
        for x in pooled:
            for part in (x.max(axis=3), x.sum(axis=3) / config.relays) if shared else ():
                buffers += _by_mode(4 * part[..., None] - 2)
            if not shared:
                buffers += _by_mode(4 * x - 2)
            usable = x * valid
            relays += _by_mode(4 * usable.max(axis=2) - 2)
            relays += _by_mode(x.sum(axis=2) * (4 / config.clusters) - 2)
            relays += _by_mode(usable.sum(axis=2) * (4 / config.clusters))
        for x in seen["link"]:
            buffers += _by_mode(x.sum(axis=3, keepdims=True) / config.relays if shared else x)
            relays += _by_mode(x.sum(axis=2) / config.clusters)
        closed = (batch["action_mask"] == 0) * np.float32(MASKED)
        return Inputs(
            _stacked(links, chance.shape),
            _stacked(buffers, fill.shape).flatten(1, 2),
            _stacked(relays, (rows, config.relays)),
            torch.from_numpy(np.ascontiguousarray(np.moveaxis(direct, 0, -1))),
            torch.from_numpy(np.ascontiguousarray(closed.T)),
        )


def _by_mode(values: FloatArray) -> list[FloatArray]:
    """[row, mode, ...] as the uplink's and the downlink's [row, ...]."""
    return [values[:, MA], values[:, BC]]


def _stacked(parts: list[FloatArray], shape: tuple[int, ...]) -> Tensor:
    """[part, ..., row], from parts that broadcast to `shape`, which is [row, ...]."""
    out = np.empty((len(parts), *shape[1:], shape[0]), np.float32)
    for place, part in zip(np.moveaxis(out, -1, 1), parts, strict=True):
        place[...] = part
    return torch.from_numpy(out)


class LinkNetwork(nn.Module):
    """Gives scores [action, row]. Some of its weights served only its training."""

    def __init__(self, example: Inputs, width: int) -> None:
        super().__init__()
        self.count = count = len(example.links) + 1
        self.buffer_in = nn.Linear(len(example.buffers), width)
        self.relay_in = nn.Linear(len(example.relays), width // 2)
        self.whole = nn.Linear(2 * width + width // 2, width)
        self.buffer_own, self.relay_own = nn.Linear(width, width), nn.Linear(width // 2, width // 2)
        self.sent = nn.Linear(width, width // 2, bias=False)
        self.told = nn.Linear(width, width + width // 2, bias=False)
        self.buffer_out, self.relay_out = (
            nn.Linear(width, 2 * count),
            nn.Linear(width // 2, 2 * count),
        )
        self.summary, self.row_out = nn.Linear(2 * width + width // 2, width), nn.Linear(width, 5)
        self.direct = nn.Linear(len(example.buffers), 1, bias=False)
        self.prior = nn.Parameter(torch.zeros(count, 1, 2, 1, 1))
        if example.direct.numel():
            self.direct_out = nn.Linear(width, 1 + len(example.direct))

    def forward(self, inputs: Inputs) -> Tensor:
        links, act = inputs.links, nn.functional.silu
        _, _, _, clusters, relays, rows = links.shape
        buffer = act(linear(self.buffer_in, inputs.buffers))
        relay = act(linear(self.relay_in, inputs.relays))
        pooled = torch.cat([buffer.mean(1), buffer.amax(1), relay.mean(1)])
        whole = act(linear(self.whole, pooled))
        to_buffers, to_relays = torch.split(
            linear(self.told, whole)[:, None], [len(buffer), len(relay)]
        )
        sent = linear(self.sent, buffer).view(len(relay), clusters, -1, rows)
        heard = (sent * links[0, 0, BC]).sum(1) * (2 / clusters)
        buffer = act(linear(self.buffer_own, buffer) + to_buffers)
        relay = act(linear(self.relay_own, relay) + to_relays + heard)
        summary = act(linear(self.summary, torch.cat([whole, buffer.mean(1), relay.mean(1)])))
        out = linear(self.row_out, summary)

        shape = self.count, 1, 2
        of_buffers = linear(self.buffer_out, buffer).view(*shape, clusters, -1, rows)
        of_buffers = of_buffers + 4 * self.prior[..., None]
        of_relays = linear(self.relay_out, relay).view(*shape, 1, relays, rows)
        scores = of_buffers[0] + of_relays[0]
        for feature, first, second in zip(links, of_buffers[1:], of_relays[1:], strict=True):
            scores = torch.addcmul(scores, first + second, feature)
        scores = scores.reshape(-1, rows)
        if inputs.direct.numel():
            of_clusters = buffer.view(len(buffer), clusters, -1, rows).mean(2)
            weights = linear(self.direct_out, of_clusters)[:, None]
            direct = weights[0] + (weights[1:] * inputs.direct).sum(0)
            scores = torch.cat([scores, direct.view(-1, rows)])
        if len(inputs.closed) > len(scores):
            scores = torch.cat([scores, out[4:]])
        return torch.add(inputs.closed, scores, alpha=_SCORE_GAIN)
