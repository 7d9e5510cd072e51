"""Which view a policy needs, and whether it would be scored as it was trained."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import gymnasium as gym
from gymnasium import spaces

from relay_env import compact_v0
from relay_env.core_config import CoreConfig
from relay_env.envs.compact import CompactEnv, CompactVectorEnv
from relay_env.envs.compact_view import CompactView
from relay_env.envs.single import RelayEnv
from relay_env.envs.spec import COMPACT, marked_spaces, spec_of
from relay_env.envs.vector import RelayVectorEnv
from relay_env.measure import training_env
from relay_env.measure.policy import PolicyLike, checked_policy, is_ours
from relay_env.measure.training_env import is_a
from relay_env.network.hop_rewards import check_link_reward
from relay_env.scenarios import (
    EPISODE_SLOTS,
    ConfigLike,
    attribute_of_each,
    compact_version,
    core_config,
)
from relay_env.simulator import Simulator
from relay_env.support.validation import choice

Wrap: TypeAlias = Callable[[Any], Any]

Compact: TypeAlias = bool | str | CompactView | None

_KINDS = "csi", "features", "full", COMPACT, "compact-v1"
_REMEDY = "pass the function that wrapped the training environment as wrap="
_STATISTICS = (
    "give its statistics file to agents.load_zip(path, vecnormalize=...), or on the command line "
    "write model.zip+vecnormalize.pkl"
)


class Setup(NamedTuple):
    config: CoreConfig  # with the kind of observation that is needed
    view: CompactView | None = None
    wrap: Wrap | None = None
    stages: tuple[Any, ...] = ()  # the model's own VecEnv wrappers, innermost first

    def bare(self, simulator: Simulator | None = None, vector: bool = False, **options: Any) -> Any:
        """An environment as `gym.make` builds it, on `simulator` if there is one."""
        kind: Any = [[RelayEnv, RelayVectorEnv], [CompactEnv, CompactVectorEnv]][bool(self.view)]
        if self.view:
            options |= {"view_version": self.view.version, "scales": self.view.scales}
        with warnings.catch_warnings(action="ignore"):  # its doubts have been told
            env = kind[vector](config=self.config, reward=self.config.reward, **options)
        spec = gym.spec("MWMaxLinkCompact-v0" if self.view else "MWMaxLink-v0")
        kwargs = {"config": self.config, **options}
        env.spec = dataclasses.replace(spec, kwargs=kwargs, max_episode_steps=None)
        env.run_on(simulator or env.simulator)
        return env

    def environment(self, simulator: Simulator | None = None) -> Any:
        """One environment, as `gym.make` and then `wrap` would give it. It can be filmed."""
        limited = gym.wrappers.TimeLimit(
            self.bare(simulator, render_mode="rgb_array"), EPISODE_SLOTS
        )
        wrapped = self.wrap(limited) if self.wrap else limited
        if not (isinstance(wrapped, gym.Env) or is_a(wrapped, "VecEnv")):
            raise ValueError(f"wrap must return the wrapped environment, not {wrapped!r}")
        return wrapped


def setup_of(config: CoreConfig, compact: Compact) -> Setup:
    """`compact` is a switch, a version such as "v1", or a view to copy."""
    if isinstance(compact, CompactView):
        view = compact.for_network(config)
    elif isinstance(compact, str):
        view = CompactView(config, int(choice("compact view", compact, ["v0", "v1"])[1]))
    elif compact:
        view = CompactView(config)
        if view.by_chance and not view.version:
            warnings.warn('compact=True is the -v0 view. For -v1, pass compact="v1"', stacklevel=3)
    else:
        return Setup(config)
    return Setup(view.config, view)


def meant_view(compact: Compact, network: ConfigLike) -> Compact:
    """`compact`, with the version and the pinned scales of a compact id or environment."""
    own = view_of(network)
    if compact is None or compact is True:
        return own or compact
    return own if isinstance(own, CompactView) and compact == f"v{own.version}" else compact


def view_of(config: ConfigLike) -> Compact:
    """The compact view that an id or an environment stands for, or None for the full one."""
    if isinstance(config, str):
        return compact_version(config.removeprefix("relay_env:"))
    views = attribute_of_each(config, "view")
    return views[0] if views and isinstance(views[0], CompactView) else None


def wrappers_of(config: ConfigLike) -> list[str]:
    """Those around an environment that may change what a policy sees, or what its actions mean."""
    if isinstance(config, CoreConfig | str):
        return []
    layers = list(training_env.layers_of(config))
    stages = [name for name in training_env.STAGES if any(is_a(layer, name) for layer in layers)]
    return training_env.telling_names(layers) + stages


def setup_for(
    policy: PolicyLike, network: ConfigLike, wrap: Wrap | None = None, compact: Compact = None
) -> Setup:
    """Raises, or warns, if the policy was trained on something that the result would lack."""
    policy, config = checked_policy(policy), core_config(network)
    if not (hasattr(policy, "reads") or training_env.is_model(policy)):
        # It cannot say what it observes, so it gets what the given environment would show it.
        if compact is not None or not hasattr(policy, "observation"):
            compact = meant_view(compact, network)
        if wrap is None and (wrappers := wrappers_of(network)):
            raise ValueError(
                f"config is an environment under {', '.join(wrappers)}, and only its network is "
                f"taken from it: {_REMEDY}, or pass env.unwrapped if the policy needs none"
            )
    if wrap is not None and not callable(wrap):
        raise ValueError(f"wrap must be a function of an environment, not {wrap!r}")
    named, origin = getattr(policy, "observation", None), spec_of(policy)
    kind = named if isinstance(named, str) else None
    kind = COMPACT if compact and not hasattr(policy, "reads") else kind
    known = kind or origin.get("view")

    def build(kind: str) -> Setup:
        if not kind.startswith(COMPACT):
            return Setup(config.replace(observation=kind), None, wrap)
        own = compact if origin or not compact else meant_view(compact, network)
        if not own or (own is True and origin):
            version = origin.get("view_version", int(kind != COMPACT))
            own = CompactView(config, version, origin.get("scales"))
        return setup_of(config, own)._replace(wrap=wrap)

    is_model = training_env.is_model(policy)
    space = getattr(policy, "observation_space", None)
    if not (is_model or (kind is None and isinstance(space, spaces.Dict))):
        return _with_true_features(policy, build(kind or config.observation))
    kinds = [known] if known else dict.fromkeys([config.observation, *_KINDS])
    setup = _fitting(policy, (build(k) for k in kinds if compact is not False or COMPACT not in k))
    if is_model:
        _check_training(policy, setup)
    if setup.view and origin:
        trained = CompactView(config, origin.get("view_version", 0)).version
        if trained != setup.view.version and compact_v0.differs(config, setup.view.by_chance):
            raise ValueError(f"the model was trained on the v{trained} view: leave compact= out")
        if not isinstance(compact, CompactView):
            setup.view.warn_if_rescaled(origin["config"])
    return setup


def _with_true_features(policy: Any, setup: Setup) -> Setup:
    """A user's policy takes `link_reward` for the reward. Ours and trained ones only rank by it."""
    if not (setup.view or setup.config.observation == "csi" or is_ours(policy)):
        check_link_reward(setup.config)
    return setup


