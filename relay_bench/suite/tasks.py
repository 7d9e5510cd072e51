"""The tasks of the suite, and how a policy is scored on one."""

import dataclasses
import functools
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from relay_bench.suite.meter import CountSteps, Meter, VectorCountSteps
from relay_env import Config, Estimate, Result, evaluate, scenario
from relay_env.envs.spec import COMPACT
from relay_env.measure.intervals import Jackknife
from relay_env.measure.setup import Wrap
from relay_env.scenarios import ConfigLike, compact_id, differing_fields
from relay_env.support.arrays import FloatArray

VERSION, SEED, LOWEST_SCORE = 1, 7_654_321, -1.0
ANCHORS = Path(__file__).with_name("anchors.json")  # benchmarks/anchors.py measures them


@dataclasses.dataclass(frozen=True)
class Task:
    """One task of the benchmark: an environment, a budget for training, and a fixed evaluation.

    It can stand wherever a network is asked for, as in `relay_env.evaluate(policy, task)`.

    Attributes:
        id: The id of the environment.
        slots: The slots that the evaluation measures.
        warmup: The slots that each of its replicas plays first.
        replicas: The independent runs that share those slots.
        steps: The most steps that training may take.
        is_quick: Whether it is the short form, which only checks code.
    """

    id: str
    slots: int
    warmup: int = 200
    replicas: int = 128
    steps: int = 1_000_000
    is_quick: bool = False
    meter: Meter | None = dataclasses.field(default=None, repr=False, compare=False)

    @property
    def config(self) -> Config:
        """The network."""
        return scenario(self.id)

    @property
    def steps_left(self) -> int:
        """The budget, less the steps that this run has taken."""
        return self.steps - (self.meter.steps if self.meter else 0)

    @property
    def published_reward(self) -> float:
        """The published scheme's mean reward per slot, which scores 0."""
        return float(_anchors()[self.id]["means"][0])

    @property
    def best_reward(self) -> float:
        """The mean reward that scores 1: the optimum's, or else the best tuned baseline's."""
        return float(_anchors()[self.id]["means"][1])

    def quick(self) -> "Task":
        """Return the short form. Its budget is near a multiple of all the usual rollouts."""
        return Task(self.id, 6400, 100, 16, 32_768, True)

    def make(self, observation: str = "csi", compact: bool = False, **options: Any) -> Any:
        """Return an environment as `gym.make` does, whose steps count against the budget.

        Args:
            observation: The kind of observation. Any but the default makes the run assisted.
            compact: Whether to give the compact view, which makes the run assisted too.
            options: Keywords of `gym.make` that leave the network as it is, such as
                `max_episode_steps`.
        """
        env = gym.make(**self._keywords(observation, compact, options))
        return CountSteps(env, self.counter(COMPACT if compact else observation))

    def make_vec(
        self, num_envs: int, observation: str = "csi", compact: bool = False, **options: Any
    ) -> Any:
        """Return a batch as `gym.make_vec` does. Each call of its `step` counts `num_envs` steps.

        Args:
            num_envs: The number of environments.
            observation: The kind of observation. Any but the default makes the run assisted.
            compact: Whether to give the compact view, which makes the run assisted too.
            options: Keywords of `gym.make_vec` that leave the network as it is, such as
                `autoreset_mode`.
        """
        envs = gym.make_vec(num_envs=num_envs, **self._keywords(observation, compact, options))
        return VectorCountSteps(envs, self.counter(COMPACT if compact else observation))

    def _keywords(self, observation: str, compact: bool, options: dict[str, Any]) -> dict[str, Any]:
        for name in options:
            if Config.takes(name) or name == "config":
                raise ValueError(f"{name} would change the network, which the task fixes")
        if compact and observation != "csi":
            raise ValueError("give observation or compact=True, not both")
        own = (
            {"id": compact_id(self.id)} if compact else {"id": self.id, "observation": observation}
        )
        return own | options

    def counter(self, observation: str) -> Callable[[int], None]:
        """Return the function to which an environment with that observation reports its steps."""
        if self.meter is None:
            return _ignore
        self.meter.note(observation)
        return self.meter.add

    def evaluate(
        self,
        policy: Any,
        wrap: Wrap | None = None,
        seed: int = SEED,
        network: ConfigLike | None = None,
    ) -> Result:
        """Run the task's evaluation, and return all its metrics.

        Args:
            policy: Anything that `relay_env.evaluate` takes.
            wrap: The function that wrapped the training environment.
            seed: The seed of the channels. To choose among models, use another than the suite's.
            network: The network with the kind of observation that a plain function needs.
        """
        with warnings.catch_warnings():  # the score is that of this run, settled or not
            warnings.filterwarnings("ignore", "the intervals of")
            shape: Any = {"replicas": self.replicas, "warmup": self.warmup, "wrap": wrap}
            return evaluate(policy, network or self.id, self.slots, seed, **shape)

    def score(self, result: Result) -> Estimate:
        """Return the score of what `evaluate` gave: 0 at the published scheme, and 1 at the best.

        On the suite's own channels, the luck that those two policies had in each replica is
        subtracted as a control variate. A score is cut off at −1.
        """
        is_alike = (result.replicas, result.warmup, result.slots) == (
            self.replicas,
            self.warmup,
            self.slots,
        )
        if differing_fields(result.config, self.config) or not is_alike:
            raise ValueError("score takes a result of this task's evaluate")
        rewards = replica_rewards(result)
        if result.seed == SEED:
            rewards -= self._luck(rewards)
        scores = (rewards - self.published_reward) / (self.best_reward - self.published_reward)
        totals = {"score": scores, "replicas": np.ones(len(scores))}
        score = Jackknife.of(lambda sums: sums["score"] / sums["replicas"], totals).symmetric()
        return Estimate(*(np.maximum(score, LOWEST_SCORE).round(6) + 0.0).tolist())

    def _luck(self, rewards: FloatArray) -> FloatArray:
        """[replica]: that of the two anchors, each weighed by how near these rewards are to it."""
        published, best = np.array(_anchors()[self.id]["quick" if self.is_quick else "full"])
        share = np.clip((rewards - published).mean() / ((best - published).mean() or 1), 0, 1)
        of_published, of_best = published - self.published_reward, best - self.best_reward
        return np.asarray((1 - share) * of_published + share * of_best)


def replica_rewards(result: Result) -> FloatArray:
    """[replica]: the mean reward per slot."""
    return np.asarray(result.totals["reward"] * (result.replicas / result.slots))


def _ignore(steps: int) -> None:
    """Outside `benchmark`, nothing is counted."""


@functools.cache
def _anchors() -> Any:
    return json.loads(ANCHORS.read_bytes())


SUITE = (
    Task("MWMaxLink-v0", 102_400),
    Task("MWMaxLinkImperfectCSI-v0", 256_000),
    Task("MWMaxLinkTraffic-v0", 1_536_000, 1000),
    Task("MWMaxLinkOverheard-v0", 384_000, 4000, 64),
    Task("OneWaySecrecy-v0", 640_000),
    Task("OneWayAdaptiveRate-v0", 256_000),
    Task("OneWaySuccessive-v0", 384_000),
    Task("OneWayHarvesting-v0", 256_000),
)
"""The tasks of the benchmark, in version 1."""
