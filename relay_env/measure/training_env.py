"""The wrappers around a Stable-Baselines3 model's environment, known by their classes' names."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

# Wrappers that change neither what a policy sees nor what its actions mean.
_HARMLESS = {
    *("Monitor", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    *("RecordVideo", "RenderCollection", "Autoreset", "NormalizeReward", "TransformReward"),
    *("ClipReward", "ActionMasker", "DataCollector", "VecMonitor", "VecCheckNan"),
    *("VecVideoRecorder", "ScaleReward", "VectorScaleReward", "CountSteps", "VectorCountSteps"),
}
STAGES = "VecNormalize", "VecFrameStack"  # those that `evaluate` applies itself
_SWITCHES = {"NormalizeObservation": "update_running_mean", "VecNormalize": "training"}


def is_model(policy: Any) -> bool:
    return hasattr(policy, "get_vec_normalize_env") or hasattr(policy, "obs_to_tensor")


def is_a(thing: Any, name: str) -> bool:
    return any(kind.__name__ == name for kind in type(thing).__mro__)


def layers_of(env: Any) -> Iterator[Any]:
    """The wrappers around the first environment of a VecEnv, or around one, outermost first."""
    while "venv" in vars(env):
        yield env
        env = env.venv
    env = env.envs[0] if "envs" in vars(env) else env
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        yield env
        env = env.env


def training_layers(model: Any) -> list[Any]:
    env = getattr(model, "env", None) if is_model(model) else None
    layers = list(layers_of(env)) if env is not None else []
    normaliser = getattr(model, "get_vec_normalize_env", lambda: None)()
    if normaliser is not None and not any(layer is normaliser for layer in layers):
        layers.insert(0, normaliser)
    return layers


def stages_of(model: Any) -> list[Any]:
    """Innermost first."""
    return [x for x in training_layers(model)[::-1] if any(is_a(x, name) for name in STAGES)]


def telling_names(layers: list[Any]) -> list[str]:
    """The wrappers that may change observations or actions, other than the `STAGES`."""
    return [
        type(layer).__name__
        for layer in layers
        if type(layer).__name__ not in _HARMLESS
        and not isinstance(layer, gym.RewardWrapper | gym.vector.VectorRewardWrapper)
        and not any(is_a(layer, name) for name in STAGES)
    ] + [
        "ActionMasker, with a mask of its own"
        for layer in layers
        if is_a(layer, "ActionMasker")
        and not np.array_equal(layer.action_masks(), layer.unwrapped.action_masks())
    ]


def training_wrappers(model: Any) -> list[str]:
    return telling_names(training_layers(model))


def wrappers_in_workers(model: Any) -> list[str]:
    """The kinds of wrapper that the processes of a `SubprocVecEnv` own up to."""
    env = getattr(model, "env", None)
    if env is None or not is_a(env.unwrapped, "SubprocVecEnv") or env.unwrapped.closed:
        return []
    kinds = gym.ActionWrapper, gym.ObservationWrapper
    return [kind.__name__ for kind in kinds if any(env.env_is_wrapped(kind))]


def has_its_training_env(model: Any) -> bool:
    """A model takes its space from the environment that it is built on. Loading makes a copy."""
    env = getattr(model, "env", None)
    in_sight = env is not None and not is_a(env.unwrapped, "SubprocVecEnv")
    return in_sight and model.observation_space is model.env.observation_space


def lost_its_statistics(model: Any) -> bool:
    """An on-policy model keeps an original observation only under a VecNormalize."""
    kept = getattr(model, "_last_original_obs", None) is not None
    return kept and not hasattr(model, "replay_buffer")


def is_fresh(normaliser: Any) -> bool:
    own = vars(normaliser).get("obs_rms", {})  # an unpickled one looks for what it lacks for ever
    parts = [*own.values()] if isinstance(own, dict) else [own]
    return bool(parts) and all(part.count < 1 for part in parts)


def freeze(policy: Any, env: Any) -> None:
    """Running statistics in `env` must be those that training ended with."""
    for layer in layers_of(env):
        for name, switch in _SWITCHES.items():
            if is_a(layer, name) and "obs_rms" in vars(layer):
                trained = (own for own in training_layers(policy) if is_a(own, name))
                chosen = not (getattr(layer, switch) or is_fresh(layer))
                if is_fresh(source := layer if chosen else next(trained, layer)):
                    raise ValueError(
                        f"wrap makes a new {name}, which lacks the statistics of training: set its "
                        "obs_rms to the one that training ended with"
                    )
                layer.obs_rms = copy.deepcopy(source.obs_rms)
                setattr(layer, switch, False)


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

    def order(stack: Any) -> Any:
        if parts := getattr(stack, "sub_stacked_observations", None):
            return {key: order(part) for key, part in parts.items()}
        return "first" if stack.channels_first else "last"

    own = wrapper.stacked_obs
    stack = type(own)(rows, own.n_stack, wrapper.venv.observation_space, order(own))
    return lambda batch: stack.update(batch, np.zeros(rows, bool), [{}] * rows)[0]
