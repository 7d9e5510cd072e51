"""Temporal differences on the long-run reward, for the value of the state that a hop leads to.

The target of V is what the rest of the slot pays, plus the next slot's highest Q. So neither an
exploring action nor a hop's bad luck enters it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.central.critic import Critic, Look
from agents.central.generalist import random_network
from agents.central.link_fit import LinkFit
from agents.central.offer import damage_counts
from agents.central.values import ValueNetwork
from agents.record import Record
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import Assumption, all_keep
from relay_env.network.actions import actions_of
from relay_env.network.hop_rewards import reward_of
from relay_env.sampling.reward_scale import sampled_rewards
from relay_env.simulator import Simulator
from relay_env.support.arrays import Array, FloatArray, IntArray
from relay_env.support.threads import split

_STRAYING = 0.05  # the share of slots that take a random effect, by its best link
# With source queues, some episodes start by idling. Otherwise V would never meet long queues, and
# might rather idle for ever than serve them.
_WAITING, _SLOTS_A_PLACE = 0.25, 16
_LINK_RATE = 2  # the link model's learning rate, over V's


class _Lesson(NamedTuple):
    figures: Tensor  # [figure, place, sample]
    targets: Tensor  # [sample]
    controls: Tensor  # [sample]: the control variate, less its mean
    weight: float


class Learner:
    """With `random_networks`, each stage draws that many, and every update learns from them all."""

    def __init__(self, about: Record) -> None:
        self._about, self._critic = about, Critic(about, about.config)
        self.policy, self.links = self._critic.new_network(), self._critic.links
        if not about.settings.random_networks:
            self.policy.gain.fill_(_sizes(about.config).of_values)
        groups = [{"params": part.parameters()} for part in (self.policy, self.links) if part]
        self.optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)

    def learn_stage(self, stage: int, advance: Callable[[int], None]) -> None:
        """One long episode. It depends on the seed, its number and the checkpoint alone."""
        about, settings = self._about, self._about.settings
        rng, count = np.random.default_rng([about.seed, stage]), settings.random_networks
        torch.manual_seed(int(rng.integers(2**63)))
        rollouts = settings.stage_steps // (steps := settings.envs * settings.rollout)
        keys = replica_keys(about.seed, settings.envs)
        episode = Episode(keys, Domain.TRAINING, stage * rollouts, rollouts * settings.rollout)
        fit, players = LinkFit(self.links) if self.links else None, []
        for rows in split(settings.envs, count):
            critic = Critic(about, random_network(about.config, rng)) if count else self._critic
            players.append(_Player(about, critic, self.policy, episode.rows(*rows), rng, fit))
        for rollout in range(rollouts):
            left = 1 - (stage * rollouts + rollout) / (settings.stages * rollouts)
            lessons = [each.lesson(settings.entropy * (0.3 + left), rollout) for each in players]
            rates = max(left**2, 0.002), _LINK_RATE * left**1.5
            for group, rate in zip(self.optimizer.param_groups, rates, strict=False):
                group["lr"] = settings.learning_rate * rate
            if fit:
                fit.learn(self.optimizer, settings.epochs * steps)
            for _ in range(settings.epochs):
                order = torch.from_numpy(rng.permutation(len(lessons[0].targets)))
                for part in torch.split(order, max(settings.batch_size // len(players), 2)):
                    self._update(lessons, part)
            advance(steps)

    def _update(self, lessons: list[_Lesson], part: Tensor) -> None:
        self.optimizer.zero_grad()
        for figures, targets, controls, weight in lessons:
            values, slopes = self.policy(figures.index_select(2, part))
            misses = values + slopes * controls[part] - targets[part]
            has_queues = self._about.config.declared.source_queue_size
            loss = (
                _calm_variance(misses, values.detach()) if has_queues else misses.var(correction=0)
            )
            torch.autograd.backward(weight * loss)  # a variance, since values are relative
        if len(lessons) > 1:
            torch.nn.utils.clip_grad_norm_(self.policy.parameters(), float(len(lessons)))
        self.optimizer.step()


def _calm_variance(misses: Tensor, values: Tensor) -> Tensor:
    """Worse states weigh less: the noise of long queues would drown the states that are usual."""
    deficit = (values.quantile(0.95) - values).clamp(min=0)
    weights = (1 + deficit / (deficit.median() + 1e-6)) ** -1.5
    weights = weights / weights.sum()
    return (weights * (misses - (weights * misses).sum()).square()).sum()


class _Sizes(NamedTuple):
    """What a short run of the strongest links tells of a network, in units of its reward."""

    of_values: float  # a state is worth more the longer the reward remembers it, as a backlog does
    of_choices: float  # far below 1 where rare fades make up the unit


def _sizes(config: CoreConfig) -> _Sizes:
    rewards = sampled_rewards(config.replace(observation="csi"), actions_of(config).strongest)
    last, usual = rewards[-50:], 1.0
    memory = len(last) * last.mean(axis=0).var() / (last.var() or np.inf)  # in slots
    if reward_of(config).is_error_rate and not config.declared.hops_can_fail and rewards.std():
        usual = np.clip(
            5 * np.median(np.abs(rewards - np.median(rewards))) / rewards.std(), 1e-3, 1
        )
    return _Sizes(max(float(memory) ** 0.5 / 2, 1) * float(usual) ** 0.5, float(usual))


class _Player:
    """Plays on one network."""

    def __init__(
        self,
        about: Record,
        critic: Critic,
        network: ValueNetwork,
        episode: Episode,
        rng: np.random.Generator,
        fit: LinkFit | None,
    ) -> None:
        self._settings, self._critic, self._network = about.settings, critic, network
        self._episode, self._rng, self._fit, self._spread = episode, rng, fit, 0.0
        self._simulator = Simulator(critic.config, len(episode.keys), 1, critic.reads, bits=False)
        self._batch, table = self._simulator.reset(episode), self._simulator.actions
        self._costs, self._energies = table.summed(np.stack([table.cost, table.energy]))
        self._size_of_choices = _sizes(critic.config).of_choices
        assert about.inputs
        is_fresh = all_keep(critic.config, Assumption.CSI) and not about.inputs.links
        said = critic.config.declared
        is_fresh &= bool(fit) or not said.moves_several  # a handed number is cut to the queues
        self._has_fresh_links = is_fresh and not (said.source_queue_size or said.has_feedback)
        self._waits = np.zeros(rows := len(episode.keys))  # the slots for which each first idles
        if size := said.source_queue_size:
            self._waits = (rng.random(rows) < _WAITING) * rng.random(rows) * _SLOTS_A_PLACE * size
        if critic.links:
            critic.links.freeze()

    def _best(self, look: Look) -> FloatArray:
        """[row]: the highest Q. Where no action can change the links, their luck is taken out."""
        best, said = look.value + look.worth.max(axis=0), self._critic.config.declared
        if said.has_gain or said.hops_can_fail or said.hears_pilots or said.has_feedback:
            return np.asarray(best)
        by_mode = look.offer.pay[self._simulator.actions.ways.reshape(2, -1)].max(axis=1)
        return np.asarray(best - by_mode.mean(axis=0) / self._critic.unit)

    def _explore(self, look: Look, noise: float) -> IntArray:
        rng, effects, rows = self._rng, self._critic.after.effects, self._simulator.rows
        gumbel = -np.log(rng.standard_exponential(look.worth.shape, np.float32) + 1e-20)
        size = self._size_of_choices
        is_astray = rng.random(rows) < _STRAYING * size**0.5
        strays, noise = 1e9 * is_astray * rng.random((len(effects.action), rows)), noise * size
        scores = look.worth + 2 * noise * rng.random(rows) * gumbel + strays[effects.of[:, -1]]
        is_waiting = self._simulator.slot < self._waits
        return np.where(is_waiting, self._simulator.actions.idle or 0, scores.argmax(axis=0))

    def _rest(self, actions: IntArray, reward: FloatArray, info: Array) -> FloatArray:
        """[row]: the reward, without what an `Offer` covers."""
        if not self._simulator.reward.by_success:
            # A handed offer also knows what a gain adds to the energy.
            price = 0 if self._fit else self._simulator.actions.levels.energy_price
            more = price * (info["energy"] - self._energies[actions])
            return np.asarray(self._costs[actions] + more - info["penalty"])
        damaged = info["packet_errors"] * ~info["late"] * damage_counts(self._critic.config)
        return np.asarray(self._costs[actions] + reward + damaged)

    def _control(self, look: Look, info: Array) -> Array:
        """[row]: the control variate. It is the arrivals, or what the new links can move."""
        if not self._has_fresh_links or look.offer.odds is None:
            return np.asarray(info["arrived"])
        return np.asarray(self._simulator.actions.summed(look.offer.odds.sum(axis=0).T).max(axis=1))

    def lesson(self, noise: float, rollout: int) -> _Lesson:
        simulator, critic, after = self._simulator, self._critic, self._critic.after
        if simulator.exhausted:  # the end of a trace
            number = self._episode.number + rollout
            self._batch = simulator.reset(self._episode._replace(number=number))
        look, slots = critic.look(self._network, self._batch), list[tuple[Array, ...]]()
        while len(slots) < self._settings.rollout and not simulator.exhausted:
            seen, actions = self._batch, self._explore(look, noise)
            self._batch, reward, info = simulator.step(actions)
            if self._fit:
                self._fit.note(seen, actions, simulator.hops, reward + info["penalty"])
            effects = after.effect_of(actions, simulator.hops["groups"])
            figures = look.figures[:, after.items_after(effects), np.arange(simulator.rows)]
            rest = (self._rest(actions, reward, info) - after.earned[effects]) / critic.unit
            look = critic.look(self._network, self._batch)
            slots.append(
                (figures, rest + self._settings.gamma * self._best(look), self._control(look, info))
            )
        return self._with_traces(*(np.concatenate(part, -1) for part in zip(*slots, strict=True)))

    def _with_traces(self, figures: FloatArray, targets: FloatArray, control: Array) -> _Lesson:
        """λ-returns. The control variate's share of each later error is left out."""
        settings, controls = self._settings, (control - control.mean()).astype(np.float32)
        values, slopes = self._network(figures)
        errors = (targets - values - slopes * controls).reshape(-1, self._simulator.rows)
        errors -= errors.mean()  # the long-run reward
        later, decay = np.zeros_like(errors), settings.gamma * settings.gae_lambda
        for slot in range(len(errors) - 2, -1, -1):
            later[slot] = decay * (errors[slot + 1] + later[slot + 1])
        # Networks differ a thousandfold in their noise, and the loudest would drown the rest.
        self._spread += (errors.std() - self._spread) * (0.1 if self._spread else 1)
        weight = 1 / (self._spread + 0.1) ** 2 if settings.random_networks else 1.0
        returns = (targets + later.ravel()).astype(np.float32)
        inputs, wanted, variates = map(torch.from_numpy, (figures, returns, controls))
        return _Lesson(inputs, wanted, variates, weight)
