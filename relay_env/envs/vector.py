"""The native batched environment behind `gym.make_vec`."""

import secrets
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from relay_env.channels.seeding import checked_seed
from relay_env.config import Config
from relay_env.envs.autoreset import AutoresetGroups, Played
from relay_env.envs.rendering import RENDERERS, checked_mode
from relay_env.envs.scene import Scene
from relay_env.envs.single import RelayEnv
from relay_env.envs.spec import (
    Registered,
    changed_by,
    config_of,
)
from relay_env.interface.outcome import INFO_KEYS, OUTCOME
from relay_env.network.actions import checked_actions
from relay_env.sampling.promises import check_promises
from relay_env.scenarios import EPISODE_SLOTS, ConfigLike
from relay_env.simulator import CUT_SHORT, MAX_SLOTS, Simulator
from relay_env.support.arrays import Array, IntArray, Observation
from relay_env.support.threads import thread_count
from relay_env.support.validation import choice, whole_number

_MODES = {name: mode for mode in AutoresetMode for name in (mode.value, mode.name)}


class RelayVectorEnv(Registered, VectorEnv[Any, Array, Array]):
    """A vector environment of `num_envs` copies of `RelayEnv`, simulated in one batch.

    `gym.make_vec` builds it. It behaves as Gymnasium's `SyncVectorEnv` does, in each
    `autoreset_mode`. Environment i under seed s equals a single environment under seed s + i.

    Args:
        num_envs: The number of environments.
        config: The network: a `Config`, an id, an environment or a mapping of fields. By default it
            is that of MWMaxLink-v0.
        max_episode_steps: The slots after which an episode is truncated. None is the ids' 1,000,
            and −1 is no limit.
        render_mode: "ansi" for text, "rgb_array" for an image, or None.
        threads: The most threads to use. By default it is the number of cores, up to 4.
        autoreset_mode: When an environment whose episode has ended is reset, as a Gymnasium
            `AutoresetMode` or its name.
        disable_env_checker: It has no effect, since there is no checker to turn off.
        fields: `Config` fields, such as `snr_db=8`. They override `config`.
    """

    metadata = {**RelayEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    _is_stepping = False  # it stays True if a step or a reset is cut short

    def __init__(
        self,
        num_envs: int = 1,
        config: ConfigLike | Mapping[str, Any] | None = None,
        max_episode_steps: int | None = EPISODE_SLOTS,
        render_mode: str | None = None,
        threads: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        disable_env_checker: bool | None = None,
        **fields: Any,
    ) -> None:
        self._config = self._playing = config_of(config, fields)
        self.render_mode = checked_mode(render_mode)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        self.autoreset_mode = _MODES[choice("autoreset_mode", mode, _MODES)]
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        limit = EPISODE_SLOTS if max_episode_steps is None else max_episode_steps
        self.max_episode_steps = (
            MAX_SLOTS if limit == -1 else whole_number("max_episode_steps", limit, 1, MAX_SLOTS)
        )
        self._threads = thread_count(threads)
        self.single_observation_space, self.single_action_space = self._spaces(self.config)
        self.run_on(self._simulator(self.config, num_envs))
        self.num_envs = self.simulator.rows
        check_promises(self.config)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._seeds: list[int] = []
        self._delivered = np.zeros((2, self.num_envs), np.int64)  # packets, and wrong bits

    def _simulator(self, config: Config, rows: int) -> Simulator:
        return Simulator(config, rows, self._threads)

    def _some_rows(self, rows: int) -> Simulator:
        self.simulator.allow_change()
        return self._simulator(self._playing, rows)

    def run_on(self, simulator: Simulator) -> None:
        """Play on this simulator from now on, as `Trial` needs to measure the environments."""
        self.simulator = simulator
        self._groups = AutoresetGroups(simulator, self._some_rows, self.max_episode_steps)

    def _observe(self) -> Any:
        return self._groups.observation()

    def _checked(self, actions: Any) -> IntArray:
        count = self.single_action_space.n  # type: ignore[attr-defined]
        return checked_actions(actions, self.num_envs, count)

    def _play(self, actions: IntArray) -> tuple[Array, Array, dict[str, Array]]:
        return self._entries(self._groups.step(actions))

    def _entries(self, played: Played) -> tuple[Array, Array, dict[str, Array]]:
        """The rewards, the truncations and the entries of `info`."""
        reward, outcome, truncated = played
        if self.render_mode:  # for the picture's running BER
            self._delivered *= ~self._groups.in_first_slot()
            self._delivered += np.array([outcome["packets"], outcome["bit_errors"]])
        return reward, truncated, {key: outcome[key] for key in INFO_KEYS} | self._groups.info()

    def _blank(self) -> dict[str, Array]:
        """The entries of `info` after a reset."""
        outcome = np.zeros(self.num_envs, OUTCOME)
        added = self.simulator.hooks.blank_info(self.num_envs)
        return {key: outcome[key] for key in INFO_KEYS} | added

    @property
    def np_random(self) -> np.random.Generator:
        """The generator that seeds the first episodes, if `reset` is given no seed."""
        return super().np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        if self._groups.started:
            raise ValueError("np_random can be set only before the first reset: pass reset a seed")
        self._np_random, self._np_random_seed = generator, -1

    @property
    def np_random_seed(self) -> Any:
        """The seed with which `reset` replays the run: a number, or one for each environment."""
        if self._seeds and self._seeds != [self._seeds[0] + r for r in range(self.num_envs)]:
            return tuple(self._seeds)
        return super().np_random_seed

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode in every environment, and return the observations and `info`.

        Args:
            seed: A number, of which environment i gets `seed + i`, or a list with a seed for each.
                With None, an environment starts its next episode.
            options: `Config` fields, which hold from this episode on, or a `reset_mask` of
                `num_envs` booleans, which resets only some environments.
        """
        fields = dict(options or {})
        chosen = np.asarray(fields.pop("reset_mask", np.ones(self.num_envs, bool)))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool or not chosen.any():
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, at least one True")
        if not (self._groups.started or chosen.all()):
            raise ValueError("reset_mask: the first reset must take every environment")
        if self._is_stepping and not chosen.all():
            raise RuntimeError(f"{CUT_SHORT}, without a reset_mask")
        seeds = self._seeds_for(seed)
        with self.simulator.channels.keeping_trace():
            if not chosen.all() and (changed_by(fields, self._config) or self._is_changing):
                raise ValueError(
                    "options: the batch shares one network, so a change resets all of it"
                )
            self._take_options(fields)
            self._change_network()
            self._is_stepping = True
            self._groups.reset(seeds, chosen)
        earlier = self._seeds or [0] * self.num_envs
        triples = zip(seeds, earlier, chosen.tolist(), strict=True)
        self._seeds = [new if taken and new is not None else old for new, old, taken in triples]
        if chosen[0] and seeds[0] is not None:
            super().reset(seed=seeds[0])
        observation, self._is_stepping = self._observe(), False
        return observation, _with_masks(self._blank(), chosen)

    @property
    def _is_changing(self) -> bool:
        return self._config is not self._playing

    def _change_network(self) -> None:
        """Take up a config that was set, for the episodes that start next."""
        if self._is_changing:
            config, self._config = self._config, self._playing  # in case it cannot be built
            check_promises(config)
            self.simulator = self._groups.first = self._simulator(config, self.num_envs)
            self._config = self._playing = config

    def _change_at_autoreset(self) -> None:
        if self._is_changing:
            if not self._groups.in_step:
                raise ValueError(
                    "config: the batch shares one network, so call reset() to change it"
                )
            with self.simulator.channels.keeping_trace():
                self._change_network()
            self._groups.move_to_first()

    def _seeds_for(self, seed: Any) -> list[int | None]:
        if seed is None and not self._groups.started:
            seed = self.np_random_seed
            seed = int(self.np_random.integers(2**63)) if seed < 0 else seed
        if not isinstance(seed, Sequence | np.ndarray):
            return [None if seed is None else checked_seed(seed) + r for r in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise ValueError(f"need {self.num_envs} seeds, one per environment, not {len(seed)}")
        if not self._groups.started:
            seed = [secrets.randbits(63) if one is None else one for one in seed]
        return [None if one is None else checked_seed(one) for one in seed]

    def step(self, actions: Array) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        """Play one slot in every environment, with one action for each."""
        groups, rows = self._groups, self.num_envs
        if not groups.started or self._is_stepping:
            raise RuntimeError(CUT_SHORT if self._is_stepping else "call reset() before step()")
        if self.autoreset_mode == AutoresetMode.DISABLED and groups.any_ended:
            raise RuntimeError("an episode has ended and autoreset_mode is disabled: call reset()")
        if groups.any_ended:
            self._change_at_autoreset()
        if groups.all_ended:  # this step only resets, so it reads no action
            actions = np.zeros(self.action_space.shape or rows, np.int64)
        actions = self._checked(actions)
        self._is_stepping = True
        reward, truncated, entries = self._play(actions)
        observation, every = self._observe(), np.ones(rows, bool)
        info: dict[str, Any] = _with_masks(entries, every)
        if self.autoreset_mode == AutoresetMode.SAME_STEP and groups.any_ended:
            final = np.full(rows, None, object)
            for row in np.nonzero(truncated)[0]:
                final[row] = _row_of(observation, int(row))
            ended = {key: _only(value, truncated) for key, value in entries.items()}
            finals = {"final_obs": final, "final_info": _with_masks(ended, truncated)}
            going = {key: _only(value, ~truncated) for key, value in entries.items()}
            info = _with_masks(going, every) | _with_masks(finals, truncated)
            self._change_at_autoreset()
            groups.restart_ended()
            observation = self._observe()
        self._is_stepping = False
        return observation, reward, np.zeros(rows, bool), truncated, info

    def action_masks(self) -> Array:
        """Return booleans [environment, action], which are True where the action is valid."""
        return self._groups.action_masks()

    def render(self) -> tuple[Any, ...] | None:
        """Return one frame for each environment, or None without a `render_mode`."""
        if self.render_mode is None:
            return None
        return tuple(RENDERERS[self.render_mode](self._scene(row)) for row in range(self.num_envs))

    def _scene(self, row: int) -> Scene:
        simulator, outcome, place = self._groups.place_of(row)
        scene = Scene.of(simulator, outcome, place)
        return scene if outcome is None else scene.with_errors(*self._delivered[:, row].tolist())


def _row_of(batch: Observation | Array, row: int) -> Any:
    return (
        {key: value[row] for key, value in batch.items()} if isinstance(batch, dict) else batch[row]
    )


def _only(values: Array, kept: Array) -> Array:
    """A copy with zeros in the other environments."""
    values = values.copy()
    values[~kept] = 0
    return values


def _with_masks(entries: dict[str, Any], present: Array) -> dict[str, Any]:
    """Gymnasium pairs each key with `_key`, which says the rows that have it."""
    masks = np.empty((len(entries), len(present)), bool)
    masks[:] = present
    return entries | dict(zip((f"_{key}" for key in entries), masks, strict=True))
