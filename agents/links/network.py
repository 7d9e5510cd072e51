"""The `links` agent's network: a score for every link, for any Z and N and any mechanisms.

Each buffer and each relay has a hidden vector. It sums up the links that meet there, what the
mechanisms show of it, and all the others. From it come the weights on those links' own figures.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from baselines.rules.features import FeatureExtractor
from relay_env.core_config import CoreConfig
from relay_env.interface.declaration import UNBOUNDED
from relay_env.network.constants import BC
from relay_env.support.arrays import FloatArray, Observation

MASKED = -1e9
_SCORE_GAIN, _VALUE_GAIN = 4, 10


class Inputs(NamedTuple):
    links: Tensor  # [row, figure, level, mode, cluster, relay]; the first figure is the chance
    buffers: Tensor  # [row, buffer, figure]
    relays: Tensor  # [row, relay, figure]
    direct: Tensor  # [row, figure, level, cluster] of any direct links
    closed: Tensor  # [row, action]: 0, or MASKED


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
        gains = config.gains_db.mean(axis=0)
        self._gains = np.float32((gains - gains.mean()) / 3)

    def __call__(self, batch: Observation) -> Inputs:
        config, features, rows = self.config, self.features, len(batch["buffer"])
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
        if config.direct_actions:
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
            by_relay = np.ascontiguousarray(x.transpose(3, 1, 0, 2))  # quicker to reduce
            buffers += (
                [
                    *(4 * by_relay.max(axis=0) - 2)[..., None],
                    *(4 * by_relay.mean(axis=0) - 2)[..., None],
                ]
                if shared
                else [*(4 * x - 2).swapaxes(0, 1)]
            )
            by_cluster = np.ascontiguousarray(x.transpose(2, 1, 0, 3))
            usable = by_cluster * valid.transpose(2, 1, 0, 3)
            relays += [*(4 * part - 2 for part in (*usable.max(axis=0), *by_cluster.mean(axis=0)))]
            relays += [*(4 * usable.mean(axis=0))]
        for x in seen["link"]:
            buffers += (
                [*np.einsum("rmzn->mrz", x)[..., None] / config.relays]
                if shared
                else [*x.swapaxes(0, 1)]
            )
            relays += [*np.einsum("rmzn->mrn", x) / config.clusters]
        closed = (batch["action_mask"] == 0) * np.float32(MASKED)
        return Inputs(
            _stacked(links, chance.shape).movedim(0, 1),
            _stacked(buffers, fill.shape).flatten(2).permute(1, 2, 0).contiguous(),
            _stacked(relays, (rows, config.relays)).permute(1, 2, 0).contiguous(),
            torch.from_numpy(direct),
            torch.from_numpy(closed),
        )


def _stacked(parts: list[FloatArray], shape: tuple[int, ...]) -> Tensor:
    out = np.empty((len(parts), *shape), np.float32)
    for place, part in zip(out, parts, strict=True):
        place[...] = part
    return torch.from_numpy(out)


class LinkNetwork(nn.Module):
    """Gives scores [row, action], values [row], and what [row, 3] of luck are worth."""

    def __init__(self, example: Inputs, width: int) -> None:
        super().__init__()
        self.count = count = example.links.shape[1] + 1
        self.buffer_in = nn.Linear(example.buffers.shape[2], width)
        self.relay_in = nn.Linear(example.relays.shape[2], width // 2)
        self.whole = nn.Linear(2 * width + width // 2, width)
        self.buffer_own, self.relay_own = nn.Linear(width, width), nn.Linear(width // 2, width // 2)
        self.sent = nn.Linear(width, width // 2, bias=False)
        self.told = nn.Linear(width, width + width // 2, bias=False)
        self.buffer_out, self.relay_out = (
            nn.Linear(width, 2 * count),
            nn.Linear(width // 2, 2 * count),
        )
        self.summary, self.row_out = nn.Linear(2 * width + width // 2, width), nn.Linear(width, 5)
        self.direct = nn.Linear(example.buffers.shape[2], 1, bias=False)
        self.prior = nn.Parameter(torch.zeros(count, 1, 2, 1, 1))
        outputs = [self.buffer_out, self.relay_out, self.row_out, self.direct]
        if example.direct.numel():
            self.direct_out = nn.Linear(width, 1 + example.direct.shape[1])
            outputs.append(self.direct_out)
        for layer in outputs:
            for tensor in layer.parameters():
                nn.init.zeros_(tensor)

    def forward(self, inputs: Inputs) -> tuple[Tensor, Tensor, Tensor]:
        links, act = inputs.links, nn.functional.silu
        rows, _, _, _, clusters, relays = links.shape
        buffer, relay = act(self.buffer_in(inputs.buffers)), act(self.relay_in(inputs.relays))
        whole = act(self.whole(torch.cat([buffer.mean(1), buffer.amax(1), relay.mean(1)], 1)))
        told = self.told(whole)[:, None].split([buffer.shape[2], relay.shape[2]], 2)
        sent, chance = self.sent(buffer), links[:, 0, 0, BC]
        if buffer.shape[1] == clusters:
            heard = chance.transpose(1, 2) @ sent
        else:
            heard = (chance[..., None] * sent.view(rows, clusters, relays, -1)).sum(1)
        buffer = act(self.buffer_own(buffer) + told[0])
        relay = act(self.relay_own(relay) + told[1] + heard * (2 / clusters))
        summary = act(self.summary(torch.cat([whole, buffer.mean(1), relay.mean(1)], 1)))
        out = self.row_out(summary)

        shape = rows, self.count, 1, 2
        weights = (
            self.buffer_out(buffer).transpose(1, 2).reshape(*shape, clusters, -1) + 4 * self.prior
        )
        weights = weights + self.relay_out(relay).transpose(1, 2).reshape(*shape, 1, relays)
        scores = _SCORE_GAIN * (weights[:, 0] + (weights[:, 1:] * links).sum(1)).flatten(1)
        if inputs.direct.numel():
            of_clusters = buffer.view(rows, clusters, -1, buffer.shape[2]).mean(2)
            weights = self.direct_out(of_clusters).transpose(1, 2)[:, :, None]
            direct = weights[:, 0] + (weights[:, 1:] * inputs.direct).sum(1)
            scores = torch.cat([scores, _SCORE_GAIN * direct.flatten(1)], 1)
        if inputs.closed.shape[1] > scores.shape[1]:
            scores = torch.cat([scores, _SCORE_GAIN * out[:, 4:]], 1)
        values = _VALUE_GAIN * (out[:, 0] + self.direct(inputs.buffers.mean(1))[:, 0])
        return scores + inputs.closed, values, out[:, 1:4]
