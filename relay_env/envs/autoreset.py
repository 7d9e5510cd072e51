"""Rows that can start their episodes apart, on simulators whose rows share one clock.

Rows that started together are a group. Usually that is all of them, and nothing is copied.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from relay_env.channels.seeding import Episode, keys_of
from relay_env.envs.contended import after_contention
from relay_env.interface.outcome import OUTCOME
from relay_env.scenarios import EPISODE_SLOTS
from relay_env.simulator import Simulator
from relay_env.support.arrays import Array, IntArray, Observation


class AutoresetGroup:
    """A simulator for `rows`. Those since reset on their own are no longer `live`."""

    def __init__(self, simulator: Simulator, rows: IntArray, episode: Episode) -> None:
        self.simulator, self.rows, self.live = simulator, rows, np.ones(len(rows), bool)
        self.start(episode)

    def start(self, episode: Episode) -> None:
        self.episode, self.observation = episode, self.simulator.reset(episode)
        self.outcome: Array | None = None
        self.ended = False

    def next_episode(self) -> None:
        self.start(self.episode._replace(number=self.episode.number + 1))


class Played(NamedTuple):
    """Each [row]."""

    reward: Array
    outcome: Array
    truncated: Array


class AutoresetGroups:
    def __init__(self, first: Simulator, build: Callable[[int], Simulator], limit: float) -> None:
        self.first, self._build, self._limit = first, build, limit
        self._all: list[AutoresetGroup] = []
        self._keys, self._numbers = np.zeros((first.rows, 2), np.uint32), np.full(first.rows, -1)

    @property
    def started(self) -> bool:
        return bool(self._all)

    @property
    def all_ended(self) -> bool:
        return self.started and all(group.ended for group in self._all)

    @property
    def any_ended(self) -> bool:
        return any(group.ended for group in self._all)

    @property
    def in_step(self) -> bool:
        """Whether all rows started their episodes together."""
        return len(self._all) == 1

    def move_to_first(self) -> None:
        """Rows that are `in_step` play their next episode on `first`."""
        self._all[0].simulator = self.first

    def reset(self, seeds: Sequence[int | None], chosen: Array) -> None:
        """Start the `chosen` rows on their seed's first episode, or with None on their next."""
        for group in self._all:
            self._numbers[group.rows[group.live]] = group.episode.number
            group.live &= ~chosen[group.rows]
        self._all = [group for group in self._all if group.live.any()]
        for group in self._all:  # the arrays that were handed out may have been edited since
            group.observation = group.simulator.observe()
        if seeded := [row for row, seed in enumerate(seeds) if seed is not None and chosen[row]]:
            self._keys[seeded] = keys_of(seeds[row] or 0 for row in seeded)
            self._numbers[seeded] = -1
        for last in np.unique(self._numbers[chosen]).tolist():
            (rows,) = np.nonzero(chosen & (self._numbers == last))
            simulator = self.first if len(rows) == len(chosen) else self._build(len(rows))
            episode = Episode(self._keys[rows], number=last + 1, slots=EPISODE_SLOTS)
            self._all.append(AutoresetGroup(simulator, rows, episode))

    def step(self, actions: IntArray, collided: Array | None = None) -> Played:
        """Play one slot. A group whose episode has ended starts its next one instead.

        With `collided`, the relays have contended, as in `after_contention`.
        """
        parts = []
        for group in self._all:
            simulator, rows = group.simulator, len(group.rows)
            if group.ended:
                group.next_episode()
                parts.append(Played(np.zeros(rows), np.zeros(rows, OUTCOME), np.zeros(rows, bool)))
                continue
            chosen = actions[group.rows]
            if collided is not None:
                chosen = after_contention(simulator, chosen, collided[group.rows])
            group.observation, reward, group.outcome = simulator.step(chosen)
            group.ended = simulator.slot >= self._limit or simulator.exhausted
            parts.append(Played(reward, group.outcome, np.full(rows, group.ended)))
        return Played(*map(self._merged, zip(*parts, strict=True)))

    def info(self) -> dict[str, Array]:
        """What mechanisms add to the last step's info. It is zero for rows that only restarted."""
        infos = [group.simulator.info for group in self._all]
        return {key: self._merged([info[key] for info in infos]) for key in infos[0]}

    def ended(self) -> Array:
        """[row]."""
        return self._merged([np.full(len(group.rows), group.ended) for group in self._all])

    def starting(self) -> Array:
        """[row]: whether its episode has played no slot yet."""
        return self._merged([np.full(len(each.rows), each.outcome is None) for each in self._all])

    def in_first_slot(self) -> Array:
        """[row]: whether its episode has played at most one slot."""
        return self._merged([np.full(len(g.rows), g.simulator.slot <= 1) for g in self._all])

    def restart_ended(self) -> None:
        for group in self._all:
            if group.ended:
                group.next_episode()

    def observation(self) -> Observation:
        parts = [group.observation for group in self._all]
        if len(parts) == 1:
            return dict(parts[0])
        return {key: self._merged([part[key] for part in parts]) for key in parts[0]}

    def action_masks(self) -> Array:
        if not self._all:
            return self.first.action_masks()
        return self._merged([group.simulator.action_masks() for group in self._all])

    def place_of(self, row: int) -> tuple[Simulator, Array | None, int]:
        """The simulator that holds a row, its last outcomes, and the row's place in both."""
        for group in self._all:
            for place in np.nonzero(group.live & (group.rows == row))[0].tolist():
                return group.simulator, group.outcome, place
        return self.first, None, row

    def _merged(self, parts: Sequence[Array]) -> Array:
        if len(parts) == 1:
            return parts[0]
        whole = np.empty((self.first.rows, *parts[0].shape[1:]), parts[0].dtype)
        for group, part in zip(self._all, parts, strict=True):
            whole[group.rows[group.live]] = part[group.live]
        return whole
