"""Some of a run's replicas, stepped as one batch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from relay_env.channels.seeding import Episode
from relay_env.measure.policy import Caller, PolicyLike
from relay_env.measure.setup import Setup
from relay_env.measure.tally import Tally
from relay_env.measure.training_env import is_a
from relay_env.network.simulator import Simulator, checked_actions
from relay_env.support.arrays import Array, FloatArray, Observation


class Stages:
    """A model's `VecNormalize`, frozen, and its `VecFrameStack`, for rows of our own."""

    def __init__(self, wrappers: tuple[Any, ...], rows: int) -> None:
        self._steps: list[Callable[[Any], Any]] = [
            _stacker(w, rows) if is_a(w, "VecFrameStack") else w.normalize_obs for w in wrappers
        ]

    def __call__(self, batch: Any) -> Any:
        for step in self._steps:
            batch = step(batch)
        return batch


def _stacker(wrapper: Any, rows: int) -> Callable[[Any], Any]:
    """A stack that starts with zeros, as a reset leaves it."""
    own = wrapper.stacked_obs
    stack = type(own)(rows, own.n_stack, wrapper.venv.observation_space)
    return lambda batch: stack.update(batch, np.zeros(rows, bool), [{}] * rows)[0]


def end_totals(tally: Tally, ages: Array, slot: int) -> dict[str, FloatArray]:
    """The tally's sums, and what is counted at the end."""
    totals = tally.totals()
    parked = ages > max(int(totals["slots"][0]), slot / 2)
    return totals | {"parked": parked.sum(axis=1, dtype=float), "replicas": np.ones(len(parked))}


class Replicas:
    def __init__(
        self, policy: PolicyLike, setup: Setup, episode: Episode, threads: int, deterministic: bool
    ) -> None:
        rows, self._view = len(episode.keys), setup.view
        self._caller, self._stages = Caller(policy, deterministic), Stages(setup.stages, rows)
        self._reads = setup.view.reads if setup.view else getattr(policy, "reads", None)
        self._simulator = Simulator(setup.config, rows, threads, self._reads)
        self._observation = self._simulator.reset(episode)
        self._start, self._not_start = np.ones(rows, bool), np.zeros(rows, bool)
        self._tally = Tally(setup.config, rows)

    def run(self, slots: int, measure: bool) -> None:
        for _ in range(slots):
            actions = self._choose(self._observation, self._caller)
            self._observation, rewards, outcomes = self._simulator.step(actions)
            self._start = self._not_start
            if measure:
                self._tally.add(outcomes, rewards)

    def _choose(self, batch: Observation, ask: Callable[..., Any]) -> Any:
        if self._view is None:
            return ask(self._stages(batch), self._start, lambda: batch["action_mask"] != 0)
        offer = self._view.offer(batch)
        actions = ask(self._stages(offer.observation), self._start, offer.valid.copy)
        return offer.links[
            np.arange(len(offer.links)), checked_actions(actions, *offer.links.shape)
        ]

    def totals(self) -> dict[str, FloatArray]:
        return end_totals(self._tally, self._observation["age"], self._simulator.slot)
