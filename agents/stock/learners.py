"""Stable-Baselines3's algorithms, set up for a run."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableMultiInputActorCriticPolicy
from torch import Tensor

from agents.record import Record
from agents.stock.dqn import MaskedDQN, SharedQPolicy
from agents.stock.ppo import SharedPolicy
from agents.stock.vec_env import RelayVecEnv
from relay_env.core_config import CoreConfig
from relay_env.support.arrays import Observation
from relay_env.support.randomness import seed_generators


def policy_design(about: Record, config: CoreConfig) -> tuple[Any, dict[str, Any]]:
    """The Stable-Baselines3 policy class of a run, and its keywords."""
    if about.settings.agent == "mlp":
        return MaskableMultiInputActorCriticPolicy, {}
    keywords = {"config": config, "scaling": about.scaling, "width": about.settings.width}
    return SharedQPolicy if about.settings.agent == "dqn" else SharedPolicy, keywords


def build(about: Record, env: RelayVecEnv) -> Any:
    """The schedules follow the whole run, not the stage that one `learn` call covers."""
    settings = about.settings
    policy, keywords = policy_design(about, about.config)
    model: Any = None

    def left() -> float:
        done: int = model.num_timesteps if model else 0
        return max(1 - done / (settings.stages * settings.stage_steps), 0.02)

    common: dict[str, Any] = {
        "policy_kwargs": keywords,
        "learning_rate": lambda _: settings.learning_rate * left(),
        "gamma": settings.gamma,
        "device": "cpu",
    }
    if settings.agent == "dqn":
        model = MaskedDQN(
            policy,
            env,
            buffer_size=min(2**17, 2**25 // about.config.actions * 2),
            batch_size=settings.batch_size // 4 + 1,
            learning_starts=settings.batch_size,
            train_freq=1,
            target_update_interval=50 * settings.envs,
            **common,
        )
        model.exploration_schedule = lambda _: max(0.02, left() ** 20)
    else:
        model = MaskablePPO(
            policy,
            env,
            n_steps=settings.rollout,
            batch_size=min(settings.batch_size, settings.rollout * settings.envs),
            n_epochs=settings.epochs,
            gae_lambda=settings.gae_lambda,
            ent_coef=settings.entropy,
            vf_coef=0.1,
            max_grad_norm=1.0,
            **common,
        )
    return model


class StockLearner:
    """One of `build`'s algorithms, run stage by stage."""

    def __init__(
        self, about: Record, view: Callable[[Observation], Observation] | None, logger: Any
    ) -> None:
        self._about = about
        self._env = RelayVecEnv(
            about.config, about.settings.envs, about.seed, about.scaling, view, 1
        )
        self.model = build(about, self._env)
        self.model.set_logger(logger)
        self.policy, self.optimizer = self.model.policy, self.model.policy.optimizer

    def learn_stage(self, stage: int, advance: Callable[[int], None]) -> None:
        """It depends on the seed, its number and the checkpoint alone, so a run can resume."""
        model, env, steps = self.model, self._env, self._about.settings.stage_steps
        reseed(self._about.seed, stage + 1)
        env.seed(self._about.seed)
        env.next_episode = stage * (
            steps // env.num_envs + 2
        )  # past any that the last stage reached
        model.num_timesteps = stage * steps
        model.set_env(env, force_reset=True)
        if is_dqn := isinstance(model, MaskedDQN):
            model._n_calls, model.exploration_rate = (
                stage * steps // env.num_envs,
                model.exploration_schedule(0),
            )

        def on_step(*_: Any) -> bool:
            advance(env.num_envs)
            return True

        model.learn(
            steps, on_step, log_interval=math.inf if is_dqn else 1, reset_num_timesteps=False
        )


def reseed(seed: int, stage: int) -> None:
    seed_generators(int(np.random.SeedSequence([seed, stage]).generate_state(1)[0]))


def _optimizer_of(model: Any) -> Any:
    return getattr(model, "optimizer", None) or model.policy.optimizer


def optimizer_tensors(model: Any) -> dict[str, Tensor]:
    """Adam's moments, under flat names."""
    state = _optimizer_of(model).state_dict()["state"]
    return {f"optimizer.{i}.{name}": value for i in state for name, value in state[i].items()}


def restore_optimizer(model: Any, tensors: dict[str, Tensor]) -> None:
    state: dict[int, dict[str, Tensor]] = {}
    for name, tensor in tensors.items():
        if name.startswith("optimizer."):
            _, index, moment = name.split(".")
            state.setdefault(int(index), {})[moment] = tensor
    optimizer = _optimizer_of(model)
    optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
