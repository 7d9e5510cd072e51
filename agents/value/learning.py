"""Q(λ) for the `value` agent, on the long-run reward. It learns from its own rewards alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from agents.record import Record
from agents.value.network import Reader, Situation, ValueNetwork, worth_of
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.network.simulator import Simulator
from relay_env.support.arrays import FloatArray, IntArray, Observation


class _Slot(NamedTuple):
    """Each [row], in units of the scaling's `reward_unit`."""

    figures: FloatArray
    option: IntArray
    rest: FloatArray  # the reward, less the link term that was expected
    learned: FloatArray  # the network's part of Q for the option taken
    best: FloatArray  # the highest Q, less what the slot's luck adds whatever is done


class ValueLearner:
    def __init__(self, about: Record) -> None:
        self._about, self._reader = about, Reader(about.config, about.scaling)
        self.policy = ValueNetwork(about.settings.width)
        self.optimizer = torch.optim.Adam(self.policy.parameters(), betas=(0.9, 0.99), fused=True)
        self._simulator = Simulator(
            about.config, about.settings.envs, 1, self._reader.reads, bits=False
        )

    def learn_stage(self, stage: int, advance: Callable[[int], None]) -> None:
        """One long episode. It depends on the seed, its number and the checkpoint alone."""
        settings, simulator = self._about.settings, self._simulator
        self._rng = np.random.default_rng([self._about.seed, stage])
        rollouts = settings.stage_steps // (settings.envs * settings.rollout)
        keys = replica_keys(self._about.seed, settings.envs)
        episode = Episode(keys, Domain.TRAINING, stage * rollouts, rollouts * settings.rollout)
        batch = self._start(episode)
        for rollout in range(rollouts):
            if simulator.exhausted:  # the end of a trace
                batch = self._start(episode._replace(number=episode.number + rollout))
            left = 1 - (stage * rollouts + rollout) / (settings.stages * rollouts)
            batch, slots, last = self._play(batch, settings.entropy * (0.3 + left))
            self._fit(slots, last, settings.learning_rate * max(left**2, 0.002))
            advance(settings.envs * settings.rollout)

    def _start(self, episode: Episode) -> Observation:
        """With `service` at its long-run total. The observation hides that total, so the quick
        changes of an episode's first slots would pass for the rule.
        """
        simulator, config = self._simulator, self._about.config
        batch = simulator.reset(episode)
        simulator.buffers.service.fill(config.fairness_window / config.clusters / 2)
        return batch

    def _look(self, batch: Observation) -> tuple[Situation, FloatArray, FloatArray, FloatArray]:
        """The situation, Q less the value [row, option], the value, and `_Slot.best`."""
        situation, unit = self._reader(batch), self._about.scaling.reward_unit
        worth, value = worth_of(self._layers, situation, unit)
        worth = np.where(situation.options.valid, worth, -np.inf).reshape(len(value), -1)
        luck = situation.options.quality.max(axis=2).mean(axis=1) / unit
        return situation, worth, value, value + worth.max(axis=1) - luck

    def _play(
        self, batch: Observation, noise: float
    ) -> tuple[Observation, list[_Slot], FloatArray]:
        simulator, unit = self._simulator, self._about.scaling.reward_unit
        slots: list[_Slot] = []
        rows, self._layers = np.arange(simulator.rows), self.policy.frozen()
        situation, worth, value, best = self._look(batch)
        while len(slots) < self._about.settings.rollout and not simulator.exhausted:
            option = (worth + noise * self._rng.gumbel(size=worth.shape)).argmax(axis=1)
            held = self._reader.held(batch)
            batch, reward, _ = simulator.play(
                situation.options.action.reshape(len(rows), -1)[rows, option]
            )
            term = situation.terms.reshape(len(rows), -1)[rows, option] / unit
            rest = (reward + self._reader.held(batch) - held) / unit - term
            slots.append(
                _Slot(situation.figures, option, rest, value + worth[rows, option] - term, best)
            )
            situation, worth, value, best = self._look(batch)
        return batch, slots, best

    def _fit(self, slots: list[_Slot], last: FloatArray, rate: float) -> None:
        settings = self._about.settings
        figures, option, rest, learned, best = (np.stack(part) for part in zip(*slots, strict=True))
        following = np.concatenate([best[1:], last[None]])
        errors = rest + settings.gamma * following - learned
        errors -= errors.mean()  # the long-run reward: values are relative
        for slot in range(len(errors) - 2, -1, -1):
            errors[slot] += settings.gamma * settings.gae_lambda * errors[slot + 1]
        inputs, taken = (
            torch.from_numpy(figures).flatten(0, 1),
            torch.from_numpy(option).view(-1, 1),
        )
        targets = torch.from_numpy((learned + errors).astype(np.float32)).flatten()
        self.optimizer.param_groups[0]["lr"] = rate
        for _ in range(settings.epochs):
            order = torch.from_numpy(self._rng.permutation(len(taken)))
            for part in torch.split(order, settings.batch_size):
                advantages, values = self.policy(inputs[part])
                misses = advantages.flatten(1).gather(1, taken[part])[:, 0] + values - targets[part]
                self.optimizer.zero_grad()
                torch.autograd.backward((misses - misses.mean()).square().mean())
                self.optimizer.step()
