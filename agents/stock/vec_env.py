"""A Stable-Baselines3 `VecEnv` over the native batch."""

import secrets
import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from baselines import MWMaxLink
from relay_env import CompactView
from relay_env.channels.seeding import Domain, Episode, checked_seed, replica_keys
from relay_env.core_config import CoreConfig
from relay_env.envs.spec import (
    COMPACT,
    changed_by,
    check_environment,
    check_spaces_hold,
    marked_spaces,
)
from relay_env.interface.outcome import INFO_KEYS
from relay_env.measure.policy import rows_of
from relay_env.measure.setup import setup_of, view_of
from relay_env.network.actions import checked_actions
from relay_env.sampling.reward_scale import RewardScale, sampled_rewards
from relay_env.sampling.task import check_can_optimise
from relay_env.scenarios import (
    EPISODE_SLOTS,
    Budgeted,
    ConfigLike,
    as_config,
    core_config,
    scenario,
)
from relay_env.simulator import Simulator
from relay_env.support.arrays import Array, Observation
from relay_env.support.threads import thread_count

_ENVS = 64


class RewardMap(Protocol):
    """A `Scaling`, or the `scale` of a `relay_env.wrappers.ScaleReward`."""

    def reward(self, rewards: Any) -> Any: ...


def make_vec_env(
    env_id: ConfigLike,
    num_envs: int = _ENVS,
    seed: int | None = None,
    *,
    compact: bool = False,
    **fields: Any,
) -> "RelayVecEnv":
    """Return a Stable-Baselines3 `VecEnv` for training, which simulates its networks in one batch.

    Observations and actions are those of `gym.make(env_id)`. Rewards are scaled as
    `relay_env.wrappers.ScaleReward` scales them, but centred on MW-Max-Link's mean. A compact id
    keeps its view's rewards. `info` has the keys of `gym.make`'s and `physical_reward`, and
    `info["episode"]` has the physical return. No evaluation meets these channels.

    Args:
        env_id: The network: an id, a `Config` or an environment. With a task of the benchmark,
            the steps count against its budget.
        num_envs: The number of environments. Stable-Baselines3's spelling, `n_envs`, works too.
        seed: The seed of the channels, the data and the noise. By default it is random.
        compact: Whether to give the environment's current compact view.
        fields: `Config` fields to change, such as `snr_db=8`.

    Examples:
        >>> from stable_baselines3 import PPO
        >>> model = PPO(agents.LinkPolicy, agents.make_vec_env("MWMaxLink-v0", snr_db=8))
    """
    if "n_envs" in fields and num_envs not in (_ENVS, fields["n_envs"]):
        raise ValueError("give num_envs or n_envs, not both")
    num_envs = fields.pop("n_envs", num_envs)  # as Stable-Baselines3 spells it
    for name in fields.keys() - {"observation"} if isinstance(env_id, Budgeted) else ():
        raise ValueError(f"{name} would change the network, which the task fixes")
    if isinstance(env_id, str):  # whose own mechanisms stay, as in `gym.make`
        config = scenario(env_id.removeprefix("relay_env:"), **fields)
    else:
        config = as_config(env_id).replace(**fields)
    envs: RelayVecEnv
    if view := setup_of(config, view_of(env_id) or (compact and "v1")).view:
        envs = CompactVecEnv(view, num_envs, seed)
    else:
        envs = RelayVecEnv(config, num_envs, seed, _scale_for_training(config))
    if isinstance(env_id, Budgeted):
        envs.count = env_id.counter(COMPACT if view else config.observation)
    return envs


def _scale_for_training(config: CoreConfig) -> RewardScale:
    """Centred on a good policy's mean, since a critic must learn any offset times 1/(1 − γ)."""
    rewards = sampled_rewards(config.replace(observation="csi"), MWMaxLink(config))
    return RewardScale(float(rewards.mean()), RewardScale.of(config).unit)


