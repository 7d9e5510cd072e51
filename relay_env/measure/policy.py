"""What `evaluate` takes as a policy."""

import copy
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from relay_env.measure.memory import RowByRow
from relay_env.support.arrays import Array, IntArray, Observation
from relay_env.support.reachable import Reachable


class Policy(Protocol):
    """Stable-Baselines3's `predict`, for one observation or a batch.

    `evaluate` also honours three optional attributes:

    observation  "csi", "features", "full" or "compact": the kind that the policy needs.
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


PolicyLike: TypeAlias = Policy | Callable[[Any], Any]
_STATELESS = "baselines", "agents", "stable_baselines3", "sb3_contrib"  # all is in their `state`
Decide: TypeAlias = Callable[[Any, Any, Array], tuple[Any, Any]]


def checked_policy(policy: Any) -> Any:
    """The policy, or the model whose `predict` was passed in its place."""
    if inspect.ismethod(policy) and policy.__name__ == "predict":
        return policy.__self__
    if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
        raise ValueError(f"policy must be an object with predict() or a function, not {policy!r}")
    return policy


def rows_of(batch: Any) -> list[Any]:
    if isinstance(batch, dict):
        columns = (rows_of(value) for value in batch.values())
        return [dict(zip(batch, row, strict=True)) for row in zip(*columns, strict=True)]
    return list(zip(*map(rows_of, batch), strict=True) if isinstance(batch, tuple) else batch)


class Fork(NamedTuple):
    """`ask` takes each question's replica, its `memory` to update, and then what `Caller` takes."""

    ask: Callable[..., Any]
    memory: IntArray  # [row, ...]: a scheduler's, or else empty
    state_is_by_row: bool
    can_follow: bool  # whether `memory` is all that the policy keeps
    own_state: Reachable | None = None

    @property
    def can_pick_rows(self) -> bool:
        """Whether a row may be asked about in another row's place. Read it after the real call."""
        return self.state_is_by_row and not (self.own_state and self.own_state.changed())


class Caller:
    """One way to call them all, on a batch of what the policy observes. It keeps their `state`."""

    def __init__(self, policy: Any, deterministic: bool = True) -> None:
        self._policy, self._deterministic = checked_policy(policy), deterministic
        self.state: Any = None
        self._has_answered = False
        self._predict: Any = getattr(self._policy, "predict", None)
        self._row_by_row = None if self._predict else RowByRow(self._policy)
        self.takes_masks = bool(  # MaskablePPO does; those with `reads` look in the observation
            self._predict
            and not hasattr(self._policy, "reads")
            and "action_masks" in inspect.signature(self._predict).parameters
        )

    def __call__(self, batch: Any, start: Array, masks: Callable[[], Array]) -> Any:
        if self._row_by_row:
            return self._row_by_row(rows_of(batch))
        actions, self.state = self._ask(self._policy, batch, self.state, start, masks)
        self._has_answered = True
        return actions

    def fork(self, rows: int) -> Fork:
        """A way to ask what the policy would do in its present state, which leaves no trace."""
        state, nothing = self.state, np.zeros((rows, 0), np.int64)
        if plain := self._row_by_row:
            aside = plain.fork()
            return Fork(
                lambda source, _, batch, *__: aside(source, rows_of(batch)),
                nothing,
                True,
                not plain.remembers,
            )
        known = type(self._policy).__module__.split(".")[0] in _STATELESS
        own = None if known else Reachable(self._policy)
        before = own.copy() if own else self._policy
        scheduler = hasattr(self._policy, "choose") and isinstance(state, tuple) and len(state) == 1

        def ask(
            _: IntArray, memory: IntArray, batch: Any, start: Array, masks: Callable[[], Array]
        ) -> Any:
            given = (memory,) if scheduler else copy.deepcopy(state)
            actions, after = self._ask(before, batch, given, start, masks)
            if scheduler:
                memory[...] = after[0]
            return actions

        by_row = scheduler or (state is None and self._has_answered)
        return Fork(ask, state[0] if scheduler else nothing, by_row, by_row, own)

    def _ask(
        self, policy: Any, batch: Any, state: Any, start: Array, masks: Callable[[], Array]
    ) -> Any:
        options = {"action_masks": masks()} if self.takes_masks else {}
        # A stock DQN tosses one coin for a whole batch, which would tie the replicas together.
        explores = not self._deterministic and type(policy).__name__ in ("DQN", "QRDQN")
        deterministic = self._deterministic or explores
        answer = policy.predict(
            batch, state=state, episode_start=start, deterministic=deterministic, **options
        )
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise ValueError("predict() must return (actions, state), as Stable-Baselines3's does")
        if explores:
            coins, others = np.random.random((2, len(start)))  # noqa: NPY002
            others = (others * policy.action_space.n).astype(np.int64)
            return np.where(coins < policy.exploration_rate, others, answer[0]), answer[1]
        return answer


def decider(policy: Any) -> Decide:
    """`Caller` as a function: (observations, state, episode_start) to (actions, state)."""
    caller = Caller(policy)

    def decide(batch: Observation, state: Any, start: Array) -> tuple[Any, Any]:
        caller.state = state
        return caller(batch, start, lambda: batch["action_mask"] != 0), caller.state

    return decide
