"""The compact view of a batch: few actions, and figures of order 1.

An action is `mode·Z + rank`, and every figure of a cluster is shown at its rank, so a learner never
has to compare clusters by name. Within a mode, clusters are ranked by their best valid link. One
that is outdone, by another with a better link and a buffer at least as fit for the mode, goes after
all those that are not.
"""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from relay_env.config import Config
from relay_env.envs.origin import COMPACT, marked_spaces
from relay_env.network.draws.sampling import independent_slots
from relay_env.network.observation import buffer_levels
from relay_env.network.remembered import cached
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation

BOUND = 5  # of every entry of the observation
_WORST_LINK = -2.5  # before scaling; also that of a masked action
_LINK_SCALE, _FULL = 0.6, 2.25  # levels are shown larger than links, or A2C overlooks them
# With few links the choice turns on differences far below their spread, so these are magnified.
_FEW_LINKS, _MOST_MAGNIFIED = 30, 2.5
_SCALE_BATCHES = 16


class CompactObservation(NamedTuple):
    observation: FloatArray  # [row, entry]
    links: IntArray  # [row, action]: the full action that each one stands for, always a valid one
    valid: Array  # [row, action]: False where that link is a stand-in


class CompactView:
    """Its scales come from the network's own links, on channels that no evaluation meets.

    With several power levels, each level has its two modes.
    """

    def __init__(self, config: Config) -> None:
        self._goodput = config.reward == "goodput"
        self.config = config.replace(observation="full" if self._goodput else "features")
        self.reads = ("link_reward", "link_success") if self._goodput else ("link_reward",)
        self._key, self._modes = self.reads[-1], config.actions // config.links
        centres, spread, usual = cached("compact scales", self.config, self._measure)
        self._centres = np.array(centres)[:, None]
        self._unit = max(spread + config.fairness_weight / 20 + config.delay_weight, 1e-30)
        self._link_scale = _LINK_SCALE * min(max(_FEW_LINKS / config.links, 1), _MOST_MAGNIFIED)
        holding = config.delay_weight * config.buffers * config.depth / 4
        self._reward_centre, self._reward_unit = usual - holding, self._unit
        self._price = 0.0 if self._goodput else (centres[0] - centres[1]) / 2
        if self._goodput:
            packets = config.users * config.antennas
            self._reward_centre, self._reward_unit = (
                packets * usual**2 / 2 - holding,
                packets / 4 + holding,
            )

    def _measure(self) -> list[Any]:
        """The mean of the best link's figure in each mode, its spread, and its mean over both."""
        batches = itertools.islice(independent_slots(self.config, self.reads), _SCALE_BATCHES)
        figures = np.concatenate([batch[self._key] for batch in batches]).astype(float)
        best = figures.reshape(len(figures), -1, 2, self.config.links).max(axis=(1, 3))
        centres = np.tile(best.mean(axis=0), self._modes // 2)
        return [centres.tolist(), float(best.std(axis=0).mean()), float(best.mean())]

    def spaces(self) -> tuple[Any, Any]:
        config, actions = self.config, self._modes * self.config.clusters
        figures = 2 + bool(config.deadline) + self._goodput + bool(config.fairness_weight)
        box = spaces.Box(-BOUND, BOUND, (figures * actions + 1,), np.float32)
        return marked_spaces(config, box, actions, COMPACT)

    def offer(self, batch: Observation) -> CompactObservation:
        config, rows = self.config, len(batch["buffer"])
        row, mode = np.arange(rows)[:, None, None], np.arange(self._modes)[:, None]
        levels = buffer_levels(config, batch)
        top, link = self._ranked(batch, levels)
        valid, buffer = top > -np.inf, link // (config.links // config.buffers)
        links = mode * config.links + link
        figures = [
            self._link_scale * _softened((top - self._centres) / self._unit).clip(min=_WORST_LINK),
            _FULL * (2 * levels[row, buffer] / config.depth - 1),
        ]
        if config.deadline:
            figures.append(2 * batch["age"][row, buffer * config.depth] / config.deadline)
        if self._goodput:
            figures.append(batch["link_reward"][row, links] / config.antennas)
        if config.fairness_weight:
            figures.append(2 * (batch["service"][row, link // config.relays] * config.clusters - 1))
        backlog = (3 * batch["buffer"].mean(axis=1) - 1) * config.buffers**0.5
        entries = [figure.reshape(rows, -1) for figure in (*figures, backlog)]
        observation = np.concatenate(entries, axis=1, dtype=np.float32).clip(-BOUND, BOUND)
        stand_in = np.where(valid[:, :, :1], links[:, :, :1], links[:, mode[:, 0] ^ 1, :1])
        return CompactObservation(
            observation, np.where(valid, links, stand_in).reshape(rows, -1), valid.reshape(rows, -1)
        )

    def _ranked(self, batch: Observation, levels: IntArray) -> tuple[FloatArray, IntArray]:
        """Each [row, mode, rank]: the cluster's best valid link's figure or −∞, and that link."""
        config, rows = self.config, len(levels)
        row, mode = np.arange(rows)[:, None, None], np.arange(self._modes)[:, None]
        shape = rows, self._modes, config.clusters, config.relays
        quality = np.where(batch["action_mask"], batch[self._key], -np.inf).reshape(shape)
        top = quality.max(axis=3)
        # The distance decides between equals, such as errors that underflow at high SNR.
        distance = np.where(quality == top[..., None], batch["distance"].reshape(shape), -1)
        order = np.lexsort((-distance.max(axis=3), -top))
        top, link = (
            top[row, mode, order],
            order * config.relays + distance.argmax(axis=3)[row, mode, order],
        )
        fitness = levels[row, link // (config.links // config.buffers)] * (mode % 2 * 2 - 1)
        outdone = top == -np.inf
        outdone[..., 1:] |= fitness[..., 1:] <= np.maximum.accumulate(fitness, axis=2)[..., :-1]
        order = outdone.argsort(kind="stable")
        return top[row, mode, order], link[row, mode, order]

    def could_show(self, observation: FloatArray) -> bool:
        """Whether an observation has the best link first, and whole numbers of groups."""
        count = self._modes * self.config.clusters
        figures, fills = observation[: 2 * count].reshape(2, self._modes, -1)
        groups = (fills / _FULL + 1) / 2 * self.config.depth
        worst = np.float32(self._link_scale * _WORST_LINK)
        ranked = (figures <= figures[:, :1]).all() and figures.min() >= worst
        return bool(ranked and np.allclose(groups, groups.round(), atol=0.01))

    def reward(self, physical: Any, info: Mapping[str, Any]) -> FloatArray:
        """Rising with the physical reward, centred for each mode, and of order 1.

        One mode's links are better, which lures a learner into filling or emptying every buffer. So
        a group is charged that lead as it enters, and repaid as it leaves: no total changes.
        """
        entered = (1 - 2 * info["mode"]) * (1 - info["outage"]) - info["dropped"]
        centred = physical - self._reward_centre - self._price * entered
        return _softened(centred / self._reward_unit / 2) / 4


def _softened(x: FloatArray) -> FloatArray:
    """x up to ±1, and its logarithm beyond."""
    size = np.abs(x)
    return np.asarray(np.copysign(np.minimum(size, 1) + np.log(np.maximum(size, 1)), x))
