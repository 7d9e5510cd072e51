"""Counts the steps of one training run, in whichever processes its environments live."""

import functools
import os
import threading
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from relay_env.support.arrays import Array
from relay_env.wrappers.per_link import vector_action_masks

TOLERANCE = 0.01  # lets a learner finish its last rollout


class Meter(NamedTuple):
    """Its folder has a count for each thread, and an empty file for each kind of observation."""

    folder: Path
    budget: int

    @property
    def steps(self) -> int:
        return sum(int(np.fromfile(file, np.int64).sum()) for file in self.folder.glob("*.steps"))

    @property
    def observations(self) -> list[str]:
        return sorted(file.stem for file in self.folder.glob("*.observation"))

    def note(self, observation: str) -> None:
        (self.folder / f"{observation}.observation").touch()

    def add(self, steps: int) -> None:
        count = _count(self.folder, os.getpid(), threading.get_ident())
        count[0] += steps
        self.check(count[0])

    def check(self, steps: int) -> None:
        if steps > (1 + TOLERANCE) * self.budget:
            raise ValueError(
                f"training took {steps:,} steps, over {TOLERANCE:.0%} more than the budget of "
                f"{self.budget:,}. Train for task.steps, in rollouts that fit"
            )


@functools.lru_cache(maxsize=64)
def _count(folder: Path, process: int, thread: int) -> memoryview:
    """One number, mapped to a file that no other thread writes."""
    file = folder / f"{process}-{thread}.steps"
    return np.memmap(file, np.int64, "r+" if file.exists() else "w+", shape=1).data


class CountSteps(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    def __init__(self, env: gym.Env[Any, Any], count: Any) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, count=count)
        gym.Wrapper.__init__(self, env)
        self._count = count

    def step(self, action: Any) -> Any:
        self._count(1)
        return self.env.step(action)


class VectorCountSteps(gym.vector.VectorWrapper):
    def __init__(self, env: gym.vector.VectorEnv[Any, Any, Any], count: Any) -> None:
        super().__init__(env)
        self._count = count

    def step(self, actions: Any) -> Any:
        self._count(self.num_envs)
        return self.env.step(actions)

    def action_masks(self) -> Array:
        return vector_action_masks(self.env)