class RelayVecEnv(VecEnv):
    """A Stable-Baselines3 `VecEnv` that simulates its networks in one batch.

    It uses training's own random streams, which no evaluation meets. `info["episode"]` always has
    the physical return. `make_vec_env` builds one with scaled rewards.

    Args:
        config: The network: a `Config`, an id or an environment.
        num_envs: The number of environments.
        seed: The seed of the channels, the data and the noise. By default it is random.
        scaling: An object whose method `reward` scales the rewards, such as the `scale` of a
            `ScaleReward`. With None, the rewards are the physical ones.
        threads: The most threads to use. By default it is the number of cores, up to 4.
    """

    render_mode = None
    count: Callable[[int], None] | None = None  # it is told the steps, as a budget needs

    def __init__(
        self,
        config: ConfigLike,
        num_envs: int = 128,
        seed: int | None = None,
        scaling: RewardMap | None = None,
        *,
        threads: int | None = None,
    ) -> None:
        if isinstance(config, Budgeted):
            self.count = config.counter("csi")
        self._playing = config = core_config(config)
        check_environment(config)
        check_can_optimise(config)
        self._scaling = scaling
        self._next, self._threads = config, thread_count(threads)
        self.simulator = self._simulator(config, num_envs)
        super().__init__(self.simulator.rows, *self._spaces(config))
        self.seed(seed)
        self._start = time.monotonic()

    @property
    def config(self) -> CoreConfig:
        """The network that is being played. One that is assigned holds from the next reset on."""
        return self._playing

    @config.setter
    def config(self, config: ConfigLike) -> None:
        self.set_options(dict(core_config(config)))

    def _spaces(self, config: CoreConfig) -> tuple[Any, Any]:
        return marked_spaces(config)

    def _simulator(self, config: CoreConfig, rows: int) -> Simulator:
        return Simulator(config, rows, self._threads)

    def seed(self, seed: int | None = None) -> Sequence[int]:
        """Set the seed from the next reset on, and return it once for each environment."""
        seed = secrets.randbits(32) if seed is None else checked_seed(seed)
        self._keys, self.next_episode = replica_keys(seed, self.num_envs), 0
        return [seed] * self.num_envs

    def set_options(self, options: Any = None) -> None:
        """Change the network of all environments from the next reset on. The last call holds.

        Args:
            options: A dict of `Config` fields, or a list with one for each environment. Those must
                be equal, since all environments share one network.
        """
        if isinstance(options, list | tuple):
            if len(options) != self.num_envs or any(each != options[0] for each in options):
                raise ValueError(
                    f"options: the {self.num_envs} environments share one network, so a list "
                    "needs that many equal dicts"
                )
            options = options[0]
        config = changed_by(options, self.config) or self.config
        first = self.observation_space, self.action_space
        check_spaces_hold(first, self._spaces(config), f"options={options!r}")
        check_can_optimise(config)
        self._next = config

    def reset(self) -> Any:
        """Start the next episode in every environment, and return the observations."""
        with self.simulator.channels.keeping_trace():
            return self._reset()

    def _reset(self) -> Any:
        if self._next is not self._playing:
            self.simulator = self._simulator(self._next, self.num_envs)
            self._playing = self._next
        episode = Episode(self._keys, Domain.TRAINING, self.next_episode, EPISODE_SLOTS)
        self.next_episode += 1
        self._returns = np.zeros(self.num_envs)
        return self._viewed(self.simulator.reset(episode))

    def step_async(self, actions: Array) -> None:
        """Keep the actions, one for each environment, for `step_wait` to play."""
        self._actions = actions

    def step_wait(self) -> tuple[Any, Array, Array, list[dict[str, Any]]]:
        """Play one slot, and return (observations, rewards, dones, infos).

        All episodes end together, and the environments are then reset.
        """
        if self.count:
            self.count(self.num_envs)
        batch, rewards, entries = self._play(self._actions)
        observation = self._viewed(batch)
        self._returns += entries["physical_reward"]
        done = self.simulator.slot >= EPISODE_SLOTS or self.simulator.exhausted
        entries["TimeLimit.truncated"] = np.full(self.num_envs, done)
        columns = (each.tolist() if each.ndim == 1 else each for each in entries.values())
        by_row = zip(*columns, strict=True)
        infos: list[dict[str, Any]] = [dict(zip(entries, row, strict=True)) for row in by_row]
        if done:
            episode = {"l": self.simulator.slot, "t": round(time.monotonic() - self._start, 6)}
            for row, (info, last) in enumerate(zip(infos, rows_of(observation), strict=True)):
                info["terminal_observation"] = last
                info["episode"] = {"r": float(self._returns[row]), **episode}
            observation = self.reset()
        return observation, rewards.astype(np.float32), np.full(self.num_envs, done), infos

    def _play(self, actions: Array) -> tuple[Observation, Array, dict[str, Array]]:
        """The next observation, the learner's rewards, and each key of `info` as [environment]."""
        batch, physical, outcome = self.simulator.step(actions)
        entries = {key: outcome[key] for key in INFO_KEYS} | self.simulator.info
        rewards = self._scaling.reward(physical) if self._scaling else physical
        return batch, rewards, entries | {"physical_reward": physical}

    def action_masks(self) -> Array:
        """Return booleans [environment, action], which are True where the action is valid."""
        return self.simulator.action_masks()

    def _viewed(self, observation: Observation) -> Any:
        return observation

    def env_method(
        self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any
    ) -> list[Any]:
        """Return the chosen environments' masks. "action_masks" is the only method on offer."""
        if method_name != "action_masks":
            raise AttributeError(f"the rows of RelayVecEnv offer action_masks, not {method_name}")
        return list(self.action_masks()[list(self._get_indices(indices))])

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """Return an attribute of the whole batch, once for each chosen environment."""
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set `config` for all environments. Anything else raises an `AttributeError`."""
        if attr_name != "config" or len([*self._get_indices(indices)]) < self.num_envs:
            raise AttributeError(f"cannot set {attr_name}: the rows share one frozen config")
        self.config = value

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        """Return True for `Monitor` alone, since episode statistics come as it would give them."""
        # Episode statistics come as Monitor gives them, so evaluate_policy may rely on them.
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]

    def close(self) -> None:
        """Do nothing, since there is nothing to release."""


class CompactVecEnv(RelayVecEnv):
    """A `RelayVecEnv` with the observations, actions and rewards of a compact view."""

    def __init__(self, view: CompactView, num_envs: int, seed: int | None) -> None:
        self.view = view
        super().__init__(view.config, num_envs, seed)

    def _spaces(self, config: CoreConfig) -> tuple[Any, Any]:
        return self.view.for_network(config).spaces()

    def _simulator(self, config: CoreConfig, rows: int) -> Simulator:
        self.view = self.view.for_network(config)
        return Simulator(self.view.config, rows, self._threads, self.view.reads)

    def _viewed(self, observation: Observation) -> Array:
        self._offer, self._chances = self.view.offer(observation), self.view.chances(observation)
        return self._offer.observation

    def _play(self, actions: Array) -> tuple[Observation, Array, dict[str, Array]]:
        rows = np.arange(self.num_envs)
        taken = rows, checked_actions(actions, *self._offer.links.shape)
        links = self._offer.links[taken]
        batch, physical, entries = super()._play(links)
        chance = None if self._chances is None else self._chances[rows, links]
        entries |= {"link": links, "redirected": ~self._offer.valid[taken]}
        return batch, self.view.reward(physical, entries, chance), entries

    def action_masks(self) -> Array:
        return np.array(self._offer.valid)
