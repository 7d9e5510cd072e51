"""Replicas as single environments inside the user's wrappers. The policy still gets one batch."""

import copy
from typing import Any

import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from relay_env.channels.seeding import Episode
from relay_env.envs.compact import CompactEnv
from relay_env.envs.single import RelayEnv
from relay_env.measure import training_env
from relay_env.measure.policy import Caller, PolicyLike, checked_policy, rows_of
from relay_env.measure.replicas import Stages, end_totals
from relay_env.measure.setup import Setup
from relay_env.measure.tally import Tally
from relay_env.measure.training_env import is_a
from relay_env.support.arrays import FloatArray, Observation


class _Replica(RelayEnv):
    """Counts its own slots, so a wrapper may skip frames. A reset leaves the network running."""

    def begin(self, episode: Episode, warmup: int) -> None:
        self.simulator.reset(episode)
        self.tally, self.limit, self._warmup = Tally(self.config, 1), 0, warmup
        self._uncounted: list[Any] = []

    def _restart(self, seed: int | None) -> Observation:
        return self.simulator.observe()

    def step(self, action: Any) -> Any:
        result = super().step(action)
        if self.simulator.slot > self._warmup:
            self._uncounted.append((self._outcome, np.array([result[1]])))
        return result

    def count(self) -> None:
        """Tally up to `limit`. Slots that a wrapper played beyond it wait for the next call."""
        keep = len(self._uncounted) - min(self.simulator.slot - self.limit, len(self._uncounted))
        for outcome, reward in self._uncounted[:keep]:
            self.tally.add(outcome, reward)
        del self._uncounted[:keep]


class _CompactReplica(CompactEnv, _Replica):
    pass


class _Row:
    """One wrapped replica, whether `wrap` gave a Gymnasium environment or a VecEnv of one."""

    def __init__(self, policy: Any, setup: Setup, episode: Episode, warmup: int) -> None:
        self.core: Any = (_CompactReplica if setup.view else _Replica)(setup.config)
        self.core.begin(episode, warmup)
        self.env = setup.wrapped(self.core)
        self._batched = is_a(self.env, "VecEnv")
        _freeze(policy, self.env)
        seed = int(
            episode.generator(0).integers(2**31)
        )  # for wrappers that draw, such as for noise
        if self._batched:
            self.env.seed(seed)
        self.observation = rows_of(self.env.reset())[0] if self._batched else self._reset(seed)
        self.start = True

    def _reset(self, seed: int | None = None) -> Any:
        return self.env.reset(seed=seed)[0]

    def step(self, action: Any) -> None:
        if self._batched:
            batch, _, (self.start,), _ = self.env.step(np.array([action]))
            self.observation = rows_of(batch)[0]
        else:
            self.observation, _, terminated, truncated, _ = self.env.step(action)
            if start := terminated or truncated:
                self.observation = self._reset()
            self.start = start

    def mask(self) -> Any:
        if self._batched:
            return self.env.env_method("action_masks")[0]
        return self.env.get_wrapper_attr("action_masks")()


def _freeze(policy: Any, env: Any) -> None:
    """Running statistics must be those that training ended with."""
    trained = training_env.training_layers(policy)
    for layer in training_env.layers_of(env):
        for name, switch in (
            ("NormalizeObservation", "update_running_mean"),
            ("VecNormalize", "training"),
        ):
            if not (is_a(layer, name) and getattr(layer, switch) and hasattr(layer, "obs_rms")):
                continue
            source = next((own for own in trained if is_a(own, name)), layer)
            parts = (
                source.obs_rms.values() if isinstance(source.obs_rms, dict) else [source.obs_rms]
            )
            if all(part.count < 1 for part in parts):
                raise ValueError(
                    f"wrap makes a new {name}, which lacks the statistics of training: set its "
                    "obs_rms to the one that training ended with"
                )
            layer.obs_rms = copy.deepcopy(source.obs_rms)
            setattr(layer, switch, False)


class WrappedReplicas:
    def __init__(
        self, policy: PolicyLike, setup: Setup, episode: Episode, warmup: int, deterministic: bool
    ) -> None:
        policy, count = checked_policy(policy), len(episode.keys)
        self._rows = [_Row(policy, setup, episode.rows(r, r + 1), warmup) for r in range(count)]
        self._caller, self._stages = Caller(policy, deterministic), Stages(setup.stages, count)
        self._space = self._rows[0].env.observation_space

    def run(self, slots: int, measure: bool) -> None:
        rows = self._rows
        for row in rows:
            row.core.limit += slots
        while behind := [i for i, r in enumerate(rows) if r.core.simulator.slot < r.core.limit]:
            empty: Any = create_empty_array(self._space, len(rows))
            batch = self._stages(concatenate(self._space, [r.observation for r in rows], empty))
            starts = np.array([row.start for row in rows])
            actions = self._caller(batch, starts, lambda: np.array([row.mask() for row in rows]))
            for index in behind:
                rows[index].step(actions[index])
        for row in rows:
            row.core.count()

    def totals(self) -> dict[str, FloatArray]:
        cores = (row.core for row in self._rows)
        parts = [end_totals(c.tally, c.simulator.observe()["age"], c.limit) for c in cores]
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
