"""Some of a run's replicas, played as one batch: bare, or each inside the user's wrappers."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from relay_env.channels.seeding import Episode
from relay_env.envs.contended import after_contention
from relay_env.measure.instrumented import InstrumentedSimulator
from relay_env.measure.policy import PolicyAdapter, keys_read_by, rows_of
from relay_env.measure.setup import Setup
from relay_env.measure.training_env import Stages, freeze, is_a, layers_of
from relay_env.network.actions import checked_actions
from relay_env.support.arrays import FloatArray, IntArray, Observation


def joined(parts: list[dict[str, FloatArray]]) -> dict[str, FloatArray]:
    keys = [key for key in parts[0] if all(key in part for part in parts)]
    return {key: np.concatenate([part[key] for part in parts]) for key in keys}


class Replicas:
    def __init__(
        self, adapter: Any, setup: Setup, episode: Episode, warmup: int, threads: int = 1
    ) -> None:
        rows, self._view = len(episode.keys), setup.view
        self._adapter, self._stages = adapter, Stages(setup.stages, rows)
        self._reads = setup.view.reads if setup.view else getattr(adapter.policy, "reads", None)
        self._keys = self._reads if setup.view else keys_read_by(adapter.policy, setup.config)
        self._simulator = InstrumentedSimulator(setup.config, episode, warmup, threads, self._keys)
        self._simulator.skip_unmeasured_broadcasts()
        self._observation = self._simulator.reset()
        self._start, self._not_start = np.ones(rows, bool), np.zeros(rows, bool)

    def run(self, slots: int) -> None:
        for _ in range(slots):
            actions = self._choose(self._observation, self._adapter)
            self._observation, self._start = self._simulator.step(actions)[0], self._not_start

    def _choose(self, batch: Observation, ask: Callable[..., IntArray]) -> IntArray:
        if self._view is None:
            return ask(self._stages(batch), self._start, lambda: batch["action_mask"] != 0)
        observation, links, valid = self._view.offer(batch)
        actions = ask(self._stages(observation), self._start, valid.copy)
        return links[np.arange(len(links)), checked_actions(actions, *links.shape)]

    def totals(self) -> dict[str, FloatArray]:
        return self._simulator.totals()

    def close(self) -> None:
        """There is nothing to release."""


class TeamReplicas(Replicas):
    """Under a `Team`, whose relays contend for each slot."""

    def _choose(self, batch: Observation, ask: Any) -> IntArray:
        ask.state = ask.policy.contend(batch, ask.state, self._start, ask.deterministic)
        return after_contention(self._simulator, ask.state.last.link, ask.state.last.collided)


class _Row:
    """One wrapped replica, whether `wrap` gave a Gymnasium environment or a VecEnv of one."""

    def __init__(
        self, policy: Any, setup: Setup, episode: Episode, warmup: int, film: bool
    ) -> None:
        self.core = InstrumentedSimulator(
            setup.config, episode, warmup, 1, setup.view.reads if setup.view else None
        )
        self.env, self.start = setup.environment(self.core), True
        self._batched, layers = is_a(self.env, "VecEnv"), [*layers_of(self.env)]
        freeze(policy, self.env)
        for layer in () if film else layers:  # one film is enough, and all would share its name
            for name in {"episode_trigger", "step_trigger", "record_video_trigger"} & {
                *vars(layer)
            }:
                setattr(layer, name, lambda _: False)
        scaled = any(is_a(x, name) for x in layers for name in ("NormalizeReward", "VecNormalize"))
        self._inner, self._earned, self.changes_reward = layers[-1].step, list[float](), False
        layers[-1].step, self._watching = self._step_inside, not scaled
        seed = int(episode.generator(0).integers(2**31))  # for wrappers that draw
        if self._batched:
            self.env.seed(seed)
        self.observation = (
            rows_of(self.env.reset())[0] if self._batched else self.env.reset(seed=seed)[0]
        )

    def _step_inside(self, action: Any) -> Any:
        result = self._inner(action)
        self._earned.append(result[1])
        return result

    def step(self, action: Any) -> None:
        self._earned.clear()
        if self._batched:
            batch, (reward,), (self.start,), _ = self.env.step(np.array([action]))
            self.observation = rows_of(batch)[0]
        else:
            self.observation, reward, terminated, truncated, _ = self.env.step(action)
            if (start := terminated or truncated) and not self.core.exhausted:
                self.observation = self.env.reset()[0]
            self.start = start
        if self._watching and len(self._earned) == 1:
            self.changes_reward |= not math.isclose(reward, self._earned[0], rel_tol=1e-5)

    def mask(self) -> Any:
        if self._batched:
            return self.env.env_method("action_masks")[0]
        return self.env.get_wrapper_attr("action_masks")()


class WrappedReplicas:
    """A wrapper may skip frames, and its resets leave the network running."""

    def __init__(
        self, adapter: PolicyAdapter, setup: Setup, episode: Episode, warmup: int, first: bool
    ) -> None:
        count, self._adapter, self._first = len(episode.keys), adapter, first
        self._rows = [
            _Row(adapter.policy, setup, episode.rows(r, r + 1), warmup, first and not r)
            for r in range(count)
        ]
        self._stages, self._limit = Stages(setup.stages, count), 0

    def run(self, slots: int) -> None:
        rows, space = self._rows, self._rows[0].env.observation_space
        self._limit += slots
        while behind := [i for i, row in enumerate(rows) if row.core.slot < self._limit]:
            empty: Any = create_empty_array(space, len(rows))
            batch = self._stages(concatenate(space, [row.observation for row in rows], empty))
            starts = np.array([row.start for row in rows])
            actions = self._adapter(batch, starts, lambda: np.array([row.mask() for row in rows]))
            for index in behind:
                rows[index].step(actions[index])

    def totals(self) -> dict[str, FloatArray]:
        return joined([row.core.totals() for row in self._rows])

    def close(self) -> None:
        for row in self._rows:
            row.env.close()
        if self._first and any(row.changes_reward for row in self._rows):
            warnings.warn(
                "wrap changes the reward, and the result ignores that: its reward is the "
                "network's own. To score another, set the config's reward, or add a mechanism",
                stacklevel=4,
            )
