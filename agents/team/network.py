"""The `team` agent's inputs, its actor and its central critic.

Both networks work on *pairs*: a relay and one cluster, with the uplink and the downlink between
them. All pairs share the weights, so an agent runs on any number of relays and clusters.
The row axis comes last in every tensor.
"""

import numpy as np
import torch
from torch import Tensor, nn

from agents.row_last import linear
from baselines.timers.features import Distances, Public, public_keys
from relay_env.core_config import CoreConfig
from relay_env.network.observation import optional_keys
from relay_env.support.arrays import FloatArray, Observation

MASKED = -1e9
_QUEUES, _TABLE_GAIN = 4, 10
_COUNTS = 10  # ranks and counts below this have an input each, and larger ones share the last
_VALUE_GAIN, _SUCCESS_GAIN = 10, 2


class Encoder:
    """Turns the relays' observations into features [feature, cluster, relay, row].

    The first two are the uplink's and the downlink's probability of success, 0 where masked.
    The last is a whole number: the entry of the actor's table for the public state.
    """

    def __init__(self, config: CoreConfig) -> None:
        self._config, self._distances = config, Distances.of(config)
        self._shown = [each for each in config.declared.shown if each.key != "queue"]
        self.reads = ("distance", "age", *public_keys(config), *(each.key for each in self._shown))
        self.observation = "features"
        if "link_success" in optional_keys(config.replace(observation="full")):
            self.reads += ("link_success",)
            if "link_success" not in optional_keys(config.replace(observation="features")):
                self.observation = "full"

    def __call__(self, local: Observation) -> Tensor:
        config, public = self._config, Public.of(self._config, local)
        holders = public.holds.sum(axis=1, keepdims=True)
        rank_among_alike = np.where(public.holds, public.rank, public.rank - holders)
        size = config.declared.source_queue_size or 1
        total = public.levels.sum(axis=(1, 2), keepdims=True) / config.relays
        columns = [
            *self._of_own_links(local),
            *(2 * public.levels / config.depth, public.levels == config.depth, 2 * total),
            *(2 * public.waiting / size, public.waiting.sum(2, keepdims=True) / size),
            *(part[..., None] / config.relays for part in (public.rank, holders)),
            *self._of_mechanisms(local),
        ]
        rank = np.minimum(rank_among_alike, _COUNTS - 1) + _COUNTS * public.holds
        counts = [  # each with the number of values that are told apart
            (public.levels, 3),
            (public.waiting, _QUEUES),
            (holders[..., None], _COUNTS),
            (rank[..., None], 2 * _COUNTS),
        ]
        inputs = len(columns) + sum(values for _, values in counts)
        features = np.zeros((inputs + 1, *public.levels.shape[::-1]), np.float32)
        for place, column in zip(features, columns, strict=False):
            place[...] = column.T
        first = len(columns)
        for count, values in counts:
            each_value = np.arange(values).reshape(-1, 1, 1, 1)
            features[first : first + values] = (
                np.minimum(count.T, values - 1, order="C") == each_value
            )
            first += values
        places = [np.minimum(count.T, values - 1) for count, values in counts[1:]]
        features[-1] = (places[0] * _COUNTS + places[1]) * 2 * _COUNTS + places[2]
        return torch.from_numpy(features)

    def _of_own_links(self, local: Observation) -> list[FloatArray]:
        valid = local["action_mask"][..., : 2 * self._config.clusters]
        strength = np.minimum(self._distances.strength(local["distance"]), 8) / 2
        success = local["link_success"] if "link_success" in self.reads else 1
        parts = [_SUCCESS_GAIN * valid * success, valid]
        if self._config.declared.sends_bits or "link_success" not in self.reads:
            parts.append(valid * strength)  # in the outage model, a good link is as good as any
        return [of_mode for part in parts for of_mode in np.split(part, 2, axis=2)]

    def _of_mechanisms(self, local: Observation) -> list[FloatArray]:
        config, columns = self._config, []
        for shown in self._shown:
            columns += np.split(
                shown.scaled(local[shown.key]), 2 if shown.scope == "link" else 1, 2
            )
        if limit := config.declared.age_limit:
            oldest = local["age"][:, 0, :: config.depth] / limit
            columns.append(
                oldest.reshape(len(oldest), config.clusters, -1).swapaxes(1, 2).clip(0, 2)
            )
        return columns


