"""A run's course over time: snapshots of the state, and the sums of its two halves.

`relay_env.measure.settling` reads them to tell whether the run has forgotten how it started.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from relay_env.measure.intervals import Totals
from relay_env.sampling.warmup import BACKLOGS, backlogs
from relay_env.simulator import Simulator
from relay_env.support.arrays import Array, FloatArray, Observation

# The keys under which the course travels among a run's totals. The last two are followed by a name.
PREFIX = "course of "
_SLOTS, _QUARTERS, _STATE, _HALVES = (
    PREFIX + key for key in ("slots", "quarters", "state ", "half ")
)
# Where the warm-up is looked at, as shares of it. They are uneven, so that no period hides in them.
_IN_WARMUP = 0.13, 0.17, 0.2, 0.25, 0.37, 0.5, 0.61, 0.73, 0.87
_GOLDEN = 0.618034  # its multiples spread evenly modulo 1
_FEWEST_STEPS, _LONGEST_FIRST_STEP = 8, 256  # between the snapshots of the measured slots


class Recorder:
    """Call `record` at each `next_slot`. Its memory does not grow with the length of the run."""

    def __init__(self, warmup: int, length: int) -> None:
        self._warmup = warmup
        self._ahead = sorted({2 * int(share * warmup / 2) for share in _IN_WARMUP} | {warmup})
        self._step = 2 * max(min(length // _FEWEST_STEPS, _LONGEST_FIRST_STEP) // 2, 1)
        self._states: dict[int, dict[str, FloatArray]] = {}
        self._sums: dict[int, dict[str, FloatArray]] = {}
        self.next_slot = self._ahead.pop(0)

    def record(self, simulator: Simulator, observation: Observation, sums: Totals) -> None:
        slot, warmup = simulator.slot, self._warmup
        self._states[slot] = self._state_of(simulator, observation)
        if slot > warmup:
            self._sums[slot] = {key: sums[key].copy() for key in sums if key != "delays"}
        if len(self._sums) == 2 * _FEWEST_STEPS:  # keep every other one, and look half as often
            for dropped in [*self._sums][::2]:
                del self._sums[dropped], self._states[dropped]
            self._step *= 2
        if self._ahead:
            self.next_slot = self._ahead.pop(0)
        else:  # uneven again, by up to a quarter of a step either way
            offset = (len(self._sums) * _GOLDEN % 1 - 0.5) * self._step / 2
            self.next_slot = slot + self._step + 2 * int(offset / 2)

    def finish(self, simulator: Simulator, observation: Observation) -> None:
        """The last snapshot, of the state after the last slot."""
        self._states[simulator.slot] = self._state_of(simulator, observation)

    def _state_of(self, simulator: Simulator, observation: Observation) -> dict[str, FloatArray]:
        """Each [row]. An array counts with its mean, and with its spread."""
        state = dict(zip(BACKLOGS, backlogs(simulator).T, strict=True))
        state["the channels"] = observation["distance"].mean(axis=1).astype(float)
        arrays: dict[str, Array] = {}
        for index, mechanism in enumerate(simulator.hooks.mechanisms):
            for name, values in mechanism.state(simulator.hooks.batch).items():
                label = f"{mechanism.name}.{name}"
                if np.shape(values)[:1] != (simulator.rows,):
                    raise ValueError(
                        f"mechanism {mechanism.name}: state() needs the batch axis first"
                    )
                arrays[f"{label} ({index})" if label in arrays else label] = values
        for name, values in arrays.items():
            flat = np.abs(values) if np.iscomplexobj(values) else np.asarray(values)
            flat = np.nan_to_num(flat.reshape(simulator.rows, -1).astype(float), posinf=0, neginf=0)
            if flat.size:
                state[name] = flat.mean(axis=1)
            if flat.shape[1] > 1:
                state[f"the spread of {name}"] = flat.std(axis=1)
        return state

    def totals(self, sums: Totals) -> dict[str, FloatArray]:
        """The course so far, as arrays with the row axis first. `sums` are those up to now."""
        states, rows = list(self._states.values()), len(sums["slots"])
        totals = {_SLOTS: np.tile(np.array([*self._states], float), (rows, 1))}
        for name in states[-1] if states else ():
            if all(name in state for state in states):
                totals[_STATE + name] = np.stack([state[name] for state in states], axis=1)
        if len(self._sums) < 4:
            return totals

        def sums_near(share: float) -> Totals:
            slot = self._warmup + share * sums["slots"][0]
            return self._sums[min(self._sums, key=lambda each: abs(each - slot))]

        for key, first in sums_near(0.5).items():
            totals[_HALVES + key] = np.stack([first, sums[key] - first], axis=1)
        last_quarter = sums["groups"] - sums_near(0.75)["groups"]
        return totals | {_QUARTERS: np.stack([sums_near(0.25)["groups"], last_quarter], axis=1)}


class Course(NamedTuple):
    """What the `Recorder`s of all replicas saw."""

    slots: Array  # [snapshot]
    names: list[str]  # of the parts of the state
    states: FloatArray  # [replica, snapshot, part]
    halves: tuple[Totals, Totals] | None  # None if the run was too short to divide
    quarters: FloatArray | None  # [replica, first | last quarter, cluster]: the groups delivered

    @classmethod
    def of(cls, totals: Totals) -> Self:
        # Under rare events, one entry of the totals is the sum of several replicas.
        merged = totals["replicas"]
        states, halves = _named(totals, _STATE), _named(totals, _HALVES)
        first, second = ({key: both[:, half] for key, both in halves.items()} for half in (0, 1))
        return cls(
            totals[_SLOTS][0] / merged[0],
            list(states),
            np.stack([*states.values()], axis=2) / merged[:, None, None],
            (first, second) if halves else None,
            totals.get(_QUARTERS),
        )


def _named(totals: Mapping[str, FloatArray], prefix: str) -> dict[str, FloatArray]:
    return {key.removeprefix(prefix): totals[key] for key in totals if key.startswith(prefix)}
