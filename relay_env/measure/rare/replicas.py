"""Replicas that also ask the policy, from the states that they pass, about slots of weak links.

The buffers follow ordinary slots. The biased ones are played on a copy, and their link figures are
weighted. Each group of replicas has a pool of its own, so the interval covers the pools' error too.

A good policy makes its errors in states that are rare themselves, where few links are valid. Those
states are counted only as biased slots lead to them, and are followed with their weights until they
are left.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from relay_env.channels.seeding import Episode
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import Assumption, Power, kept_by, why_unsupported
from relay_env.interface.mechanism import Mechanism
from relay_env.measure.accumulator import LINK_SUMS, Accumulator
from relay_env.measure.policy import PolicyAdapter
from relay_env.measure.rare.counterfactual import CounterfactualQueries, Fork
from relay_env.measure.rare.deep_fades import MOST_LINKS
from relay_env.measure.rare.proposal import Proposal
from relay_env.measure.replicas import Replicas
from relay_env.measure.setup import Setup
from relay_env.measure.training_env import is_a
from relay_env.network.actions import MA
from relay_env.sampling.channel_memory import why_channels_have_memory
from relay_env.simulator import Simulator
from relay_env.support.arrays import Array, FloatArray, IntArray

GROUPS = 32
_RARE_STATES = 1e-3  # the share of ordinary slots, at most, that the rare states take
_FORGETTING = 0.98  # in each slot of the warm-up, so that its start does not count
_NEEDS = Assumption.BUFFERS, Assumption.MASKS, Assumption.HOPS, Assumption.CSI, Assumption.CHARGES
_HANDLES = Power.DROPS, Power.LATE, "Fairness"


class _States(NamedTuple):
    """Each [state, ...]."""

    row: IntArray  # the replica that it descends from
    weight: FloatArray
    action: IntArray  # a recent one, as a hint of what the policy accepts
    memory: IntArray
    network: list[Array]  # as `_state_of` lists them

    @property
    def level(self) -> IntArray:
        return self.network[0]

    def at(self, index: Array) -> "_States":
        parts = self.row[index], self.weight[index], self.action[index], self.memory[index]
        return _States(*parts, [part[index] for part in self.network])

    def followed_by(self, other: "_States") -> "_States":
        parts = map(np.concatenate, zip(self[:-1], other[:-1], strict=True))
        network = map(np.concatenate, zip(self.network, other.network, strict=True))
        return _States._make([*parts, [*network]])


def _state_of(simulator: Simulator) -> list[Array]:
    """The simulator's own arrays: the buffers without their bits, and what mechanisms keep."""
    buffers = simulator.buffers
    arrays = [buffers.level, buffers.head, buffers.born, buffers.error, buffers.origin]
    arrays.append(buffers.late_until)
    for mechanism, each in zip(
        simulator.hooks.mechanisms, simulator.config.declared.checked, strict=True
    ):
        if Assumption.BUFFERS not in kept_by(each):
            arrays += Mechanism.state(mechanism, simulator.hooks.batch).values()
    return arrays


def check_rare_events(setup: Setup) -> None:
    config = setup.config
    unsupported = why_unsupported(config, _NEEDS, _HANDLES)
    reasons = {
        "the wrappers of wrap= cannot be asked about slots that never happen": setup.wrap,
        "a frame stack remembers earlier channels": any(
            is_a(s, "VecFrameStack") for s in setup.stages
        ),
        unsupported: unsupported,
        "destination_positions makes a link's users unlike": not config.users_alike,
        "antenna_correlation ties a link's entries": config.antenna_correlation,
        "its states are those of a scheduler that is never idle": config.offers_idle,
        f"it takes at most {MOST_LINKS:,} links": config.links > MOST_LINKS,
        "with reciprocal channels and csi_beta, the two modes' errors are tied": (
            config.reciprocal and config.csi_beta
        ),
    }
    memory = why_channels_have_memory(config)
    if memory:
        raise ValueError(
            f"rare_events needs channels that are independent from slot to slot: {memory}"
        )
    for reason in (reason for reason, holds in reasons.items() if holds):
        raise ValueError(f"rare_events: {reason}")


def _what_is_weak(config: CoreConfig, reads: object) -> str:
    """The figure that the policy most likely goes by."""
    if config.declared.least_rate:
        return "rate"
    by_distance = isinstance(reads, tuple) and set(reads) <= {"distance", "action_mask", "buffer"}
    unknown = reads is None and config.observation == "csi"
    return "distance" if config.receiver == "ml" and (by_distance or unknown) else "error"


