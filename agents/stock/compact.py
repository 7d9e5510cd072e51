"""The `ppo` agent: Stable-Baselines3's PPO as it comes, on the compact view."""

from collections.abc import Callable
from functools import partial
from typing import Any

from gymnasium.wrappers import TimeLimit
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from agents.checkpoints import reseed
from agents.record import Record
from relay_env import CompactEnv
from relay_env.scenarios import EPISODE_SLOTS


class CompactLearner:
    def __init__(self, about: Record, logger: Any) -> None:
        self._about, settings = about, about.settings
        self._env = DummyVecEnv([partial(_environment, about)] * settings.envs)
        self.model = PPO(
            "MlpPolicy",
            self._env,
            settings.learning_rate,
            settings.rollout,
            settings.batch_size,
            settings.epochs,
            settings.gamma,
            settings.gae_lambda,
            ent_coef=settings.entropy,
            policy_kwargs={"net_arch": [settings.width] * 2},
            device="cpu",
        )
        self.model.set_logger(logger)
        self.policy, self.optimizer = self.model.policy, self.model.policy.optimizer

    def learn_stage(self, stage: int, advance: Callable[[int], None]) -> None:
        steps, envs = self._about.settings.stage_steps, self._env.num_envs
        reseed(self._about.seed, stage + 1)
        self._env.seed((self._about.seed * self._about.settings.stages + stage) * envs)
        self.model.num_timesteps = stage * steps
        self.model.set_env(self._env, force_reset=True)

        def on_step(*_: Any) -> bool:
            advance(envs)
            return True

        self.model.learn(steps, on_step, reset_num_timesteps=False)


def _environment(about: Record) -> Any:
    return TimeLimit(CompactEnv(about.config, view_version=1), EPISODE_SLOTS)
