"""How an environment was made: its config, the record of it in its spec, and in its spaces."""

import os
from collections.abc import Container, Iterable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from relay_env.channels.trace import training_slots
from relay_env.config import Config
from relay_env.config_cache import is_same
from relay_env.core_config import CoreConfig
from relay_env.network.hop_rewards import check_link_reward
from relay_env.network.observation import observation_space
from relay_env.sampling.flat_reward import flatness
from relay_env.sampling.promises import check_promises
from relay_env.sampling.task import check_network, warn_about_reward
from relay_env.scenarios import OF_ID, ConfigLike, as_config, with_mechanisms
from relay_env.simulator import Simulator

COMPACT = "compact"
_MARK = "relay_env_origin"


def config_of(config: ConfigLike | Mapping[str, Any] | None, fields: Mapping[str, Any]) -> Config:
    """An id's own fields, overridden by those of `config`, and those by the other `fields`.

    `config` may also be a mapping of fields, as RLlib and a stored spec pass it.
    """
    fields = dict(fields)
    of_id, given = fields.pop(OF_ID, {}), config or {}
    fields.pop("mechanisms_of_id", None)  # in a spec that release 0.4 stored, which lists them too
    named = {*fields}
    if isinstance(given, Mapping):
        named |= {*given}
    else:
        given = _without_conflict(network := as_config(given), of_id, fields)
        named |= network.model_fields_set
    merged = {**of_id, **given, **fields}
    config = Config(**with_mechanisms(merged, of_id.get("mechanisms", ())))
    flat = flatness(config)
    if flat and flat.counting_helps and "reward" not in named:
        raise ValueError(f"{flat.message}. To measure a scheme all the same, pass reward='ber'")
    check_environment(config)
    return config


def _without_conflict(
    config: Config, of_id: Mapping[str, Any], keywords: Container[str]
) -> dict[str, Any]:
    """A `Config` has every field, so one at its default may or may not be meant to undo an id's."""
    for name in of_id.keys() - config.changes().keys():
        if name not in keywords and of_id[name] != getattr(config, name):
            raise ValueError(
                f"config has {name}={getattr(config, name)!r}, and this id sets {of_id[name]!r}. "
                "Pass that field as a keyword, start from relay_env.scenario(id), or give the "
                "config to MWMaxLink-v0 or its compact view, which set no field"
            )
    return dict(config)


def check_environment(config: CoreConfig) -> None:
    """Refuse a network whose observations would be wrong, and warn of an unlikely task."""
    check_network(config)
    warn_about_reward(config)
    if config.observation != "csi":  # these rest on what the mechanisms promise
        check_promises(config)


def changed_by(options: Any, config: CoreConfig) -> Config | None:
    """The network that the `options` of a reset ask for, if it is another."""
    if not isinstance(options, Mapping | None):
        raise ValueError(f"options must be a dict of Config fields, not {options!r}")
    try:
        changed = config.replace(**options) if options else config
    except ValueError as error:
        raise ValueError(f"options: {error}") from None
    if is_same(changed, config):
        return None
    check_environment(changed)
    return as_config(changed)


def _fits_in(new: spaces.Space[Any], old: spaces.Space[Any]) -> bool:
    """Whether all that the new space holds also lies in the old, such as a smaller battery."""
    if isinstance(new, spaces.Dict) and isinstance(old, spaces.Dict):
        return new.keys() == old.keys() and all(_fits_in(new[key], old[key]) for key in new)
    if isinstance(new, spaces.Box) and isinstance(old, spaces.Box) and new.shape == old.shape:
        return bool((new.low >= old.low).all() and (new.high <= old.high).all())
    return new == old


def check_spaces_hold(first: Iterable[Any], new: Iterable[Any], cause: str) -> None:
    """Refuse a change of network unless the environment's `first` spaces still describe it."""
    if not all(map(_fits_in, new, first)):
        raise ValueError(f"{cause} would change the spaces: make a new environment")


class Registered:
    """What the single and the vector environment share: their config, and their spec."""

    _config: Config  # as it was last set
    _playing: Config  # that of the episode under way
    simulator: Simulator
    _spec: EnvSpec | None = None
    _first_spaces: tuple[Any, Any] | None = None  # kept once the config is changed

    @property
    def config(self) -> Config:
        """The network. One that is assigned holds from the next episode on."""
        return self._config

    @config.setter
    def config(self, config: ConfigLike) -> None:
        config = as_config(config)
        if hasattr(self, "simulator"):
            check_environment(config)
            self._check_change(config, "config")
        self._config = config

    def _spaces(self, config: Config) -> tuple[Any, Any]:
        if config.observation != "csi":
            check_link_reward(config)
        return marked_spaces(config)

    def _check_change(self, config: Config, cause: str) -> None:
        self.simulator.allow_change()
        if self._first_spaces is None:
            self._first_spaces = self._spaces(self._playing)
        check_spaces_hold(self._first_spaces, self._spaces(config), cause)
        if config.declared.info != self._playing.declared.info:
            raise ValueError(f"{cause} would change the keys of info: make a new environment")

    def _take_options(self, options: Any) -> None:
        if config := changed_by(options, self._config):
            self._check_change(config, f"options={options!r}")
            self._config = config

    @property
    def spec(self) -> EnvSpec | None:
        """`gym.make` sets it once the environment is built. It is then checked and tidied."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            stored = self.config.model_dump(mode="json")
            stored |= {k: v for k, v in self.config if isinstance(v, str)}  # names keep their code
            given = {name: value for name, value in spec.kwargs.items() if "." not in name}
            given.pop(OF_ID, None)  # the changes below hold all that is left of those
            spec.kwargs = {name: stored.get(name, _plain(value)) for name, value in given.items()}
            changes = {name: stored[name] for name in self.config.changes()}
            if spec.kwargs.get("config") is not None:
                spec.kwargs["config"] = changes
            else:  # a mechanism or a "Name.field" may have set fields that were no keywords
                spec.kwargs |= changes
        self._spec = spec


def _plain(value: Any) -> Any:
    """What JSON can hold, for the keywords that are no fields."""
    if isinstance(value, np.generic):
        return value.item()
    return os.fspath(value) if isinstance(value, os.PathLike) else getattr(value, "value", value)


def marked_spaces(
    config: CoreConfig,
    observations: spaces.Space[Any] | None = None,
    actions: int = 0,
    view: str = "",
    **marks: Any,
) -> tuple[Any, spaces.Space[Any]]:
    """The two spaces, by default the config's own, marked with where they come from.

    A model keeps its spaces, in its zip too, so `evaluate` can tell what it was trained on.
    """
    pair = (
        observation_space(config) if observations is None else observations,
        spaces.Discrete(actions or config.actions),
    )
    origin = {
        "format": 2,  # release 0.4 and those before it wrote none
        "view": view or config.observation,
        "config": config.changes(),
        "trained_on": training_slots(config),
        **marks,
    }
    for space in pair:
        setattr(space, _MARK, origin)
    return pair


def spec_of(model: Any) -> dict[str, Any]:
    """The mark on either space of a model. It is empty if wrappers have replaced both.

    A model keeps the spaces of its first environment. If it has since learned in another, that
    one's mark holds. Stable-Baselines3 has a last observation only once it has.
    """
    owners = [model]
    if getattr(model, "env", None) is not None and getattr(model, "_last_obs", None) is not None:
        owners.insert(0, model.env)
    for owner in owners:
        for name in ("action_space", "observation_space"):
            if mark := getattr(getattr(owner, name, None), _MARK, None):
                return dict(mark)
    return {}
