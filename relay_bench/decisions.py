"""The time that a policy takes to decide, from the moment at which it has the raw CSI."""

import statistics
import time
from collections.abc import Callable, Collection, Iterator
from typing import Any

from relay_env import Config, Estimate, Team
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.measure.policy import PolicyAdapter, keys_read_by
from relay_env.measure.replicas import Replicas
from relay_env.measure.setup import setup_for
from relay_env.network.observation import CSI_KEYS
from relay_env.support.arrays import Observation

_ROUNDS, _SECONDS, _FIRST_SLOTS, _MOST_SLOTS = 5, 0.1, 8, 100
_AT_HAND = {*CSI_KEYS, "action_mask", "buffer", "age", "csi_age", "queue", "queue_age"}


class _Watched(dict[str, Any]):
    """An observation that notes the keys that are read. Going through it reads them all."""

    def __init__(self, observation: Observation, read: set[str]) -> None:
        super().__init__(observation)
        self._read = read

    def __getitem__(self, key: str) -> Any:
        self._read.add(key)
        return super().__getitem__(key)

    def __getattribute__(self, name: str) -> Any:
        if name in ("get", "items", "values", "copy"):
            self._read.update(dict.keys(self))
        return super().__getattribute__(name)

    def __iter__(self) -> Iterator[str]:
        self._read.update(self.keys())
        return super().__iter__()


class Decisions(Replicas):
    """A policy that plays `rows` networks, on one thread.

    Attributes:
        computed: The keys that it reads and that must first be computed from the CSI.
    """

    def __init__(self, policy: Any, config: Config, rows: int) -> None:
        if isinstance(policy, Team):
            raise ValueError("a team of relays makes no central decision that could be timed")
        setup = setup_for(policy, config)
        episode = Episode(
            replica_keys(0, rows),
            Domain.CALIBRATION,
            slots=2 * _FIRST_SLOTS + _ROUNDS * _MOST_SLOTS,
        )
        super().__init__(PolicyAdapter(policy), setup, episode, 0)
        self._rows = rows
        keys = setup.view.reads if setup.view else keys_read_by(policy, setup.config)
        shown = {each.key for each in config.declared.shown}
        self.computed = sorted({*(self._watch() if keys is None else keys)} - _AT_HAND - shown)
        for _ in range(_FIRST_SLOTS):  # kernels compile, and caches fill
            self._time_a_slot()

    def _watch(self) -> Collection[str]:
        policy, read = self._adapter.policy, set[str]()
        for _ in range(_FIRST_SLOTS):
            if hasattr(policy, "predict"):
                self._choose(_Watched(self._observation, read), self._adapter)
            else:
                policy(_Watched({key: each[0] for key, each in self._observation.items()}, read))
            self._time_a_slot(computes=False)
        return read

    def decide(self) -> Any:
        return self._choose(self._observation, self._adapter)

    def _time_a_slot(self, computes: bool = True) -> float:
        simulator, start = self._simulator, time.perf_counter()
        if computes and self.computed:
            if simulator.features and simulator.features.forecast:
                simulator.features.forecast.update(simulator.channels.clock, simulator.known)
            simulator.links.combined(simulator.known)  # the choice of any partner relays
            self._observation = simulator.observe()
        actions = self.decide()
        seconds = time.perf_counter() - start
        self._observation, self._start = simulator.step(actions)[0], self._not_start
        return seconds

    def seconds(self) -> float:
        """The median time of one decision, over a short run."""
        times, end = list[float](), time.perf_counter() + _SECONDS
        while len(times) < 3 or (len(times) < _MOST_SLOTS and time.perf_counter() < end):
            times.append(self._time_a_slot())
        return statistics.median(times) / self._rows


def by_turns(timers: list[Callable[[], float]]) -> list[Estimate]:
    """Each one's median, least and most over some rounds, so that all meet the same machine."""
    rounds = [[timer() for timer in timers] for _ in range(_ROUNDS)]
    return [
        Estimate(statistics.median(own), min(own), max(own)) for own in zip(*rounds, strict=True)
    ]
