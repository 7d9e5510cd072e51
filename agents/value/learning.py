"""Q(λ) for the `value` agent, on the long-run reward. It learns from its own rewards alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.record import Record
from agents.scaling import Scaling
from agents.value.kernel import Layers
from agents.value.network import Encoder, Features, ValueNetwork, worth_of
from agents.value.networks import random_network
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.mechanisms import Fairness
from relay_env.simulator import Simulator
from relay_env.support.arrays import FloatArray, IntArray, Observation
from relay_env.support.threads import split

_Predictor = Callable[[Observation], Observation] | None  # the csi agent's link model


class _Slot(NamedTuple):
    """Each [row], in units of the scaling's `reward_unit`."""

    figures: FloatArray
    option: IntArray
    rest: FloatArray  # the reward, less the link term that was expected
    learned: FloatArray  # the network's part of Q for the option taken
    best: FloatArray  # the highest Q, less what the slot's luck adds whatever is done


class _Lesson(NamedTuple):
    figures: Tensor
    taken: Tensor
    targets: Tensor
    weight: float


class ValueLearner:
    """With `random_networks`, each stage draws that many, and every update learns from them all."""

    def __init__(self, about: Record, predictor: _Predictor = None) -> None:
        self._about, self._predictor = about, predictor
        self.policy = ValueNetwork(about.settings.width, bool(about.settings.random_networks))
        self.optimizer = torch.optim.Adam(self.policy.parameters(), betas=(0.9, 0.99), fused=True)

    def learn_stage(self, stage: int, advance: Callable[[int], None]) -> None:
        """One long episode. It depends on the seed, its number and the checkpoint alone."""
        about, settings = self._about, self._about.settings
        rng, count = np.random.default_rng([about.seed, stage]), settings.random_networks
        rollouts = settings.stage_steps // (settings.envs * settings.rollout)
        keys = replica_keys(about.seed, settings.envs)
        episode = Episode(keys, Domain.TRAINING, stage * rollouts, rollouts * settings.rollout)
        players = []
        for rows in split(settings.envs, count):
            config = random_network(about.config, rng) if count else about.config
            own = (
                about.replace(config=config, scaling=Scaling.of_quality(config)) if count else about
            )
            players.append(_Player(own, episode.rows(*rows), rng, self._predictor))
        for rollout in range(rollouts):
            left = 1 - (stage * rollouts + rollout) / (settings.stages * rollouts)
            layers, noise = self.policy.frozen(), settings.entropy * (0.3 + left)
            lessons = [player.lesson(layers, noise, rollout) for player in players]
            self.optimizer.param_groups[0]["lr"] = settings.learning_rate * max(left**2, 0.002)
            for _ in range(settings.epochs):
                order = torch.from_numpy(rng.permutation(len(lessons[0].taken)))
                for part in torch.split(order, max(settings.batch_size // len(players), 2)):
                    self._update(lessons, part)
            advance(settings.envs * settings.rollout)

    def _update(self, lessons: list[_Lesson], part: Tensor) -> None:
        self.optimizer.zero_grad()
        for figures, taken, targets, weight in lessons:
            advantages, values = self.policy(figures[part])
            misses = advantages.flatten(1).gather(1, taken[part])[:, 0] + values - targets[part]
            torch.autograd.backward(weight * (misses - misses.mean()).square().mean())
        if len(lessons) > 1:
            torch.nn.utils.clip_grad_norm_(self.policy.parameters(), float(len(lessons)))
        self.optimizer.step()


class _Player:
    def __init__(
        self, about: Record, episode: Episode, rng: np.random.Generator, predictor: _Predictor
    ) -> None:
        self._about, self._episode, self._rng = about, episode, rng
        self._general = bool(about.settings.random_networks)
        self._encoder = Encoder(about.config, about.scaling, self._general, predictor)
        self._simulator = Simulator(
            about.config, len(episode.keys), 1, self._encoder.reads, bits=False
        )
        self._batch, self._noise = self._start(episode), 0.0

    def lesson(self, layers: Layers, noise: float, rollout: int) -> _Lesson:
        if self._simulator.exhausted:  # the end of a trace
            self._batch = self._start(self._episode._replace(number=self._episode.number + rollout))
        self._layers = layers
        self._batch, slots, last = self._play(self._batch, noise)
        return self._targets(slots, last)

    def _start(self, episode: Episode) -> Observation:
        """With `service` at its long-run total. The observation hides that total, so the quick
        changes of an episode's first slots would pass for the rule.
        """
        simulator, config = self._simulator, self._about.config
        batch = simulator.reset(episode)
        for mechanism in simulator.hooks.mechanisms:
            if isinstance(mechanism, Fairness):
                mechanism.deliveries.fill(mechanism.fairness_window / config.clusters / 2)
        return batch

    def _look(self, batch: Observation) -> tuple[Features, FloatArray, FloatArray, FloatArray]:
        """The situation, Q less the value [row, option], the value, and `_Slot.best`."""
        features, unit = self._encoder(batch), self._about.scaling.reward_unit
        worth, value = worth_of(self._layers, features, unit)
        worth = np.where(features.options.valid, worth, -np.inf).reshape(len(value), -1)
        luck = features.options.quality.max(axis=2).mean(axis=1) / unit
        return features, worth, value, value + worth.max(axis=1) - luck

    def _play(
        self, batch: Observation, noise: float
    ) -> tuple[Observation, list[_Slot], FloatArray]:
        simulator, unit = self._simulator, self._about.scaling.reward_unit
        slots: list[_Slot] = []
        rows = np.arange(simulator.rows)
        features, worth, value, best = self._look(batch)
        while len(slots) < self._about.settings.rollout and not simulator.exhausted:
            option = (worth + noise * self._rng.gumbel(size=worth.shape)).argmax(axis=1)
            held = self._encoder.held(batch)
            batch, reward, _ = simulator.step(
                features.options.action.reshape(len(rows), -1)[rows, option]
            )
            term = features.terms.reshape(len(rows), -1)[rows, option] / unit
            rest = (reward + self._encoder.held(batch) - held) / unit - term
            slots.append(
                _Slot(features.figures, option, rest, value + worth[rows, option] - term, best)
            )
            features, worth, value, best = self._look(batch)
        return batch, slots, best

    def _targets(self, slots: list[_Slot], last: FloatArray) -> _Lesson:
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
        # Networks differ a thousandfold in their noise, and the loudest would drown the rest.
        self._noise += (errors.std() - self._noise) * (0.1 if self._noise else 1)
        return _Lesson(
            inputs, taken, targets, 1 / (self._noise + 0.2) ** 2 if self._general else 1.0
        )
