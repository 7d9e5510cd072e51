"""The base of the analytic schedulers: Stable-Baselines3's `predict` around a rule for a batch."""

import functools
from typing import Any, Self

import numpy as np

from relay_env.channels.trace import TraceSlots
from relay_env.core_config import CoreConfig
from relay_env.envs.from_csi import check_full_view, with_link_features
from relay_env.interface.shown import PER_ACTION
from relay_env.kernels.argmax import best_valid
from relay_env.measure.policy import is_ours
from relay_env.measure.transfer import refuse_another_network
from relay_env.network.actions import DIRECT, actions_of, checked_actions
from relay_env.network.hop_rewards import check_link_reward
from relay_env.network.observation import narrowed
from relay_env.scenarios import ConfigLike, core_config, differing_fields
from relay_env.support.arrays import FloatArray, IntArray, Observation


class Scheduler:
    """The base class of the baselines, which also turns your own scores into a policy.

    A subclass defines `scores`, or `choose` if it has memory. Both get a batch of observations with
    each key as [row, value], where a row is one environment. No masked action is ever taken. An
    instance can be called on an observation, and has Stable-Baselines3's `predict`.

    Args:
        config: The network: a `Config`, an id or an environment.

    Attributes:
        observation: The kind of observation that it needs, "csi", "features" or "full", or None for
            any of them.
        reads: The keys that it reads, so that `evaluate` can leave out costly others. A subclass
            that does not set them gets every key.
        fixed_power: Whether it sees and uses only the default power level, such as 0 dB.

    Examples:
        >>> class Strongest(baselines.Scheduler):
        ...     def scores(self, observation):
        ...         return observation["distance"]
        >>> result = relay_env.evaluate(Strongest("MWMaxLink-v0"), "MWMaxLink-v0", slots=20_000)
    """

    observation: str | None = None
    reads: tuple[str, ...] = ("distance", "action_mask")
    thread_safe = True
    trained_on: TraceSlots | None = None  # what it was tuned on
    fitted = False  # whether it was tuned or solved for its config, and suits no other
    fixed_power = False  # if so, it sees and uses only the default level, such as 0 dB
    uses_direct = False  # with `fixed_power`: whether the direct links follow the relays' there

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]  # those after the config

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        scheduler = super().__new__(cls)
        keywords.pop("config", None)
        scheduler._arguments = (arguments[1:], keywords) if is_ours(scheduler) else ((), {})
        return scheduler

    def __init__(self, config: ConfigLike) -> None:
        self.config = config = core_config(config)
        self._table = actions_of(config)
        if not is_ours(self) and {"link_reward", "expected_reward"} & {*self.reads}:
            check_link_reward(config)
        self._own_memory: IntArray | None = None

    @classmethod
    def applies_to(cls, config: CoreConfig) -> bool:
        """Return whether the scheme belongs in a comparison of the baselines on this network."""
        return True

    def scores(self, observation: Observation) -> FloatArray:
        """Score every action. The valid action with the highest score is taken.

        Args:
            observation: A batch, with each key as [row, value]. A row is one environment.

        Returns:
            The scores, [row, action]. Without a column for the idle action, that is taken only when
                no link is valid.
        """
        raise NotImplementedError

    def choose(self, observation: Observation, memory: IntArray) -> IntArray:
        """Return an action for each environment of a batch, by default the best by `scores`.

        Args:
            observation: A batch, with each key as [row, value]. A row is one environment.
            memory: Integers [row, 2] that are zero at the start of an episode. Change them in place
                to keep something for the next slot.
        """
        scores, mask = self.scores(observation), observation["action_mask"]
        for first in (self._table.relayed, self._table.single, self._table.sending):
            if np.shape(scores) == (len(mask), first):
                return best_valid(scores, mask[:, :first])
        return best_valid(scores, mask)

    def __call__(self, observation: Any) -> Any:
        """The action for one observation, or an array for a batch: `env.step(policy(obs))`."""
        return self.predict(observation)[0]

    def for_network(self, config: ConfigLike) -> Self:
        """Return this scheme, built for that network. `evaluate` calls it for our own classes.

        Raises:
            ValueError: If it was tuned or solved for another network.
        """
        config = core_config(config)
        if self.fitted:
            refuse_another_network(self, self.config, config)
        if self.fitted or not differing_fields(self.config, config):
            return self
        arguments, keywords = self._arguments
        return type(self)(config, *arguments, **keywords)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """Return (action, state) for one observation, or (actions, state) for a batch.

        Args:
            observation: A dict observation, or a batch with each key as [environment, value].
            state: The state that the last call returned. Without it the scheduler continues from
                the last such call, since some callers drop the state.
            episode_start: A boolean for each environment. True clears that environment's memory.
            deterministic: It has no effect, and is accepted as in Stable-Baselines3.
            action_masks: Booleans shaped like `action_mask`, where False rules out further actions.
        """
        self._check(observation)
        config = self.config
        single = np.ndim(observation["action_mask"]) == 1
        batch = {key: np.asarray(value) for key, value in observation.items()}
        if single:
            batch = {key: value[None] for key, value in batch.items()}
        batch = with_link_features(batch, self.reads, config, self.observation, type(self).__name__)
        batch = narrowed(batch, action_masks)
        rows, on_its_own = len(batch["action_mask"]), state is None
        memory = self._own_memory if on_its_own else state and state[0]
        fresh = memory is None or len(memory) != rows
        memory = np.zeros((rows, 2), np.int64) if fresh else np.array(memory)
        if episode_start is not None and np.count_nonzero(episode_start):
            memory[np.ravel(episode_start).astype(bool)] = 0
        mask = batch["action_mask"]
        if self.fixed_power and len(columns := self._fixed_power_actions) < mask.shape[1]:
            level = {key: batch[key].take(columns, axis=1) for key in PER_ACTION if key in batch}
            actions = columns[self.choose(batch | level, memory)]
        else:
            actions = self.choose(batch, memory)
        if config.offers_idle or config.declared.masks_actions:
            actions = self._made_valid(actions, batch)
        if on_its_own:
            self._own_memory = memory if memory.any() else None
        return actions[0] if single else actions, (memory,)

    @functools.cached_property
    def _fixed_power_actions(self) -> IntArray:
        by_link = self._table.by_default
        return by_link if self.uses_direct else by_link[self._table.mode[by_link] != DIRECT]

    def _made_valid(self, actions: IntArray, batch: Observation) -> IntArray:
        """A scheme that knows nothing of a mechanism's masks falls back on the best valid link."""
        mask, table = batch["action_mask"], self._table
        actions, every = checked_actions(actions, *mask.shape), np.arange(len(mask))
        for columns in (
            table.grid[self.config.nominal_level, :2].ravel(),
            np.arange(table.sending),
        ):
            (rows,) = np.nonzero(mask[every, actions] == 0)
            if not len(rows):
                return actions
            distances, allowed = (
                batch[key][rows][:, columns] for key in ("distance", "action_mask")
            )
            actions[rows] = columns[best_valid(distances, allowed)]
        actions[mask[every, actions] == 0] = table.idle or 0
        return actions

    def _check(self, observation: Observation) -> None:
        name = type(self).__name__
        check_full_view(observation, name, self.config, self.observation)
        mask_shape, buffer_shape = (
            np.shape(observation["action_mask"]),
            np.shape(observation["buffer"]),
        )
        if mask_shape[:-1] != buffer_shape[:-1] or len(mask_shape) not in (1, 2):
            raise ValueError(
                f"{name} needs one observation or a batch [row, value], and got an action_mask of "
                f"shape {mask_shape} with a buffer of shape {buffer_shape}"
            )
        found = mask_shape[-1], buffer_shape[-1]
        if found != (expected := (self.config.actions, self.config.buffers)):
            raise ValueError(f"{name} was built for (actions, buffers) = {expected}, not {found}")