class TeamNetwork(nn.Module):
    """`logits` is each relay's policy. `values` sees all relays, and serves only for training.

    The policy is the sum of a small network and a table. The table has an entry for each queue
    level, number of relays that hold a group, and rank, so neighbours can learn different timers.
    """

    def __init__(self, features: int, minislots: int, width: int) -> None:
        super().__init__()
        self.actor_in, self.actor_own = nn.Linear(features, width), nn.Linear(width, width)
        self.actor_others = nn.Linear(width, width, bias=False)
        self.actor_out = nn.Linear(width, 2 * minislots)
        self.table = nn.Parameter(torch.zeros(2 * minislots, _QUEUES * _COUNTS * 2 * _COUNTS))
        narrow = width // 2
        self.critic_in, self.critic_own = nn.Linear(features, narrow), nn.Linear(narrow, narrow)
        self.critic_all, self.critic_told = nn.Linear(narrow, width), nn.Linear(width, narrow)
        self.critic_gain, self.critic_value = nn.Linear(narrow, 2), nn.Linear(width + features, 1)
        for layer in (self.actor_others, self.actor_out, self.critic_gain, self.critic_value):
            for tensor in layer.parameters():
                nn.init.zeros_(tensor)

    def logits(self, features: Tensor, masks: Tensor) -> Tensor:
        """[action, relay, row], which is the shape of `masks`. Each relay's rest on its own."""
        hidden = linear(self.actor_in, features[:-1]).relu()
        mixed = linear(self.actor_own, hidden)
        if features.shape[1] > 1:  # a relay weighs each cluster against its others
            mixed = mixed + linear(self.actor_others, hidden.amax(1, keepdim=True))
        entries = self.table.index_select(1, features[-1].long().flatten()).view(
            -1, *features.shape[1:]
        )
        sending = linear(self.actor_out, mixed.relu()) + _TABLE_GAIN * entries
        # Links that will fail start out silent. Else they jam the late timers, and no other link
        # ever learns to use those.
        prior = (features[:2] / _SUCCESS_GAIN).clamp(min=1e-13).log() - 2
        sending = (sending.view(-1, *prior.shape) + prior).flatten(0, 2)
        return torch.cat([sending, torch.zeros_like(sending[:1])]) + MASKED * (1 - masks)

    def values(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The value [row] of losing the slot, and what each link [own link, relay, row] adds."""
        features = features[:-1]
        hidden = linear(self.critic_in, features).relu()
        whole = linear(self.critic_all, hidden.mean((1, 2))).relu()
        lost = linear(self.critic_value, torch.cat([whole, features.mean((1, 2))]))[0]
        mixed = linear(self.critic_own, hidden) + linear(self.critic_told, whole)[:, None, None]
        # A hop that fails is worth a lost slot, which tells that value where few slots are lost.
        gains = linear(self.critic_gain, mixed.relu()) * features[:2] / _SUCCESS_GAIN
        return _VALUE_GAIN * lost, gains.flatten(0, 1)


def masks_of(local: Observation) -> Tensor:
    """[action, relay, row]: 1 for each valid action."""
    return torch.from_numpy(np.ascontiguousarray(local["action_mask"].T, np.float32))


def counterfactual(probabilities: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
    """What the slot is expected to gain [row], and each action's advantage over silence.

    `probabilities` [action, relay, row] are the policies, and `gains` [own link, relay, row] are
    the critic's. An action gains its link's worth if all other timers come later, and loses the
    worth of any other relay's win at the same timer or a later one.
    """
    by_timer = probabilities[:-1].view(-1, *gains.shape)
    up_to = torch.ones(len(by_timer), len(by_timer)).tril()
    later = (1 - torch.tensordot(up_to, by_timer.sum(1), 1)).clamp(min=1e-5)
    log_later = later.log()
    others_later = (log_later.sum(1, keepdim=True) - log_later).clamp(min=-60).exp()
    won = (by_timer * gains).sum(1) * others_later  # [timer, relay, row]
    odds = (by_timer * gains).sum(1) / later
    won_by_others = (odds.double().sum(1, keepdim=True) - odds).float() * others_later
    displaced = torch.tensordot(up_to.T, won_by_others, 1)
    sending = (gains * others_later[:, None] - displaced[:, None]).flatten(0, 1)
    return won.sum((0, 1)), torch.cat([sending, torch.zeros_like(sending[:1])])
