"""The compact view of a batch: few actions, and figures of order 1.

Within a mode, clusters are ranked by their best valid link. An action is `mode·Z + rank`, and every
figure of a cluster is shown at its rank, so a learner never has to compare clusters by name.
"""

import itertools
import os
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from relay_env.config import Config
from relay_env.envs.origin import COMPACT, marked_spaces
from relay_env.network.observation import buffer_levels
from relay_env.network.sampling import independent_slots
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation

BOUND = 10  # of every entry of the observation
_SAMPLES = 4096
X = os.environ.get("X", "")


class Offer(NamedTuple):
    observation: FloatArray  # [row, entry]
    links: IntArray  # [row, action]: the full action that each one stands for, always a valid one
    valid: Array  # [row, action]: False where that link is a stand-in
    base: FloatArray


class CompactView:
    """Its scales come from the network's own links, on channels that no evaluation meets."""

    def __init__(self, config: Config) -> None:
        self._goodput = config.reward == "goodput"
        self.config = config.replace(observation="full" if self._goodput else "features")
        self.reads = ("link_reward", "link_success") if self._goodput else ("link_reward",)
        self._key, self._modes = self.reads[-1], config.actions // config.links
        batches = independent_slots(self.config, self.reads)
        first = next(batches)
        batches_needed = -(-_SAMPLES // len(first["buffer"])) if config.links <= 1000 else 8
        best = np.concatenate(
            [
                batch[self._key].reshape(-1, self._modes, config.links).max(axis=2)
                for batch in (first, *itertools.islice(batches, batches_needed - 1))
            ]
        ).astype(float)
        self._centres = best.mean(axis=0)[:, None]
        holding = config.delay_weight * config.buffers * config.depth / 4
        unit = float(best.std(axis=0).mean()) + config.fairness_weight / 20 + config.delay_weight
        self._unit = max(unit, 1e-30)
        self._reward_centre, self._reward_unit = float(best.mean()) - holding, self._unit
        if self._goodput:
            self._reward_centre = config.antennas * float(best.mean(axis=0)[:2].prod()) - holding
            self._reward_unit = config.antennas + holding
        self._size = self.offer(first | self._empty(len(first["buffer"]))).observation.shape[1]

    def _empty(self, rows: int) -> Observation:
        config = self.config
        return {"age": np.zeros((rows, config.buffers * config.depth))}

    def spaces(self) -> tuple[Any, Any]:
        box = spaces.Box(-BOUND, BOUND, (self._size,), np.float32)
        return marked_spaces(self.config, box, self._modes * self.config.clusters, COMPACT)

    def offer(self, batch: Observation) -> Offer:
        config, rows = self.config, len(batch["buffer"])
        shape = rows, self._modes, config.clusters, config.relays
        merit = np.where(batch["action_mask"], batch[self._key], -np.inf).reshape(shape)
        top = merit.max(axis=3)
        # The distance decides between equals, such as errors that underflow at high SNR.
        distance = np.where(merit == top[..., None], batch["distance"].reshape(shape), -1)
        order = np.lexsort((-distance.max(axis=3), -top))  # [row, mode, rank]: the cluster
        row, mode = np.arange(rows)[:, None, None], np.arange(self._modes)[:, None]
        top, relay = top[row, mode, order], distance.argmax(axis=3)[row, mode, order]
        link, valid = order * config.relays + relay, top > -np.inf

        buffer = link // (config.links // config.buffers)
        levels = buffer_levels(config, batch)
        scaled = np.where(valid, (top - self._centres) / self._unit, -1e3)
        lead = np.where(valid, scaled - scaled[:, :, :1].max(1, keepdims=True), -1e3)
        figures = [
            _softened(scaled) if "r" not in X else np.maximum(2 * _softened(scaled / 2), -4),
            3 * levels[row, buffer] / config.depth - 1.5,
        ]
        if "l" in X:
            figures.append(_softened(2 * lead))
        if "e" in X:
            figures.append(1.0 * (levels[row, buffer] == (config.depth - 1) * (1 - mode) + mode))
        if config.deadline:
            figures.append(2 * batch["age"][row, buffer * config.depth] / config.deadline)
        if self._goodput:
            figures.append(batch["link_reward"][row, mode * config.links + link] / config.antennas)
        if config.fairness_weight:
            figures.append(2 * (batch["service"][row, order] * config.clusters - 1))
        backlog = (levels.mean(axis=1) / config.depth - 1 / 3) * 3 * config.buffers**0.5
        entries = [figure.reshape(rows, -1) for figure in (*figures, backlog)]
        if "h" in X:
            entries[1] = entries[1] / 2
            entries[-1] = entries[-1] / 2
        if "w" in X:
            entries = [e / 2 for e in entries]
        observation = np.concatenate(entries, axis=1, dtype=np.float32).clip(-BOUND, BOUND)

        links = mode * config.links + link
        best = np.where(valid[:, :, :1], links[:, :, :1], links[:, mode[:, 0] ^ 1, :1])
        links = np.where(valid, links, best)
        base = (batch[self._key].reshape(rows, self._modes, -1).max(2) - self._centres.T).max(1)
        return Offer(observation, links.reshape(rows, -1), valid.reshape(rows, -1), base)

    def could_show(self, observation: FloatArray) -> bool:
        """Whether an observation has this view's ranking and whole numbers of groups."""
        count = self._modes * self.config.clusters
        figures, fills = observation[: 2 * count].reshape(2, self._modes, -1)
        groups = (fills + 1.5) / 3 * self.config.depth
        return bool(
            (np.diff(figures) <= 0).all() and np.allclose(groups, groups.round(), atol=0.01)
        )

    def reward(self, physical: FloatArray, base=0) -> FloatArray:
        """Rising with the physical reward, and of order 1."""
        if "b" in X:
            physical = physical - base + 0.55 * self._unit
        k = 4 if "k" in X else 1 if "j" in X else 2
        return (
            k
            * _softened((physical - self._reward_centre) / self._reward_unit / k)
            * (0.25 if "s" in X else 0.08 if "t" in X else 1)
        )


def _softened(x: FloatArray) -> FloatArray:
    """x up to ±1, and its logarithm beyond."""
    size = np.abs(x)
    return np.asarray(np.copysign(np.minimum(size, 1) + np.log(np.maximum(size, 1)), x))