class RareReplicas(Replicas):
    def __init__(
        self, adapter: PolicyAdapter, setup: Setup, episode: Episode, warmup: int, threads: int
    ) -> None:
        super().__init__(
            CounterfactualQueries(adapter, setup, episode), setup, episode, warmup, threads
        )
        self._config, rows = setup.config, len(episode.keys)
        self._groups = np.arange(rows) * min(GROUPS, rows) // rows
        by = _what_is_weak(setup.config, self._reads)
        self._proposal = Proposal(setup.config, episode, int(self._groups[-1]) + 1, by)
        self._copy = Simulator(setup.config, rows, threads, self._keys, bits=False)
        self._copy.reset(episode)
        self._rng, self._weighted = episode.generator(0), Accumulator(setup.config, rows)
        self._penalties = np.zeros(rows)
        most = max(setup.config.links, setup.config.depth)
        self._counts = np.zeros((4, most + 1))  # of states, by each of their `_margins`
        self._excursions: _States | None = None

    def run(self, slots: int) -> None:
        simulator = self._simulator
        for _ in range(slots):
            if simulator.slot < simulator.warmup:
                super().run(1)
                self._counts *= _FORGETTING
                margins = self._margins(self._simulator.buffers.level)
                np.add.at(self._counts, (np.arange(4), margins), 1)
                continue
            fork = self._adapter.fork()
            actions = simulator.actions.checked(
                self._choose(self._observation, self._adapter), simulator.rows
            )
            self._probe(actions, fork)
            self._observation, _, outcomes = simulator.step(actions)
            self._penalties, self._start = self._penalties + outcomes["penalty"], self._not_start

    def _valid(self, levels: IntArray) -> Array:
        """[row, mode, link]."""
        config = self._config
        valid = np.stack([levels < config.depth, levels > 0], axis=1)
        return valid.repeat(config.links // config.buffers, axis=2)

    def _margins(self, levels: IntArray) -> IntArray:
        """[row, 4]: each mode's valid links, and the least room and groups of any buffer."""
        config, by_buffer = self._config, np.ascontiguousarray(levels.T)  # quicker to reduce
        usable = (by_buffer < config.depth).sum(axis=0), (by_buffer > 0).sum(axis=0)
        least = config.depth - by_buffer.max(axis=0), by_buffer.min(axis=0)
        return np.array([*(count * (config.links // config.buffers) for count in usable), *least]).T

    def _is_rare(self, levels: IntArray) -> Array:
        """By what the warm-up met."""
        usual = (self._counts.cumsum(axis=1) < _RARE_STATES * self._counts[0].sum()).sum(axis=1)
        return np.asarray((self._margins(levels) < usual).any(axis=1))

    def _pick(self, actions: IntArray, fork: Fork) -> _States:
        """The states to ask about, as many as there are rows: more often the more exposed."""
        rows, network = len(actions), _state_of(self._simulator)
        states = current = _States(np.arange(rows), np.ones(rows), actions, fork.memory, network)
        if not fork.can_pick_rows:
            return states
        if fork.can_follow:
            states = states.at(~self._is_rare(states.level))
            if self._excursions is not None:
                states = states.followed_by(self._excursions)
        if not len(states.weight):
            return current._replace(weight=np.zeros(rows))
        exposure = np.log(states.weight) + self._proposal.exposure(self._valid(states.level))
        exposed = np.exp(exposure - exposure.max())
        # The last share keeps alive what is not exposed yet, but is on its way there.
        shares = states.weight, exposed, (states.weight < 1) + 1e-9
        chances = rows * np.mean([share / share.sum() for share in shares], axis=0)
        taken = np.searchsorted(chances.cumsum(), np.arange(rows) + self._rng.random())
        return states._replace(weight=states.weight / chances).at(taken.clip(max=len(chances) - 1))

    def _probe(self, actions: IntArray, fork: Fork) -> None:
        copy, rng, states = self._copy, self._rng, self._pick(actions, fork)
        cells, weights = self._proposal.draw(self._sets(states.level, states.action), rng)
        estimates, weights = (
            self._proposal.estimates(self._groups[states.row], cells),
            weights * states.weight,
        )
        copy.channels.seen = copy.channels.estimate = estimates
        copy.channels.true = self._proposal.true_channels(estimates, rng)
        for array, values in zip(_state_of(copy), states.network, strict=True):
            array[...] = values
        copy.slot, memory = self._simulator.slot, states.memory.copy()
        answers = self._choose(
            copy.observe(new_channels=True), partial(fork.ask, states.row, memory)
        )
        answers = copy.actions.checked(answers, copy.rows)
        outcomes = copy.step(answers, is_last=True)[2]
        earned = copy.reward.earned(outcomes) if copy.reward.rests_on_rare_slots else 0 * weights
        self._weighted.add_weighted(states.row, outcomes, earned, weights)
        after = _States(states.row, weights, answers, memory, _state_of(copy))
        self._excursions = after.at(self._is_rare(after.level) & (weights > 1e-250))

    def _sets(self, levels: IntArray, actions: IntArray) -> Array:
        """[row, set, mode, link], as `Proposal` lists them."""
        rows, valid = np.arange(len(actions)), self._valid(levels)
        table = self._copy.actions
        mode, links = table.mode[actions], table.grid[0, MA].ravel()
        lead = levels[:, table.buffer[links]] - levels[rows, table.buffer[actions], None]
        fit, own_mode = (
            lead * (2 * mode[:, None] - 1) >= 0,
            (np.arange(2) == mode[:, None])[..., None],
        )
        cluster = table.cluster[links] == table.cluster[actions, None]
        link = cluster & (table.relay[links] == table.relay[actions, None])
        sets = (
            valid,
            own_mode & fit[:, None],
            cluster[:, None],
            own_mode & link[:, None],
        )
        return np.stack([valid & chosen for chosen in sets], axis=1)

    def totals(self) -> dict[str, FloatArray]:
        if not self._adapter.is_steady():
            raise ValueError("rare_events: the policy has memory that its first answers hid")
        totals, weighted = super().totals(), self._weighted.totals()
        rare_reward = self._copy.reward.rests_on_rare_slots
        totals |= {
            name: weighted[name] for name in LINK_SUMS if rare_reward or "earned" not in name
        }
        if rare_reward:
            totals["reward"] = weighted["earned"] - self._penalties
        starts = np.flatnonzero(np.diff(self._groups, prepend=-1))
        return {name: np.add.reduceat(values, starts) for name, values in totals.items()}
