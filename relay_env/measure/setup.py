"""Which view a policy needs, and whether it would be scored as it was trained."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import gymnasium as gym
from gymnasium import spaces

from relay_env.config import Config
from relay_env.envs.compact import CompactEnv
from relay_env.envs.compact_view import CompactView
from relay_env.envs.origin import COMPACT, marked_spaces, origin_of
from relay_env.envs.single import RelayEnv
from relay_env.measure import training_env
from relay_env.measure.policy import PolicyLike, checked_policy
from relay_env.measure.training_env import is_a
from relay_env.scenarios import EPISODE_SLOTS

Wrap: TypeAlias = Callable[[Any], Any]

_KINDS = "csi", "features", "full", COMPACT
_REMEDY = "pass the function that wrapped the training environment as wrap="
_STATISTICS = (
    "give its statistics file to agents.load_zip(path, vecnormalize=...), or on the command line "
    "write model.zip+vecnormalize.pkl"
)


class Setup(NamedTuple):
    config: Config  # with the kind of observation that is needed
    view: CompactView | None = None
    wrap: Wrap | None = None
    stages: tuple[Any, ...] = ()  # the model's own VecEnv wrappers, innermost first

    def environment(self) -> Any:
        """One environment, as `gym.make` and then `wrap` would give it."""
        return self.wrapped(CompactEnv(self.config) if self.view else RelayEnv(self.config))

    def wrapped(self, env: RelayEnv) -> Any:
        env.spec = gym.spec("MWMaxLinkCompact-v0" if self.view else "MWMaxLink-v0")
        limited = gym.wrappers.TimeLimit(env, EPISODE_SLOTS)
        wrapped = self.wrap(limited) if self.wrap else limited
        if not (isinstance(wrapped, gym.Env) or is_a(wrapped, "VecEnv")):
            raise ValueError(f"wrap must return the wrapped environment, not {wrapped!r}")
        return wrapped


def setup_for(
    policy: PolicyLike, config: Config, wrap: Wrap | None = None, compact: bool | None = None
) -> Setup:
    """Raises, or warns, if the policy was trained on something that the result would lack."""
    policy = checked_policy(policy)
    if wrap is not None and not callable(wrap):
        raise ValueError(f"wrap must be a function of an environment, not {wrap!r}")
    named = getattr(policy, "observation", None)
    kind = (
        COMPACT
        if compact and not hasattr(policy, "reads")
        else named
        if isinstance(named, str)
        else None
    )
    space = getattr(policy, "observation_space", None)
    is_model = training_env.is_model(policy)
    if not (is_model or (kind is None and isinstance(space, spaces.Dict))):
        return _setup(config, kind or config.observation, wrap)
    known = kind or origin_of(policy).get("view")
    kinds = [known] if known else dict.fromkeys([config.observation, *_KINDS])
    setup = _fitting(
        policy, [k for k in kinds if k != COMPACT or compact is not False], config, wrap
    )
    if is_model:
        _check_training(policy, setup)
    return setup


def config_for(policy: PolicyLike, config: Config) -> Config:
    """`config` with the kind of observation that `policy` needs."""
    return setup_for(policy, config).config


def _setup(config: Config, kind: str, wrap: Wrap | None) -> Setup:
    if kind == COMPACT:
        view = CompactView(config)
        return Setup(view.config, view, wrap)
    return Setup(config.replace(observation=kind), None, wrap)


def _outline(space: Any) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _outline(space[key]) for key in sorted(space)}
    return space if isinstance(space, spaces.Discrete | spaces.MultiDiscrete) else space.shape


def _fitting(policy: Any, kinds: list[str], config: Config, wrap: Wrap | None) -> Setup:
    """The first of `kinds` that gives the policy's two spaces."""
    stages, misfits = tuple(training_env.stages_of(policy)), []
    for kind in kinds:
        setup = _setup(config, kind, wrap)._replace(stages=stages)
        observations, actions = setup.view.spaces() if setup.view else marked_spaces(setup.config)
        if wrap:
            try:
                env = setup.environment()
            except (KeyError, TypeError, AssertionError, IndexError, AttributeError) as error:
                misfits.append(
                    f"wrap failed on the {kind} view with {error!r}. It gets a Gymnasium "
                    "environment, so for a VecEnv wrapper put that in a DummyVecEnv first"
                )
                continue
            observations, actions = env.observation_space, env.action_space
            setup = setup._replace(stages=()) if is_a(env, "VecEnv") else setup
        stacks = (s.venv for s in setup.stages if is_a(s, "VecFrameStack"))
        needed = _outline(next(stacks, policy).observation_space)
        own_actions = getattr(policy, "action_space", actions)
        if needed != _outline(observations):
            misfits.append(f"it reads {needed}, not {_outline(observations)}")
        elif _outline(own_actions) != _outline(actions):
            misfits.insert(0, f"its action space is {own_actions}, not {actions}")
        else:
            return setup
    problem = misfits[0] if misfits else "it was trained on the compact view"
    raise ValueError(
        f"the model does not fit this network: {problem}. Use the config that it was trained on, "
        f"and if that was wrapped, {_REMEDY}"
    )


def _check_training(model: Any, setup: Setup) -> None:
    """A sure misfit raises. One that may be harmless warns."""
    used = training_env.training_wrappers(model)
    layers = list(training_env.layers_of(setup.environment())) if setup.wrap else []
    given = training_env.telling_names(layers)
    normalised = setup.stages or any(is_a(layer, "VecNormalize") for layer in layers)
    seen = None if setup.wrap or setup.stages else training_env.last_observation(model)
    altered = seen is not None and not _untouched(model, setup, seen)
    if training_env.lost_its_statistics(model) and not normalised:
        problem = f"the model was trained under VecNormalize: {_STATISTICS}. Otherwise {_REMEDY}"
    elif missing := [name for name in used if name not in given]:
        problem = f"the model was trained under {', '.join(missing)}: {_REMEDY}"
    elif altered:
        problem = (
            "the last observation that the model saw in training is none that the network gives. "
            f"If it was wrapped, {_REMEDY}. If it was under VecNormalize, {_STATISTICS}"
        )
    elif given and getattr(model, "env", None) is not None and (extra := {*given} - {*used}):
        problem = f"wrap adds {', '.join(sorted(extra))}, which the model's own environment lacks"
    else:
        return
    if altered:
        raise ValueError(problem)
    warnings.warn(f"{problem}. Unless that changed nothing, this score is wrong", stacklevel=4)


def _untouched(model: Any, setup: Setup, seen: Any) -> bool:
    if setup.view:
        return setup.view.could_show(seen)
    try:
        trained, sure = Config(**origin_of(model)["config"]), True
    except (KeyError, ValueError):
        trained, sure = setup.config, False
    return training_env.looks_untouched(trained, seen, sure)