def _outline(space: Any) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _outline(space[key]) for key in sorted(space)}
    return space if isinstance(space, spaces.Discrete | spaces.MultiDiscrete) else space.shape


def _fitting(policy: Any, setups: Iterable[Setup]) -> Setup:
    """The first of `setups` that gives the policy's two spaces."""
    stages, misfits = tuple(training_env.stages_of(policy)), []
    for setup in (setup._replace(stages=stages) for setup in setups):
        observations, actions = setup.view.spaces() if setup.view else marked_spaces(setup.config)
        if setup.wrap:
            try:
                env = setup.environment()
            except (KeyError, TypeError, AssertionError, IndexError, AttributeError) as error:
                misfits.append(
                    f"wrap failed with {error!r}. It gets a Gymnasium "
                    "environment, so for a VecEnv wrapper put that in a DummyVecEnv first"
                )
                continue
            observations, actions = env.observation_space, env.action_space
            setup = setup._replace(stages=_left_to_apply(stages, env))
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
        f"and if that was wrapped, {_REMEDY}. relay_env.Trial scores any set-up"
    )


def _left_to_apply(stages: tuple[Any, ...], env: Any) -> tuple[Any, ...]:
    """Those that `wrap` lacks. They can only come after it."""
    layers = list(training_env.layers_of(env))
    given = [any(type(layer) is type(stage) for layer in layers) for stage in stages]
    if given != sorted(given, reverse=True):
        raise ValueError(
            f"the model has {' inside '.join(type(stage).__name__ for stage in stages)}, and wrap "
            "gives only the outer one. Let wrap give all of them or none"
        )
    return stages[sum(given) :]


def _check_training(model: Any, setup: Setup) -> None:
    """A wrapper of training that is missing raises. What is added, or cannot be known, warns."""
    used = training_env.training_wrappers(model)
    layers = list(training_env.layers_of(setup.environment())) if setup.wrap else []
    given = training_env.telling_names(layers)
    normalisers = [x for x in (*setup.stages, *layers) if is_a(x, "VecNormalize")]
    if training_env.lost_its_statistics(model) and not normalisers:
        raise ValueError(f"the model was trained under VecNormalize: {_STATISTICS}")
    if getattr(model, "num_timesteps", 0) and any(map(training_env.is_fresh, setup.stages)):
        raise ValueError(f"the model's VecNormalize is new, and lacks statistics: {_STATISTICS}")
    if missing := [name for name in used if name not in given]:
        raise ValueError(f"the model was trained under {', '.join(missing)}: {_REMEDY}")
    if not setup.wrap and (hidden := training_env.wrappers_in_workers(model)):
        raise ValueError(f"the model was trained under an {hidden[0]}: {_REMEDY}")
    if not training_env.has_its_training_env(model):
        names = [type(x).__name__ for x in setup.stages] + given
        problem = (
            "what stood between this model and the network in training cannot be known. It is "
            f"assumed to be {', '.join(names) or 'nothing: no wrapper, no VecNormalize'}"
        )
    elif extra := {*given} - {*used}:
        problem = f"wrap adds {', '.join(sorted(extra))}, which the model's own environment lacks"
    else:
        return
    advice = "The score is that of this set-up. For another, pass wrap= or use relay_env.Trial"
    warnings.warn(f"{problem}. {advice}", stacklevel=4)
