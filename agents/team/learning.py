"""An actor-critic for the `team` agent, which learns from the shared reward alone.

A central critic learns what each link would be worth if it won the slot. With the other relays'
policies, that gives the counterfactual advantage of every action of every relay. The policy
gradient sums over all those actions, so it has no noise from sampling them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.record import Record
from agents.team.network import Encoder, TeamNetwork, counterfactual, masks_of
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.core_config import CoreConfig
from relay_env.distributed.contention import Contest
from relay_env.distributed.local_view import LocalView
from relay_env.envs.contended import after_contention
from relay_env.simulator import Simulator
from relay_env.support.arrays import Array, Observation


class _Slot(NamedTuple):
    """One slot of every row."""

    features: Tensor
    masks: Tensor
    probabilities: Tensor  # [action, relay, row]
    advantages: Tensor  # [action, relay, row], over silence
    expected: Tensor  # [row]: the critic's value before the relays have drawn their actions
    lost: Tensor  # [row]: the critic's value if nobody wins
    gains: Tensor  # [own link, relay, row]: what it adds if that link wins


def network_for(config: CoreConfig, about: Record) -> tuple[Encoder, TeamNetwork]:
    encoder, settings = Encoder(config), about.settings
    config = config.replace(observation=encoder.observation)
    batch = Simulator(config, 1).reset(Episode(replica_keys(0, 1), Domain.CALIBRATION))
    local = LocalView(config, settings.minislots).local(batch, Contest.none_yet(1, config.relays))
    return encoder, TeamNetwork(len(encoder(local)) - 1, settings.minislots, settings.width)


class TeamLearner:
    def __init__(self, about: Record) -> None:
        self._about, config, settings = about, about.config, about.settings
        self._encoder, self.policy = network_for(config, about)
        self.optimizer = torch.optim.Adam(self.policy.parameters(), betas=(0.9, 0.99), fused=True)
        self._simulator = Simulator(config, settings.envs, 1, self._encoder.reads, bits=False)
        self._view = LocalView(config, settings.minislots)
        self._no_contest = Contest.none_yet(settings.envs, config.relays)  # the actor reads none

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
            batch, slots, won, rewards = self._play(batch)
            self._fit(slots, won, rewards, left)
            advance(settings.envs * settings.rollout)

    def _look(self, batch: Observation) -> _Slot:
        local = self._view.local(batch, self._no_contest, self._encoder.reads)
        features, masks = self._encoder(local), masks_of(local)
        probabilities = (
            self.policy.logits(features, masks).log_softmax(0).clamp(min=-20).exp() * masks
        )
        lost, gains = self.policy.values(features)
        gained, advantages = counterfactual(probabilities, gains)
        return _Slot(features, masks, probabilities, advantages, lost + gained, lost, gains)

    @torch.no_grad()
    def _play(self, batch: Observation) -> tuple[Observation, list[_Slot], Tensor, Tensor]:
        """A rollout and the slot after it, the links that won as one-hot, and the rewards."""
        simulator, contention = self._simulator, self._view.contention
        slots, won, rewards = [self._look(batch)], [], list[Array]()
        while len(rewards) < self._about.settings.rollout and not simulator.exhausted:
            below = slots[-1].probabilities.numpy().cumsum(axis=0)
            draws = self._rng.uniform(1e-6, 1 - 1e-6, below.shape[1:]) * below[-1]
            actions = np.ascontiguousarray((below < draws).sum(axis=0).T)
            contest = contention.resolve(actions, batch["action_mask"])
            batch, reward, _ = simulator.step(
                after_contention(simulator, contest.link, contest.collided)
            )
            won.append(np.arange(simulator.actions.relayed)[:, None] == contest.link)
            rewards.append(self._about.scaling.reward(reward))
            slots.append(self._look(batch))
        winners, earned = (torch.from_numpy(np.array(x, np.float32)) for x in (won, rewards))
        return batch, slots, winners, earned

    def _targets(self, slots: list[_Slot], won: Tensor, rewards: Tensor) -> Tensor:
        """[slot, row]: λ-returns, in which each slot's expected value replaces its luck."""
        settings, expected = self._about.settings, [slot.expected for slot in slots[1:]]
        pairs = zip(slots, won, strict=False)
        taken = torch.stack([_value_of(slot.lost, slot.gains, link) for slot, link in pairs])
        errors = rewards + settings.gamma * torch.stack(expected) - taken
        errors -= errors.mean()  # values are relative
        for slot in range(len(errors) - 2, -1, -1):
            errors[slot] += settings.gamma * settings.gae_lambda * errors[slot + 1]
        return taken + errors

    def _fit(self, slots: list[_Slot], won: Tensor, rewards: Tensor, left: float) -> None:
        """One update for each slot of the rollout, in each epoch."""
        settings = self._about.settings
        self.optimizer.param_groups[0]["lr"] = settings.learning_rate * max(left, 0.01)
        targets = self._targets(slots, won, rewards)
        for index in self._rng.permutation(len(won) * settings.epochs) % len(won):
            slot = slots[index]
            logs = self.policy.logits(slot.features, slot.masks).log_softmax(0).clamp(min=-30)
            gain = (logs.exp() * (slot.advantages - settings.entropy * left * logs)).sum(0).mean()
            misses = _value_of(*self.policy.values(slot.features), won[index]) - targets[index]
            loss = misses.var(correction=0) - gain
            self.optimizer.zero_grad()
            torch.autograd.backward(loss)
            self.optimizer.step()


def _value_of(lost: Tensor, gains: Tensor, won: Tensor) -> Tensor:
    """[row]: the critic's value of what happened. `won` is one-hot [central action, row]."""
    return lost + (won * gains.flatten(0, 1)).sum(0)
