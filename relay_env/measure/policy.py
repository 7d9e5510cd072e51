"""What `evaluate` takes as a policy."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
from gymnasium import spaces

from relay_env.config import Config
from relay_env.network.observation import observation_space
from relay_env.support.arrays import Array, Observation


class Policy(Protocol):
    """Stable-Baselines3's `predict`, for one observation or a batch.

    `evaluate` also honours three optional attributes:

    observation  "csi" or "features": the kind that the policy needs.
    reads        the keys that it reads, so that costly others are not computed.
    thread_safe  True if it treats each row alone and keeps its memory in `state`.
    """

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]: ...


PolicyLike: TypeAlias = Policy | Callable[[Observation], Any]
Decide: TypeAlias = Callable[[Observation, Any, Array], tuple[Any, Any]]


def config_for(policy: PolicyLike, config: Config) -> Config:
    """`config` with the kind of observation that `policy` needs."""
    kind = getattr(policy, "observation", None)
    if isinstance(kind, str):
        return config.replace(observation=kind)
    space = getattr(policy, "observation_space", None)
    if not isinstance(space, spaces.Dict):
        return config
    config = config.replace(observation="csi" if "csi_ma" in space.spaces else "features")
    needed, given = ({k: s[k].shape for k in sorted(s)} for s in (space, observation_space(config)))
    if needed != given:
        raise ValueError(f"the model does not fit this network: it reads {needed}, not {given}")
    return config


def decider(policy: Any) -> Decide:
    """One way to call them all: (observations, state, episode_start) to (actions, state)."""
    if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
        raise ValueError(f"policy must be an object with predict() or a function, not {policy!r}")
    if not hasattr(policy, "predict"):

        def row_by_row(batch: Observation, state: Any, start: Array) -> tuple[Any, Any]:
            rows = (dict(zip(batch, row, strict=True)) for row in zip(*batch.values(), strict=True))
            return np.array([policy(observation) for observation in rows]).ravel(), None

        return row_by_row
    predict = policy.predict
    takes_masks = "action_masks" in inspect.signature(predict).parameters  # MaskablePPO does

    def decide(batch: Observation, state: Any, start: Array) -> Any:
        masks = {"action_masks": batch["action_mask"].astype(bool)} if takes_masks else {}
        return predict(batch, state=state, episode_start=start, deterministic=True, **masks)

    return decide
