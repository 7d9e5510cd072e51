"""Stable-Baselines3's algorithms, set up for a run."""

from typing import Any

from sb3_contrib import MaskablePPO
from torch import Tensor

from agents.agent import policy_design
from agents.dqn import MaskedDQN
from agents.record import Record
from agents.vec_env import RelayVecEnv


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
            buffer_size=min(2**17, 2**25 // about.config.links),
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


def optimizer_tensors(model: Any) -> dict[str, Tensor]:
    """Adam's moments, under flat names."""
    state = model.policy.optimizer.state_dict()["state"]
    return {f"optimizer.{i}.{name}": value for i in state for name, value in state[i].items()}


def restore_optimizer(model: Any, tensors: dict[str, Tensor]) -> None:
    state: dict[int, dict[str, Tensor]] = {}
    for name, tensor in tensors.items():
        if name.startswith("optimizer."):
            _, index, moment = name.split(".")
            state.setdefault(int(index), {})[moment] = tensor
    optimizer = model.policy.optimizer
    optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
