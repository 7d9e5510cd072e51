"""PPO for the `links` agent.

Most of the noise in its advantages is luck: whether groups arrived, and whether a hop succeeded.
Each has a known mean, so the critic learns what it is worth, and that is taken out.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from agents.links.network import Encoder, Inputs, LinkNetwork
from agents.record import Record
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import Assumption, all_keep
from relay_env.simulator import Simulator
from relay_env.support.arrays import Array, Observation

_CLIP, _CRITIC_WEIGHT = 0.2, 0.5


def network_for(config: CoreConfig, about: Record) -> tuple[Encoder, LinkNetwork]:
    encoder = Encoder(config, about.inputs_of_release_3)
    simulator = Simulator(config.replace(observation=encoder.observation), 1, 1, encoder.reads)
    example = simulator.reset(Episode(replica_keys(0, 1), Domain.CALIBRATION))
    return encoder, LinkNetwork(encoder(example), about.settings.width)


class LinkLearner:
    def __init__(self, about: Record) -> None:
        self._about, config, settings = about, about.config, about.settings
        self._encoder, self.policy = network_for(config, about)
        self.optimizer = torch.optim.Adam(self.policy.parameters(), betas=(0.9, 0.99), fused=True)
        self._simulator = Simulator(config, settings.envs, 1, self._encoder.reads, bits=False)
        declared = config.declared
        # Half of a group's packets are paid as it is stored, and taken back as it leaves. No total
        # changes, but the discount then does not charge for waiting, which costs nothing here.
        waits_freely = not (declared.drops or declared.marks_late)
        is_paid_early = self._simulator.reward.counts_packets and waits_freely
        self._advance = config.users * config.antennas / 2 if is_paid_early else 0
        self._chance_is_known = (
            declared.is_error_free
            and all_keep(config, Assumption.CHANCES)
            and not declared.moves_several  # the room and the backlog then limit a hop too
        )

    def learn_stage(self, stage: int, advance: Callable[[int], None]) -> None:
        """One long episode. It depends on the seed, its number and the checkpoint alone."""
        settings, simulator = self._about.settings, self._simulator
        self._rng = np.random.default_rng([self._about.seed, stage])
        rollouts = settings.stage_steps // (settings.envs * settings.rollout)
        keys = replica_keys(self._about.seed, settings.envs)
        episode = Episode(keys, Domain.TRAINING, stage * rollouts, rollouts * settings.rollout)
        batch = simulator.reset(episode)
        for rollout in range(rollouts):
            if simulator.exhausted:  # the end of a trace
                batch = simulator.reset(episode._replace(number=episode.number + rollout))
            left = 1 - (stage * rollouts + rollout) / (settings.stages * rollouts)
            batch, (seen, by_slot) = self._play(batch)
            self._fit(seen, by_slot, left)
            advance(settings.envs * settings.rollout)

    def _luck(self, inputs: Inputs, actions: Array, outcome: Array) -> Array:
        """[row, 3]: the surprise in the arrivals, in a hop to a relay, and in one that delivers."""
        luck, rows = np.zeros((len(actions), 3), np.float32), np.arange(len(actions))
        if traffic := self._simulator.traffic:
            luck[:, 0] = outcome["arrived"] - traffic.means.sum(axis=1)
        if self._chance_is_known:
            parts = inputs.links[0], inputs.direct[:1]
            chances = np.vstack([part.numpy().reshape(-1, len(rows)) for part in parts])
            surprise = outcome["moved"] - chances[actions % len(chances), rows]
            luck[rows, 1 + (outcome["mode"] > 0)] = surprise * ~outcome["idle"]
        return luck

    @torch.no_grad()
    def _play(self, batch: Observation) -> tuple[Observation, Any]:
        settings, simulator = self._about.settings, self._simulator
        seen, slots = [], list[Any]()
        scores, values, worth = self.policy(inputs := self._encoder(batch))
        while len(slots) < settings.rollout and not simulator.exhausted:
            logs = scores.log_softmax(0)
            below = logs.clamp(min=-60).exp().numpy().cumsum(axis=0)
            actions = (below < self._rng.uniform(1e-6, 1 - 1e-6, settings.envs) * below[-1]).sum(0)
            stored = simulator.buffers.level.sum(axis=1)
            batch, reward, outcome = simulator.step(actions)
            reward = reward + self._advance * (outcome["stored"] - stored)
            seen.append(inputs)
            luck, taken = self._luck(inputs, actions, outcome), torch.from_numpy(actions)
            before = taken, logs.gather(0, taken[None])[0], values, worth.T, torch.from_numpy(luck)
            scores, values, worth = self.policy(inputs := self._encoder(batch))
            scaled = torch.from_numpy(self._about.scaling.reward(reward)).float()
            slots.append((*before, scaled + settings.gamma * values - before[2]))
        taken, logs, values, worth, lucks, errors = map(torch.stack, zip(*slots, strict=True))
        errors -= (errors - (worth * lucks).sum(2)).mean()  # values are relative
        gains = errors - (worth * lucks).sum(2)
        for slot in range(len(gains) - 2, -1, -1):
            gains[slot] += settings.gamma * settings.gae_lambda * gains[slot + 1]
        return batch, (seen, [taken, logs, gains, values + gains, lucks, errors])

    def _fit(self, seen: list[Inputs], by_slot: list[Tensor], left: float) -> None:
        """A minibatch is a few of the rollout's slots, taken at random, with all their rows."""
        settings, unit = self._about.settings, by_slot[2].std() + 1e-12
        self.optimizer.param_groups[0]["lr"] = settings.learning_rate * max(left, 0.01)
        for _ in range(settings.epochs):
            order = torch.from_numpy(self._rng.permutation(len(seen)))
            for part in torch.split(order, max(settings.batch_size // settings.envs, 1)):
                taken, old, gains, targets, luck, errors = (x[part].flatten(0, 1) for x in by_slot)
                chosen = zip(*(seen[slot] for slot in part.tolist()), strict=True)
                scores, values, worth = self.policy(Inputs(*(torch.cat(x, -1) for x in chosen)))
                logs, gains = scores.log_softmax(0), (gains - gains.mean()) / unit
                ratio = (logs.gather(0, taken[None])[0] - old).exp()
                gain = torch.minimum(ratio * gains, ratio.clamp(1 - _CLIP, 1 + _CLIP) * gains)
                floored = logs.clamp(min=-30)  # keeps denormal chances, which are slow, out of it
                entropy = -(floored.exp() * floored).sum(0).mean()
                misses = (values - targets).var(correction=0) + (
                    (worth.T * luck).sum(1) - errors
                ).square().mean()
                loss = (
                    _CRITIC_WEIGHT * misses / unit**2
                    - gain.mean()
                    - settings.entropy * left * entropy
                )
                self.optimizer.zero_grad()
                torch.autograd.backward(loss)
                torch.nn.utils.clip_grad_norm_(self.policy.parameters(), 1.0, foreach=True)
                self.optimizer.step()
