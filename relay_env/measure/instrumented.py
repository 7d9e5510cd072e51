"""The simulator under `evaluate` and `Trial`, which counts its own slots whoever plays them."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from relay_env.channels.seeding import Episode
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import Assumption, all_keep
from relay_env.measure.accumulator import Accumulator
from relay_env.measure.course import Recorder
from relay_env.measure.result import check_metric_names
from relay_env.network.buffers import held
from relay_env.network.hooks.checks import Figures
from relay_env.sampling.warmup import backlogs
from relay_env.simulator import Simulator
from relay_env.support.arrays import Array, FloatArray, Observation


class TrialError(ValueError, RuntimeError):
    """A replica was not played from its start to its end."""


class InstrumentedSimulator(Simulator):
    """It plays its own episode, and a reset never starts another. `strict` refuses an early one."""

    strict = False
    advance: Callable[[int], None] | None = None  # of a progress bar

    def __init__(
        self,
        config: CoreConfig,
        episode: Episode,
        warmup: int,
        threads: int = 1,
        reads: Collection[str] | None = None,
    ) -> None:
        super().__init__(config, len(episode.keys), threads, reads)
        self._own, self.warmup, self.end = episode, warmup, episode.slots
        self.accumulator = Accumulator(config, self.rows, self.traffic is not None)
        self._recorder = Recorder(warmup, self.end - warmup)
        self._at_end: dict[str, FloatArray] | None = None

    @property
    def exhausted(self) -> bool:
        return self.slot >= self.end

    def allow_change(self) -> None:
        raise TrialError("a replica keeps its network: reset() takes no options here")

    def reset(self, episode: Episode | None = None) -> Observation:
        if self.strict and 0 < self.slot < self.end:
            raise TrialError(
                f"a replica was reset in the middle, after {self.slot} of its {self.end} slots. "
                "Step it until it is truncated, and put no TimeLimit around it"
            )
        return self.observe() if self.slot else self._recorded(super().reset(self._own))

    def _recorded(self, observation: Observation) -> Observation:
        if self.slot == self.end:
            self._recorder.finish(self, observation)
        elif self.slot == self._recorder.next_slot < self.end:
            self._recorder.record(self, observation, self.accumulator.totals())
        return observation

    def skip_unmeasured_broadcasts(self) -> None:
        """For a player that reads no outcome: the warm-up detects no broadcast, if none matters."""
        if all_keep(self.config, Assumption.BITS):
            self._detect_broadcasts(False)

    def _detect_broadcasts(self, detects: bool) -> None:
        parameters, ma, bc = self.links.model
        self.links.model = parameters._replace(broadcasts_bits=detects), ma, bc

    def step(self, actions: Any, is_last: bool = False) -> tuple[Observation, FloatArray, Array]:
        if (slot := self.slot) == self.warmup:
            self._detect_broadcasts(True)
            self._first = backlogs(self)
        observation, rewards, outcome = super().step(actions)
        if self.figures and not slot:
            check_metric_names(self.figures)
        if self.advance:
            self.advance(self.rows)
        if self.warmup <= slot < self.end:
            further = self.buffers.further_delays
            self.accumulator.add(outcome, self.hops, rewards, self._metrics(), further)
            if self.slot == self.end:
                self._at_end = self._ends(self.end)
        return self._recorded(observation), rewards, outcome

    def _metrics(self) -> Figures:
        """The mechanisms', and under contention the relays' collisions."""
        if self.collided is None:
            return self.figures
        if "collision_share" in self.figures:
            raise ValueError("a mechanism's metric is called 'collision_share', as a team's is")
        return self.figures | {"collision_share": (self.collided.astype(float), np.ones(self.rows))}

    def totals(self) -> dict[str, FloatArray]:
        sums = self.accumulator.totals()
        return sums | (self._at_end or self._ends(self.slot)) | self._recorder.totals(sums)

    def _ends(self, slot: int) -> dict[str, FloatArray]:
        parked, age = np.zeros(self.rows), max(slot - self.warmup, slot / 2)
        for queues in (self.buffers, self.sources):
            parked += (held(queues) & (slot - queues.origin > age)).sum(axis=(1, 2))
        found = {"parked": parked, "replicas": np.ones(self.rows)}
        return found | {"start": self._first, "change": backlogs(self) - self._first}
