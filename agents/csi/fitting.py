"""The first phase of the `csi` agent: it plays, and fits its link model to the rewards it gets."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from agents.csi.link_model import LinkModel, LinkPredictor, Probes, channels_by_link
from agents.gram import gram_features
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.network.actions import MA, actions_of
from relay_env.network.observation import buffer_levels
from relay_env.simulator import Simulator
from relay_env.support.arrays import Array, ComplexArray, FloatArray, IntArray, Observation

_ROWS, _SLOTS_PER_ROUND, _ROUNDS_KEPT = 256, 8, 32
_UPDATES_PER_ROUND = 48, 12  # for MA and for BC, whose few streams are learned sooner
_BATCH, _LEARNING_RATE = 256, 0.02
_SOFT_LOG_ERROR = 7  # the temperature brings a good link's log error to minus this
_LARGEST_MISS = 3.0  # of a log error. Beyond it the loss grows linearly.


class _ModeFit:
    """One mode's probes, with their optimiser and the latest slots that used that mode."""

    def __init__(self, probes: Probes, amplitude: float) -> None:
        self.probes, self._rates = probes, (_LEARNING_RATE * amplitude, _LEARNING_RATE)
        groups = [{"params": [probes.probes]}, {"params": [probes.bias]}]
        self._optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)
        self._rounds: deque[tuple[Tensor, Tensor]] = deque(maxlen=_ROUNDS_KEPT)
        self.sharpness = self.temperature = 1.0

    def learn(self, channels: ComplexArray, errors: FloatArray, updates: int, done: float) -> None:
        """`done` is the share of the phase that is over."""
        if not len(errors):
            return
        grams = gram_features(torch.view_as_real(torch.from_numpy(channels)))
        self._rounds.append((grams, torch.from_numpy(np.log(errors)).float()))
        grams, targets = (torch.cat(part) for part in zip(*self._rounds, strict=True))
        # At high SNR one probe makes up the whole sum, and the others would get no gradient. So
        # the sum starts soft, and is sharpened in the third quarter of the phase.
        self.sharpness = max(-float(targets.quantile(0.25)) / _SOFT_LOG_ERROR, 1)
        self.temperature = self.sharpness ** min(max(3 - 4 * done, 0), 1)
        for group, rate in zip(self._optimizer.param_groups, self._rates, strict=True):
            group["lr"] = rate * min(2 * (1 - done), 1) ** 1.5
        for batch in torch.randint(len(targets), (updates, _BATCH)):
            predicted = self.probes(grams[batch], self.temperature)
            misses = (targets[batch] - predicted.detach()) / self.temperature
            # This is the gradient of the gamma deviance. Under noisy CSI it leads to the logarithm
            # of the mean error, which the reward counts, and not to the mean of the logarithm.
            self._optimizer.zero_grad()
            predicted.backward((1 - misses.clamp(max=_LARGEST_MISS).exp()) / self.temperature)
            self._optimizer.step()


def fit(model: LinkModel, seed: int, steps: int, advance: Callable[[int], None]) -> None:
    """Play `steps` slots, and regress each reward on the channel matrix of the link used."""
    config, rounds = model.config, -(-steps // (_ROWS * _SLOTS_PER_ROUND))
    simulator = Simulator(config.replace(observation="csi"), _ROWS, bits=False)
    keys, rng = replica_keys(seed, _ROWS), np.random.default_rng([seed, 2**31])
    modes: Any = model.modes
    fits = [_ModeFit(probes, model.amplitude) for probes in modes]
    for number in range(rounds):
        # Episodes from the top of the range, which the second phase never reaches.
        episode = Episode(keys, Domain.TRAINING, 2**31 + number, _SLOTS_PER_ROUND)
        predictor = LinkPredictor(config, *(each.probes.frozen(each.temperature) for each in fits))
        played = _play(simulator, episode, predictor, fits[0].sharpness, rng)
        for each, (channels, errors), updates in zip(fits, played, _UPDATES_PER_ROUND, strict=True):
            each.learn(channels, errors, updates, number / rounds)
        advance(_ROWS * _SLOTS_PER_ROUND)


def _play(
    simulator: Simulator,
    episode: Episode,
    predictor: LinkPredictor,
    noise: float,
    rng: np.random.Generator,
) -> list[tuple[ComplexArray, FloatArray]]:
    """For each mode, the channels that were used and the error rates that the rewards imply."""
    config, observation = simulator.config, simulator.reset(episode)
    channels: list[list[Array]] = [[], []]
    errors: list[list[Array]] = [[], []]
    while simulator.slot < _SLOTS_PER_ROUND and not simulator.exhausted:
        by_link = channels_by_link(observation, config)
        actions = _explore(predictor, observation, noise, rng)
        observation, rewards, _ = simulator.step(actions)
        stored = buffer_levels(config, observation).sum(axis=1)
        rounding = np.maximum(1e-15 * np.abs(rewards), 1e-35)
        implied = np.maximum(-rewards - config.delay_weight * stored, rounding)
        modes, links = simulator.actions.mode[actions], simulator.actions.link[actions]
        for mode, run in enumerate(simulator.actions.runs):
            (rows,) = np.nonzero(modes == mode)
            channels[mode].append(by_link[mode][rows, links[rows] - run.first_link])
            errors[mode].append(implied[rows])
    return [(np.concatenate(channels[mode]), np.concatenate(errors[mode])) for mode in range(2)]


def _explore(
    predictor: LinkPredictor, observation: Observation, noise: float, rng: np.random.Generator
) -> IntArray:
    """A valid link that looks good, in a random mode. Some rows stray much further than others."""
    rows, actions = observation["action_mask"].shape
    scores = 3 * noise * rng.random((rows, 1)) * rng.gumbel(size=(rows, actions))
    scores -= predictor.log_errors(observation)
    scores[:, actions_of(predictor.config).mode == MA] += rng.choice([-1e9, 1e9], (rows, 1))
    return np.asarray(np.where(observation["action_mask"], scores, -np.inf).argmax(axis=1))
